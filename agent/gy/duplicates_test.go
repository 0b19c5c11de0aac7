package gy_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/gy"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
	"tallygate/lab/ocs"
	"tallygate/lab/rig"
)

// againstUnkind runs a test against a server with the habits of real ones.
func againstUnkind(t *testing.T, s setup, test func(w *world)) {
	s.plan = ample
	inWorld(t, s, func(w *world) {
		w.bank.Adopt(ocs.Unkind)
		test(w)
	})
}

func sendOnce(o *gy.Options) { o.DebitsDuplicates = true }

// delayOnce holds back the next answer to a request of this kind.
func (w *world) delayOnce(kind ocs.Kind, delay time.Duration) {
	w.edit(func(r *ocs.Request, a *ocs.Answer) {
		if r.Kind == kind {
			a.Delay, delay = delay, 0
		}
	})
}

func (w *world) expectDoubt(want bool) {
	w.t.Helper()
	if w.Store.Alarms.Raised(outbox.AlarmExpired) != want {
		w.t.Fatalf("the alarm for a report in doubt is not %t after %q", want, w.history(w.ocs))
	}
}

func TestALateAnswerCostsOnlyWhatPassed(t *testing.T) {
	for _, handling := range gy.Handlings {
		for _, kind := range []ocs.Kind{ocs.Update, ocs.Termination} {
			for _, delay := range []time.Duration{tx + 500*time.Millisecond, 3*tx + time.Second, 6 * tx} {
				for _, newSession := range []bool{false, true} {
					t.Run(fmt.Sprint(handling, " ", kind, " ", delay, " ", newSession), func(t *testing.T) {
						change := func(o *gy.Options) { o.Handling, o.NewSession = handling, newSession }
						againstUnkind(t, setup{change: change}, func(w *world) {
							w.add()
							w.delayOnce(kind, delay)
							w.expectPassed(web, 11, map[ocs.Kind]uint64{ocs.Update: 1000, ocs.Termination: 1100}[kind])
							w.pass(2 * delay)
							w.remove()
							w.pass(time.Hour)
							w.expectSettled()
							w.expectDoubt(false)
							if strings.Contains(fmt.Sprint(w.history(w.ocs)), "*") {
								w.t.Errorf("a request was repeated: %q", w.history(w.ocs))
							}
						})
					})
				}
			}
		}
	}
}

func TestAStalledServerGetsNoRepeat(t *testing.T) {
	againstUnkind(t, setup{change: func(o *gy.Options) { o.Tx, o.RequestTimeout = time.Second, 3*time.Second }}, func(w *world) {
		w.add()
		resume := make(chan struct{})
		w.edit(func(*ocs.Request, *ocs.Answer) { <-resume }) // it reads nothing meanwhile
		w.expectPassed(web, 11, 1000)
		w.pass(50 * time.Second)
		close(resume)
		w.pass(time.Minute)
		w.expect("I0 1?", "U1"+exhausted, "T2 1=0:final")
		w.expectSettled()
	})
}

func TestARequestThatALiveServerHasLostIsRepeatedInTheEnd(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.add()
		w.ocs.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Drop: true} })
		w.expectPassed(web, 11, 1000)
		w.behave()
		w.pass(7*tx - time.Second)
		w.expect("I0 1?", "U1"+exhausted)
		w.pass(2 * time.Second)
		w.expect("I0 1?", "U1"+exhausted, "U1*"+exhausted, "T2 1=0:final")
		w.expectSettled()
	})
}

func TestAFailedUpdateIsNotReportedAgain(t *testing.T) {
	for _, handling := range gy.Handlings {
		for _, result := range []uint32{5012, 5030, 5031, 5003, 4001, 4002} {
			againstUnkind(t, setup{change: func(o *gy.Options) { o.Handling = handling }}, func(w *world) {
				w.add()
				w.edit(func(r *ocs.Request, a *ocs.Answer) {
					if r.Kind == ocs.Update {
						*a = ocs.Answer{Result: result}
						w.behave()
					}
				})
				w.offer(web, 11, packet)
				w.pass(time.Minute)
				w.remove()
				w.pass(time.Minute)
				w.expectSettled()
				w.expectDoubt(true)
			})
		}
	}
}

func TestATerminationGivesBackGrantsThatCameTooLateOrNever(t *testing.T) {
	for name, fault := range map[string]func(*world){
		"late": func(w *world) { w.delayOnce(ocs.Initial, tx+time.Second) },
		"lost": func(w *world) { w.edit(func(r *ocs.Request, a *ocs.Answer) { a.Drop = r.Kind == ocs.Initial }) },
		"unreadable": func(w *world) {
			w.editCredits(func(c *ocs.Credit) { c.Units = ocs.AVPs{ocs.Text(avp.CCTime, "x")} })
		},
	} {
		for _, profile := range []gy.Profile{gy.Standard, gy.Nokia} {
			t.Run(fmt.Sprint(name, " ", profile), func(t *testing.T) {
				change := func(o *gy.Options) { *o, o.DestinationRealm = gy.Defaults(profile), ocs.Realm }
				inWorld(t, setup{plan: ample, twoGroups: true, change: change}, func(w *world) {
					w.bank.Adopt(ocs.Habits{DebitsOmittedGrants: true})
					fault(w)
					if w.tryAdd("alice", alice) == nil {
						w.t.Fatal("alice was admitted")
					}
					w.pass(2 * time.Minute)
					w.expect("I0 1? 20?", "T1 1=0:final 20=0:final")
					w.expectSettled()
				})
			})
		}
	}
}

func TestAStrictServerTakesEveryPlacement(t *testing.T) {
	for _, placement := range []gy.Placement{gy.Split, gy.CommandLevel, gy.PSInformation} {
		change := func(o *gy.Options) {
			o.Placement, o.Include, o.CalledStationID, o.SubscriptionIDs = placement, gy.OptionalAVPs(), "internet", nil
		}
		againstUnkind(t, setup{change: change}, func(w *world) {
			_, err := w.Ledger.Add(w.t.Context(), subscriber.Subscriber{
				ID: "alice", Identity: subscriber.Identity{IMSI: "001010123456789"},
				Addresses: []netip.Prefix{netip.PrefixFrom(alice, 32), netip.MustParsePrefix("2001:db8::/64"), netip.MustParsePrefix("2001:db8:1::/56")},
			})
			if err != nil {
				w.t.Fatalf("%s: %v", placement, err)
			}
			w.expectPassed(web, 4, 400)
			w.remove()
			w.expectSettled()
		})
	}
}

func TestUsageInDoubtIsNeverSentAgain(t *testing.T) {
	for name, fault := range map[string]func(*world){
		"a kill":              (*world).restart,
		"a broken connection": func(w *world) { w.ocs.Disconnect() },
	} {
		t.Run(name+" with an update out", func(t *testing.T) {
			againstUnkind(t, setup{change: sendOnce}, func(w *world) {
				w.add()
				w.withhold()
				w.expectPassed(web, 11, 1000)
				w.behave()
				fault(w)
				w.pass(3 * time.Second)
				w.expectPassed(web, 3, 300)
				w.remove()
				w.expect("I0 1?", "U1"+exhausted, "U2 1?=0:exhausted", "T3 1=300:final")
				w.expectSettled()
				w.expectDoubt(true)
			})
		})
		t.Run(name+" with a termination out", func(t *testing.T) {
			againstUnkind(t, setup{change: sendOnce}, func(w *world) {
				w.add()
				w.expectPassed(web, 4, 400)
				w.withhold()
				w.remove()
				w.behave()
				fault(w)
				w.pass(time.Hour)
				w.expect("I0 1?", "T1 1=400:final", "T2 1=0:final")
				w.expectSettled()
				w.expectDoubt(true)
			})
		})
	}
}

func TestAnUpdateThatIsNeverAnsweredIsNotSentAgain(t *testing.T) {
	for _, handling := range gy.Handlings {
		againstUnkind(t, setup{change: func(o *gy.Options) { o.DebitsDuplicates, o.Handling, o.Failover = true, handling, true }}, func(w *world) {
			w.add()
			w.withhold()
			w.expectPassed(web, 11, 1000)
			w.behave()
			w.pass(5 * time.Minute)
			w.remove()
			w.pass(time.Minute)
			w.expectSettled()
			w.expectDoubt(true)
		})
	}
}

func TestUsageThatNeverLeftIsNotInDoubtAfterAKill(t *testing.T) {
	for name, outage := range map[string]func(*world){
		"no server":     func(w *world) { w.ocs.Stop() },
		"a busy server": func(w *world) { w.ocs.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Result: 3004} }) },
	} {
		for _, handling := range gy.Handlings {
			t.Run(fmt.Sprint(name, " ", handling), func(t *testing.T) {
				againstUnkind(t, setup{change: func(o *gy.Options) { o.DebitsDuplicates, o.Handling = true, handling }}, func(w *world) {
					w.add()
					outage(w)
					synctest.Wait()
					w.expectPassed(web, 11, 1000)
					for range 3 {
						w.restart()
						w.pass(time.Minute + 250*time.Millisecond)
					}
					w.remove()
					w.restart()
					w.ocs.Stop()
					w.reviveOCS()
					w.pass(5 * time.Minute)
					w.expectSettled()
					w.expectDoubt(false)
				})
			})
		}
	}
}

func TestAStopWaitsForTheAnswerThatIsDue(t *testing.T) {
	againstUnkind(t, setup{}, func(w *world) {
		w.add()
		w.delayOnce(ocs.Update, time.Second)
		w.expectPassed(web, 11, 1000)
		w.client.Drain()
		w.Stop()
		w.restart()
		w.pass(time.Minute)
		w.remove()
		w.expect("I0 1?", "U1"+exhausted, "T2 1=0:final")
	})
}

func TestARefusalOfARepeatedInitialRequestIsNotTheLastWord(t *testing.T) {
	for _, change := range []func(*gy.Options){nil, sendOnce} {
		againstUnkind(t, setup{change: change}, func(w *world) {
			w.edit(func(_ *ocs.Request, a *ocs.Answer) {
				a.Drop = true
				w.behave()
				w.ocs.Disconnect()
			})
			w.add()
			w.expectPassed(web, 4, 400)
			w.remove()
			w.pass(time.Minute)
			w.expectSettled()
		})
	}
}

func TestASlowServerThatAnswersInOrderGetsNoRepeat(t *testing.T) {
	againstUnkind(t, setup{change: func(o *gy.Options) { o.Tx, o.RequestTimeout = time.Second, 3*time.Second }}, func(w *world) {
		ids := w.addCrowd(8)
		w.edit(func(*ocs.Request, *ocs.Answer) { time.Sleep(4 * time.Second) }) // it reads nothing meanwhile
		w.removeAll(ids)
		w.pass(2 * time.Minute)
		if len(w.ocs.Requests()) != 2*len(ids) {
			w.t.Errorf("the OCS had %q", w.history(w.ocs))
		}
	})
}

func TestARequestThatIsOverdueStaysWithASuspectPeer(t *testing.T) {
	againstUnkind(t, setup{}, func(w *world) {
		resume := make(chan struct{})
		w.edit(func(*ocs.Request, *ocs.Answer) { <-resume })
		if w.tryAdd("alice", alice) == nil {
			w.t.Error("alice was admitted")
		}
		w.pass(45 * time.Second)
		close(resume)
		w.pass(time.Minute)
		w.expectAt(w.backup)
		w.expect("I0 1?", "T1 1=0:final")
	})
}

func TestATerminationNamesAGroupWhoseLastReportIsInDoubt(t *testing.T) {
	againstUnkind(t, setup{change: sendOnce}, func(w *world) {
		w.giveOnce(ocs.Credit{Group: 1, Octets: 1000, More: ocs.AVPs{ocs.HoldFor(1)}})
		w.add()
		w.expectPassed(web, 1, packet)
		w.ocs.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Drop: true} })
		w.pass(2 * time.Second)
		w.behave()
		w.pass(5 * time.Minute)
		w.expect("I0 1?", "U1 1=100:holding time", "T2 1=0:final")
		w.expectDoubt(true)
	})
}

func TestEachFinalReportThatIsLostHasALogLine(t *testing.T) {
	for name, fault := range map[string]func(*world){
		"rejected": func(w *world) { w.ocs.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Result: 5012} }) },
		"expired":  func(w *world) { w.ocs.Stop() },
	} {
		t.Run(name, func(t *testing.T) {
			var log strings.Builder
			inWorld(t, setup{inMemory: true, log: slog.New(slog.NewTextHandler(&log, nil))}, func(w *world) {
				ids := w.addCrowd(15)
				fault(w)
				w.removeAll(ids)
				w.pass(2 * time.Hour)
				if strings.Count(log.String(), "octets=100 ") != len(ids) {
					w.t.Errorf("the log has:\n%s", &log)
				}
			})
		})
	}
}

// addCrowd admits subscribers who pass one packet each.
func (w *world) addCrowd(count int) (ids []string) {
	address := alice
	for i := range count {
		id := fmt.Sprint("user", i)
		address = address.Next()
		w.bank.Open(id, ample)
		rig.Check(w.t, w.tryAdd(id, address))
		w.Kernel.Downlink(address, web, packet)
		ids = append(ids, id)
	}
	return ids
}

func (w *world) removeAll(ids []string) {
	for _, id := range ids {
		_, err := w.Ledger.Delete(w.t.Context(), id)
		rig.Check(w.t, err)
	}
}

// A relay also says 3002 when it has lost a server that has the request.
func TestUsageThatARelayCouldNotConfirmIsNotSentAgain(t *testing.T) {
	for _, handling := range gy.Handlings {
		againstUnkind(t, setup{change: func(o *gy.Options) { o.DebitsDuplicates, o.Handling, o.Failover = true, handling, true }}, func(w *world) {
			w.add()
			w.edit(func(_ *ocs.Request, a *ocs.Answer) {
				*a = ocs.Answer{Result: 3002}
				w.behave()
			})
			w.expectPassed(web, 10, 1000)
			w.pass(time.Minute)
			w.remove()
			w.pass(time.Minute)
			w.expectSettled()
			w.expectDoubt(true)
		})
	}
}

func TestUsageThatNeverLeftIsBilledOrLoggedAfterTheKeyIsSwitched(t *testing.T) {
	for _, before := range []bool{true, false} {
		var options *gy.Options
		againstUnkind(t, setup{change: func(o *gy.Options) { options, o.DebitsDuplicates = o, before }}, func(w *world) {
			w.add()
			w.expectPassed(web, 4, 400)
			w.ocs.Stop()
			w.pass(time.Second)
			w.remove()
			options.DebitsDuplicates = !before
			w.restart()
			w.reviveOCS()
			w.pass(5 * time.Minute)
			// Only a ledger that sends once notes that a report has not left. Without that note it is in doubt.
			w.expectDoubt(!before)
			if before {
				w.expectSettled()
			}
		})
	}
}
