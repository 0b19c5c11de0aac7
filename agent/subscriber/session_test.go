package subscriber_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	sub "tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
	"tallygate/platform/datapath"
	"tallygate/platform/filter"
)

func storing(state string) func([]byte) []byte { return func([]byte) []byte { return []byte(state) } }

func TestARestartResendsTheSameRequest(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.LowOctets = 500 }))
		b.pass(web, 500)
		first := b.expect(sub.Update)
		b.pass(web, 100)
		b.restart()
		again := b.expect(sub.Update)
		same(t, "resent", !first.Resent && again.Resent, true)
		same(t, "request", fmt.Sprint(again.ID, again.Number, again.Tag, again.Time.Unix(), again.Reports),
			fmt.Sprint(first.ID, first.Number, first.Tag, first.Time.Unix(), first.Reports))
	})
}

func TestNothingTakesEffectBeforeItIsStored(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 500))
		b.Store.FailAt(1, false)
		b.drain(web)
		b.expectSilence()
		b.restart()
		update := b.expect(sub.Update)
		b.Store.FailAt(1, false)
		update.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 500)}})
		same(t, "passed", b.drain(web), 0)
	})
}

func TestLeavingWhileTheFirstRequestIsOut(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		added := b.adding(alice())
		b.expect(sub.Initial)
		b.delete()
		same(t, "refused", added() != nil, true)
		b.restart()
		b.expect(sub.Initial).Answer(sub.Answer{State: storing("quota 7"), Grants: []sub.Grant{octets(webGroup, 500)}})
		final := b.expect(sub.Final)
		same(t, "final", final.Cause == sub.NotEstablished && string(final.State) == "quota 7" && final.Number == 1, true)
		same(t, "passed", b.drain(web), 0)
	})
}

func TestFirstAnswersAndTheFinalReport(t *testing.T) {
	for name, c := range map[string]struct {
		conclude func(*sub.Request)
		final    bool
	}{
		"refused":     {func(r *sub.Request) { r.Answer(sub.Answer{Verdict: sub.Refused, Reason: "because"}) }, false},
		"vetoed":      {func(r *sub.Request) { r.Answer(sub.Answer{Verdict: sub.Vetoed, Reason: "because"}) }, true},
		"unanswered":  {func(r *sub.Request) { r.Fail(sub.Failure{Handling: sub.Reopen, Reason: "because"}) }, true},
		"undelivered": {func(r *sub.Request) { r.Fail(sub.Failure{Delivery: sub.Undelivered, Reason: "because"}) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			oneCategory.run(t, func(t *testing.T, b *bench) {
				added := b.adding(alice())
				c.conclude(b.expect(sub.Initial))
				same(t, "error", added().Error(), "alice is refused: because")
				same(t, "a final report", len(b.take()) == 1, c.final)
				same(t, "subscribers", b.Ledger.Summary().Subscribers, 0)
			})
		})
	}
}

func TestAnOverseerCanVetoANewcomer(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		synctest.Wait()
		b.Ledger.Oversee("test", func(_ uint64, state []byte, newcomer bool) error { return fmt.Errorf("%s %v", state, newcomer) })
		added := b.adding(alice())
		b.expect(sub.Initial).Answer(sub.Answer{State: storing("large"), Grants: []sub.Grant{octets(webGroup, 500)}})
		same(t, "error", added().Error(), "alice is refused: large true")
		same(t, "cause", b.expect(sub.Final).Cause, sub.Declined)
	})
}

func TestAnUpdateThatFailsIsReportedOnce(t *testing.T) {
	fail := func(b *bench, delivery sub.Delivery) {
		b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.LowOctets = 500 }))
		b.pass(web, 500)
		update := b.expect(sub.Update)
		b.pass(web, 100)
		update.Fail(sub.Failure{Delivery: delivery})
	}
	expectFinal := func(b *bench, number uint32, used uint64) {
		b.t.Helper()
		final := b.answer(sub.Final)
		same(b.t, "final", fmt.Sprint(final.Cause, final.Number, final.Reports[0].Used.Uplink), fmt.Sprint(sub.ServerFailure, number, used))
		same(b.t, "passed", b.drain(web), 0)
	}
	oneCategory.run(t, func(_ *testing.T, b *bench) {
		fail(b, sub.Undelivered)
		expectFinal(b, 1, 600)
	})
	oneCategory.run(t, func(t *testing.T, b *bench) {
		fail(b, sub.Rejected)
		expectFinal(b, 2, 100)
		same(t, "alarm", b.Store.Alarms.Raised(outbox.AlarmExpired), true)
	})
	oneCategory.run(t, func(t *testing.T, b *bench) {
		fail(b, sub.Unanswered)
		for range 20 {
			b.expect(sub.Update).Fail(sub.Failure{Delivery: sub.Undelivered})
			time.Sleep(10 * time.Second)
		}
		same(t, "resent", b.answer(sub.Update).Resent, true)
		expectFinal(b, 2, 100)
	})
	// ignore returns the next try, in which the Final request follows the Update at once.
	ignore := func(b *bench, tries int) (pair []*sub.Request) {
		fail(b, sub.Unanswered)
		for range tries {
			for _, request := range b.take() {
				request.Fail(sub.Failure{})
			}
			time.Sleep(10 * time.Second)
		}
		pair = b.take()
		same(b.t, "the pair", fmt.Sprint(len(pair), pair[0].Reports[0].Used.Uplink, pair[1].Reports[0].Used.Uplink), "2 500 100")
		return pair
	}
	expectDone := func(b *bench, alarm bool) {
		b.t.Helper()
		time.Sleep(time.Minute)
		b.expectSilence()
		same(b.t, "alarm", b.Store.Alarms.Raised(outbox.AlarmExpired), alarm)
	}
	oneCategory.run(t, func(_ *testing.T, b *bench) { // a long stall
		pair := ignore(b, 50)
		pair[0].Answer(sub.Answer{})
		pair[1].Fail(sub.Failure{})
		expectFinal(b, 2, 100)
		expectDone(b, false)
	})
	for _, confirmed := range []bool{true, false} {
		oneCategory.run(t, func(_ *testing.T, b *bench) {
			pair := ignore(b, 1)
			if pair[1].Answer(sub.Answer{}); confirmed {
				pair[0].Answer(sub.Answer{})
			} else {
				pair[0].Fail(sub.Failure{})
			}
			expectDone(b, !confirmed)
		})
	}
	oneCategory.run(t, func(_ *testing.T, b *bench) { // a server that rejects duplicates
		fail(b, sub.Unanswered)
		b.expect(sub.Update).Fail(sub.Failure{Delivery: sub.Rejected})
		expectFinal(b, 2, 100)
		expectDone(b, true)
	})
}

func TestAnOutageGivesNothingByDefault(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 500))
		b.drain(web)
		for range 5 {
			b.expect(sub.Update).Fail(sub.Failure{Handling: sub.Retry, Reason: "no answer"})
			same(t, "passed", b.drain(web), 0)
			same(t, "reason", strings.HasSuffix(b.show().Reason, "no answer"), true)
			time.Sleep(30 * time.Second)
		}
		b.answer(sub.Update, octets(webGroup, 300))
		same(t, "afterwards", b.drain(web), 300)
	})
}

func TestInterimCreditIsBoundedAndReported(t *testing.T) {
	arrangement{policy: sub.Policy{Allowance: sub.Allowance{Octets: 1000, Attempts: 3}}}.run(t, func(t *testing.T, b *bench) {
		old := b.admit(octets(webGroup, 500)).ID
		b.drain(web)
		var interim uint64
		for range 10 {
			for _, request := range b.take() {
				if request.Kind == sub.Final {
					same(t, "the old session's usage", request.ID == old && request.Reports[0].Used.Octets() == 500, true)
					request.Answer(sub.Answer{})
				} else {
					request.Fail(sub.Failure{Delivery: sub.Undelivered, Handling: sub.Reopen})
				}
			}
			for range 3 {
				interim += b.drain(web)
			}
			if interim > 0 {
				b.take()
				b.restart()
			}
		}
		same(t, "interim credit", interim, 3000)
		initial := b.answer(sub.Initial, octets(webGroup, 2000))
		same(t, "a new session", initial.ID != old && initial.Reopens, true)
		same(t, "reported afterwards", b.expect(sub.Update).Reports[0].Used.Octets(), 3000)
	})
}

func TestInterimUsageIsReportedWhenTheServerIsBack(t *testing.T) {
	arrangement{policy: sub.Policy{Allowance: sub.Allowance{Octets: 1000}}}.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 500))
		b.drain(web)
		update := b.expect(sub.Update)
		update.Overdue("Tx expired")
		b.pass(web, 700)
		update.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 9000)}})
		same(t, "reported", b.answer(sub.Update, octets(webGroup, 9000)).Reports[0].Used.Uplink, 700)
		b.expectSilence()
	})
}

func TestAnOutageGivesOneAllowanceHoweverManyStays(t *testing.T) {
	policy := sub.Policy{Allowance: sub.Allowance{Octets: 1000}}
	for _, static := range [][]sub.Subscriber{nil, {alice()}} {
		arrangement{policy: policy, options: sub.Options{Static: static}}.run(t, func(t *testing.T, b *bench) {
			during := func(conclude func(*sub.Request)) (passed uint64) {
				for range 5 {
					b.Ledger.Notice(datapath.Event{Address: aliceAddress})
					for _, request := range b.take() {
						request.Overdue("Tx expired")
						passed += b.drain(web)
						conclude(request)
					}
					time.Sleep(30 * time.Second)
				}
				return passed
			}
			fail := func(r *sub.Request) { r.Fail(sub.Failure{Delivery: sub.Undelivered}) }
			same(t, "in one outage", during(fail), 1000)
			during(func(r *sub.Request) { r.Answer(sub.Answer{Verdict: sub.Refused}) })
			same(t, "in the next", during(fail), 1000)
		})
	}
}

func TestAnOverdueFirstRequestAdmitsOnTheAllowance(t *testing.T) {
	arrangement{policy: sub.Policy{Allowance: sub.Allowance{Time: time.Minute}}}.run(t, func(t *testing.T, b *bench) {
		added := b.adding(alice())
		initial := b.expect(sub.Initial)
		initial.Overdue("Tx expired")
		same(t, "admission", added(), nil)
		b.pass(web, 700)
		time.Sleep(time.Minute)
		same(t, "after the allowance", b.drain(web), 0)
		b.delete()
		initial.Fail(sub.Failure{Delivery: sub.Undelivered})
		b.answer(sub.Initial)
		same(t, "used", b.expect(sub.Final).Reports[0].Used, sub.Usage{Uplink: 700, Seconds: 60})
	})
}

func TestARebootClosesAtTheCheckpointAndStartsAfresh(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		old := b.admit(octets(webGroup, 5000)).ID
		b.pass(web, 700)
		b.Stop()
		b.pass(web, 50)
		b.Reboot()
		final := b.answer(sub.Final)
		same(t, "final", final.ID == old && final.Cause == sub.CountsLost && final.Reports[0].Used.Uplink == 700, true)
		same(t, "gaps", len(b.Store.Overflows()), 1)
		same(t, "usage record", b.Usage()[0].UplinkOctets, 700)
		time.Sleep(time.Second)
		b.expect(sub.Initial).Fail(sub.Failure{Delivery: sub.Undelivered})
		time.Sleep(2 * time.Second)
		b.answer(sub.Initial, octets(webGroup, 300))
		same(t, "the new session", b.drain(web), 300)
	})
}

func TestAChangedCategoryMapEndsTheSessionUnderTheOldOne(t *testing.T) {
	twoCategories.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(videoGroup, 5000))
		b.pass(video, 700)
		b.Kill()
		b.Options.CategoryMaps["two"] = sub.CategoryMap{Categories: []sub.Category{{Name: "all", RatingGroup: 9}}}
		b.Start()
		report := b.answer(sub.Final).Reports[0]
		same(t, "final", report.RatingGroup == videoGroup && report.Used.Uplink == 700, true)
		time.Sleep(time.Second)
		same(t, "the new session", b.expect(sub.Initial).Reports[0].RatingGroup, 9)
	})
}

func TestOrdersAndControls(t *testing.T) {
	garden, err := filter.Parse([]string{"permit in ip from any to 192.0.2.0/24"})
	same(t, "parse", err, nil)
	filters := sub.Options{Filters: map[string]sub.Filter{"garden": {Rules: garden, URL: "http://192.0.2.80/"}}}
	arrangement{options: filters}.run(t, func(t *testing.T, b *bench) {
		id := b.admit(octets(webGroup, 5000)).ID
		_, err := b.Ledger.Order(t.Context(), id, sub.Order{Disconnect: true, Controls: sub.Controls{Filter: &sub.Restriction{Names: []string{"x"}}}})
		same(t, "an unknown filter", errors.Is(err, sub.ErrNoFilter) && b.show().State == sub.Online, true)

		b.order(id, sub.Order{Controls: sub.Controls{Filter: &sub.Restriction{Rules: garden, Names: []string{"garden"}}, IdleTimeout: new(time.Minute)}})
		b.restart()
		terms, _ := b.Kernel.Terms(aliceAddress)
		same(t, "filter", terms.RedirectDenied && len(terms.Filter.Rules()) == 2, true)
		time.Sleep(59 * time.Second)
		b.pass(web, 1)
		time.Sleep(59 * time.Second)
		b.expectSilence()
		time.Sleep(time.Second)
		same(t, "cause", b.answer(sub.Final).Cause, sub.IdleTimeout)
		_, err = b.Ledger.Order(t.Context(), id, sub.Order{Reauthorize: true})
		same(t, "an ended session", err, sub.ErrUnknown)
	})
	for cause, order := range map[sub.Cause]sub.Order{
		sub.Disconnected: {Disconnect: true}, sub.SessionTimeout: {Controls: sub.Controls{SessionTimeout: new(time.Second)}},
	} {
		oneCategory.run(t, func(t *testing.T, b *bench) {
			b.admit(octets(webGroup, 5000))
			stays, _ := b.Ledger.Find(t.Context(), sub.Match{Address: aliceAddress, Name: "alice"})
			b.order(stays[0].ID, order)
			time.Sleep(time.Second)
			same(t, "cause", b.expect(sub.Final).Cause, cause)
			terms, bound := b.Kernel.Terms(aliceAddress)
			same(t, "closed, and not unknown", terms.Closed && bound, true)
		})
	}
}

// diary is an observer.
type diary struct{ lines []string }

func (d *diary) Interval(*sub.Stay) time.Duration { return time.Minute }

func (d *diary) Observe(_ *outbox.Commit, e *sub.Event) {
	if e.Kind <= sub.Ended {
		d.lines = append(d.lines, fmt.Sprintf("%d %v %s%s", e.Kind, e.Total, e.Sessions[0].State, e.Cause))
	}
}

func TestAnObserverFollowsAPostpaidSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var d diary
		b := oneCategory.build(t, &d)
		added := b.adding(alice())
		b.expect(sub.Initial).Answer(sub.Answer{Verdict: sub.Postpaid, State: storing("class ")})
		same(t, "admission", added(), nil)
		same(t, "mode", b.webBucket().Mode, datapath.Unlimited)
		b.pass(web, 700)
		time.Sleep(40 * time.Second)
		b.restart()
		time.Sleep(40 * time.Second)
		b.delete()
		b.expectSilence()
		same(t, "events", strings.Join(d.lines, "|"), "1 {0 0 0} class |2 {700 0 60} class |3 {700 0 80} class logout")
	})
}

func TestABucketIsClosedBeforeItsLastReading(t *testing.T) {
	for kind, end := range map[sub.Kind]func(*bench){
		sub.Update: func(*bench) { time.Sleep(time.Second) },
		sub.Final:  func(b *bench) { _, _ = b.Ledger.Delete(b.t.Context(), "alice") }, // the kill makes it fail
	} {
		oneCategory.run(t, func(t *testing.T, b *bench) {
			b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.Holding = new(time.Second) }))
			b.Store.FailAt(1, true) // the decision is stored, and the kernel does not hear of it
			end(b)
			b.pass(web, 300)
			b.restart()
			same(t, "reported", b.expect(kind).Reports[0].Used.Uplink, 300)
			same(t, "passed afterwards", b.drain(web), 0)
		})
	}
}
