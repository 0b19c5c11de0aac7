package gy_test

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/gy"
	"tallygate/agent/subscriber"
	"tallygate/lab/ocs"
)

const exhausted = " 1?=1000:exhausted"

func (w *world) override(handling, failover uint32) {
	w.edit(func(_ *ocs.Request, a *ocs.Answer) {
		a.More = ocs.AVPs{ocs.Uint32(avp.CreditControlFailureHandling, handling), ocs.Uint32(avp.CCSessionFailover, failover)}
	})
}

func TestTerminateEndsTheServiceAtTxAndStillReports(t *testing.T) {
	inWorld(t, setup{plan: ample, allowance: subscriber.Allowance{Octets: 1000}}, func(w *world) {
		w.add()
		w.edit(func(r *ocs.Request, a *ocs.Answer) {
			if r.Kind == ocs.Update && !r.Retransmitted {
				a.Delay = tx + time.Second
			}
		})
		w.expectPassed(web, 11, 1000)
		w.pass(tx - time.Millisecond)
		w.expectState(subscriber.Blocked, "")
		w.pass(2 * time.Second)
		w.expectState(subscriber.Offline, "did not answer")
		w.expectPassed(web, 1, 0)
		w.expect("I0 1?", "U1"+exhausted, "T2 1=0:final")
		w.expectSettled()
		status := w.client.Status()
		if status.TxExpired != 1 || status.Failures != 1 {
			t.Errorf("%+v", status)
		}
	})
}

func TestRetryAndTerminateTakesALateAnswer(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.override(2, 0)
		w.add()
		w.edit(func(_ *ocs.Request, a *ocs.Answer) { a.Delay = 2 * tx })
		w.expectPassed(web, 11, 1000)
		w.pass(2 * tx)
		w.withhold()
		w.expectPassed(web, 11, 1000)
		w.pass(3 * tx)
		w.expectState(subscriber.Offline, "within 30s")
		w.expectAt(w.backup)
	})
}

func TestASilentServerIsLeftForGoodAtTx(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.override(2, 1)
		w.add()
		w.withhold()
		w.expectPassed(web, 11, 1000)
		w.pass(tx)
		w.restart()
		w.expectPassed(web, 4, 400)
		w.remove()
		w.expectAt(w.backup, "U1*"+exhausted, "T2 1=400:final")
		w.expectSettled()
	})
}

func TestWithoutFailoverASessionWaitsForItsOwnServer(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.add()
		w.withhold()
		w.expectPassed(web, 11, 1000)
		w.ocs.Stop()
		w.pass(tx / 2)
		w.reviveOCS()
		w.pass(time.Hour)
		w.expectAt(w.backup)
		w.expect("U1*" + exhausted)
		w.expectPassed(web, 1, packet)
	})
}

func TestANewSessionGoesToAnyServer(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.ocs.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Result: 3004} })
		w.add()
		w.expectAt(w.backup, "I0 1?")
		w.backup.Stop()
		w.ocs.Stop()
		if err := w.tryAdd("bob", alice.Next()); err == nil || !strings.Contains(err.Error(), "no Diameter peer") {
			t.Errorf("with no server: %v", err)
		}
	})
}

func TestUsageThatAMalformedAnswerTookIsNotRepeated(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.add()
		w.editCredits(func(c *ocs.Credit) { c.Units = ocs.AVPs{ocs.Text(avp.CCTime, "x")} })
		w.expectPassed(web, 20, 1000)
		w.expectSettled()
		if cause := w.last().AVPs.Number(avp.TerminationCause); cause != 3 || w.client.Status().Malformed != 1 {
			t.Errorf("cause %d, %+v", cause, w.client.Status())
		}
	})
}

func TestExtendedFailureHandling(t *testing.T) {
	for _, newSession := range []bool{false, true} {
		change := func(o *gy.Options) { o.Handling, o.NewSession = gy.Continue, newSession }
		inWorld(t, setup{plan: ample, change: change, allowance: subscriber.Allowance{Octets: 500, Attempts: 3}}, func(w *world) {
			w.add()
			session := w.account().Session
			w.ocs.Stop()
			w.backup.Stop()
			for range 100 {
				w.offer(web, 3, packet)
				w.pass(tx)
			}
			if w.delivered != 1000+3*500 {
				t.Fatalf("%d octets passed during the outage", w.delivered)
			}
			w.reviveOCS()
			w.pass(2 * time.Minute)
			if w.offer(web, 3, packet) == 0 || (w.account().Session != session) != newSession {
				t.Fatalf("new session %t: %q", newSession, w.history(w.ocs))
			}
			w.remove()
			w.expectSettled()
		})
	}
}

func TestATerminationIsReplayedAcrossRestarts(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.add()
		w.expectPassed(web, 4, 400)
		w.ocs.Stop()
		w.remove()
		w.pass(10 * time.Minute)
		w.restart()
		w.pass(10 * time.Minute)
		w.reviveOCS()
		w.pass(time.Hour)
		w.expect("T1* 1=400:final")
		w.expectSettled()
	})
}

func TestADebitedUpdateIsNotRepeatedInTheTermination(t *testing.T) {
	for name, outage := range map[string]func(*world){
		"the server is down": func(w *world) { w.ocs.Stop(); w.pass(30 * time.Minute); w.reviveOCS() },
		"the server hangs":   func(w *world) { w.ocs.Hang(true); w.pass(30 * time.Minute); w.behave(); w.ocs.Hang(false) },
		"the server keeps crashing": func(w *world) {
			w.edit(func(*ocs.Request, *ocs.Answer) { w.ocs.Disconnect() })
			w.pass(30 * time.Minute)
			w.behave()
		},
		"the server is mute": func(w *world) { w.pass(6 * tx); w.behave() },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, setup{plan: ample}, func(w *world) {
				w.add()
				w.withhold()
				w.expectPassed(web, 11, 1000)
				outage(w)
				w.pass(10 * time.Minute)
				w.expectSettled()
			})
		})
	}
}

// A silent server still counts as open until the watchdog finds out, which can take longer than all the repeats.
func TestAnUpdateLeavesASilentServerAheadOfItsTermination(t *testing.T) {
	inWorld(t, setup{plan: ample, change: func(o *gy.Options) { o.Failover, o.Tx = true, time.Second }}, func(w *world) {
		w.add()
		w.ocs.Hang(true)
		w.offer(0, 1000, 1000)
		w.pass(time.Minute)
		w.expectSettled()
	})
}

func TestARestartRetransmitsWhenAPeerIsBack(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.add()
		w.withhold()
		w.expectPassed(web, 11, 1000)
		first := w.last()
		w.kill()
		w.ocs.Stop()
		w.backup.Stop()
		w.Start()
		w.pass(2 * tx)
		w.reviveOCS()
		w.pass(tx)
		w.expect("U1*" + exhausted)
		if again := w.last(); string(again.Wire[16:]) != string(first.Wire[16:]) {
			t.Errorf("%v came again as %v", first.AVPs, again.AVPs)
		}
		w.expectPassed(web, 1, packet)
	})
}

// Whatever is lost and whenever the agent dies, the OCS debits what was delivered, and no more than the balance.
func TestRandomFaultsBillEveryOctetOnce(t *testing.T) {
	for seed := range uint64(20) {
		change := func(o *gy.Options) { o.Handling, o.Failover = gy.Handlings[seed%3], seed%2 == 0 }
		inWorld(t, setup{plan: ocs.Plan{Balance: 9000, Grant: 700, Threshold: 300}, twoGroups: true, change: change}, func(w *world) {
			random := rand.New(rand.NewPCG(seed, 0))
			w.add()
			for range 60 {
				switch w.offer(random.IntN(2), 3, 1+random.Uint64N(200)); random.IntN(10) {
				case 0:
					w.withhold()
				case 1:
					w.restart()
				case 2:
					w.ocs.Disconnect()
				case 3:
					w.pass(time.Duration(random.Int64N(int64(2 * tx))))
				default:
					w.behave()
				}
			}
			w.behave()
			w.remove()
			w.pass(10 * time.Minute)
			if w.expectSettled(); w.delivered > 9000 {
				t.Errorf("seed %d: %d octets passed", seed, w.delivered)
			}
		})
	}
}

func TestAClosedClientLetsNoTimerRunOut(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.add()
		w.edit(func(_ *ocs.Request, a *ocs.Answer) { a.Delay = 2 * tx })
		w.expectPassed(web, 11, 1000)
		w.client.Close()
		w.pass(3 * tx)
		if status := w.client.Status(); status.TxExpired != 0 {
			t.Errorf("after Close: %+v", status)
		}
	})
}
