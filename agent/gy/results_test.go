package gy_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/datatype"

	"tallygate/agent/gy"
	"tallygate/agent/subscriber"
	"tallygate/lab/ocs"
)

// fate is what a subscriber gets after an answer, under the failure handling continue.
type fate string

const (
	granted   fate = "the grant"
	unlimited fate = "no limit"
	blocked   fate = "nothing, in an open session"
	over      fate = "no session"
	// failing is served on the allowance, which the handling terminate turns into over.
	failing fate = "the allowance"
)

var lending = subscriber.Allowance{Octets: 300}

func (w *world) expectRefusal(because string) {
	w.t.Helper()
	err := w.tryAdd("alice", alice)
	if err == nil || !strings.Contains(err.Error(), because) {
		w.t.Fatalf("add gave %v, want %q", err, because)
	}
}

// fateAfter has one answer edited, to the CCR-I or the first CCR-U, and every later one lost.
func (w *world) fateAfter(kind ocs.Kind, edit func(*ocs.Answer)) fate {
	script := func(r *ocs.Request) ocs.Answer {
		if r.Kind != kind {
			return w.bank.Settle(r)
		}
		w.ocs.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Drop: true} })
		answer := ocs.Answer{Result: ocs.Success, Credits: []ocs.Credit{{Group: 1, Octets: 1000}}}
		edit(&answer)
		return answer
	}
	w.ocs.Script(script)
	w.backup.Stop()
	w.pass(time.Second)
	if kind == ocs.Update {
		w.add()
		w.expectPassed(web, 10, 1000)
	} else if w.tryAdd("alice", alice) != nil {
		return over
	}
	passed := w.offer(web, 20, packet)
	view, err := w.Ledger.Show("alice")
	if err != nil || view.State == subscriber.Offline && passed == 0 {
		return over
	}
	return map[uint64]fate{0: blocked, lending.Octets: failing, 1000: granted, 2000: unlimited}[passed]
}

// resultRow is a row of the guide's table 14 or 16, or a result that it does not list.
type resultRow struct {
	result          uint32
	standard, nokia fate
}

func checkRows(t *testing.T, kind ocs.Kind, rows []resultRow, put func(*ocs.Answer, uint32)) {
	t.Helper()
	for _, row := range rows {
		for profile, want := range map[gy.Profile]fate{gy.Standard: row.standard, gy.Nokia: row.nokia} {
			for _, handling := range []gy.Handling{gy.Continue, gy.Terminate} {
				if handling == gy.Terminate && want == failing {
					want = over
				}
				s := setup{plan: ample, allowance: lending, change: func(o *gy.Options) { o.Handling = handling }}
				inWorld(t, s.under(profile), func(w *world) {
					got := w.fateAfter(kind, func(a *ocs.Answer) { put(a, row.result) })
					if got != want {
						w.t.Errorf("%d to kind %d, %s, %s: %q, want %q", row.result, kind, profile, handling, got, want)
					}
				})
			}
		}
	}
}

func TestTable14ResultsOfTheCommand(t *testing.T) {
	t.Parallel()
	rows := []resultRow{
		{2001, granted, granted}, {3002, failing, failing}, {3004, failing, failing}, {4001, over, over}, {4010, over, over},
		{4011, unlimited, unlimited}, {5003, over, over}, {5030, over, over}, {5031, failing, over},
		{2002, granted, failing}, {1001, failing, failing}, {4002, failing, failing}, {5002, failing, failing}, {5012, failing, failing},
	}
	put := func(a *ocs.Answer, result uint32) { a.Result = result }
	checkRows(t, ocs.Initial, append(rows, resultRow{4012, over, over}), put)
	checkRows(t, ocs.Update, append(rows, resultRow{4012, blocked, blocked}), put)
}

func TestTable16ResultsInAnMSCC(t *testing.T) {
	t.Parallel()
	rows := []resultRow{
		{2001, granted, granted}, {4010, blocked, blocked}, {4011, unlimited, unlimited}, {4012, blocked, blocked},
		{5003, blocked, blocked}, {5031, blocked, blocked},
		{2002, granted, failing}, {3004, blocked, failing}, {4001, blocked, failing}, {5012, blocked, failing}, {5030, blocked, failing},
	}
	for _, kind := range []ocs.Kind{ocs.Initial, ocs.Update} {
		checkRows(t, kind, rows, func(a *ocs.Answer, result uint32) { a.Credits[0].Result = result })
	}
}

func TestAnUnlistedResultInEveryAnswerCausesNoFlood(t *testing.T) {
	s := setup{plan: ample, allowance: lending, change: continuing}
	inWorld(t, s.under(gy.Nokia), func(w *world) {
		w.ocs.Script(w.bank.Always(ocs.Credit{Result: 5012, Final: ocs.Redirect(portal)}))
		w.add()
		requests := w.requestsDuring(time.Minute)
		if requests > 2*6 || w.delivered != lending.Octets {
			t.Errorf("%d octets passed, with %q", w.delivered, w.history(w.ocs))
		}
		w.behave()
		w.expectServedWithin(web, recheck)
		w.remove()
		w.expectSettled()
	})
}

func TestADenialStandsAndAFaultIsAskedAgain(t *testing.T) {
	for result, want := range map[uint32]uint64{4010: 0, 5003: 0, 5030: 0, 5012: packet, 5031: packet, 3004: packet} {
		inWorld(t, setup{plan: ample}, func(w *world) {
			w.giveOnce(ocs.Credit{Group: 1, Result: result})
			w.add()
			requests := w.requestsDuring(59 * time.Second)
			if requests != 0 {
				t.Errorf("%d: %d requests before the recheck", result, requests)
			}
			w.expectState(subscriber.Blocked, fmt.Sprint(result))
			w.pass(time.Second)
			w.expectPassed(web, 1, want)
		})
	}
}

func handlingAVP(handling gy.Handling) *diam.AVP {
	values := map[gy.Handling]uint32{gy.Terminate: 0, gy.Continue: 1, gy.RetryAndTerminate: 2}
	return ocs.Uint32(avp.CreditControlFailureHandling, values[handling])
}

func TestFailureHandlingCountsInAFailedAnswer(t *testing.T) {
	t.Parallel()
	for told, want := range map[gy.Handling]fate{gy.Terminate: over, gy.RetryAndTerminate: over, gy.Continue: failing} {
		configured := gy.Continue
		if told == gy.Continue {
			configured = gy.Terminate
		}
		for _, kind := range []ocs.Kind{ocs.Initial, ocs.Update} {
			for _, result := range []uint32{5012, 3004} {
				s := setup{plan: ample, allowance: lending, change: func(o *gy.Options) { o.Handling = configured }}
				inBothProfiles(t, s, func(w *world) {
					got := w.fateAfter(kind, func(a *ocs.Answer) { a.Result, a.More = result, ocs.AVPs{handlingAVP(told)} })
					if got != want {
						w.t.Fatalf("%d with %s, to kind %d: %q, want %q", result, told, kind, got, want)
					}
					if told == gy.Continue { // also through the silence that follows
						w.pass(5 * time.Minute)
						w.expectState(subscriber.Blocked, "the server is failing")
					}
				})
			}
		}
	}
}

func TestFailureHandlingCountsInAMalformedAnswer(t *testing.T) {
	inBothProfiles(t, setup{plan: ample, change: continuing}, func(w *world) {
		w.edit(func(_ *ocs.Request, a *ocs.Answer) {
			a.Set(ocs.Credit{Group: 1, Units: ocs.AVPs{ocs.Text(avp.CCTime, "x")}})
			a.More = ocs.AVPs{handlingAVP(gy.Terminate)}
		})
		w.expectRefusal("cannot be used")
	})
}

func TestTable18FinalUnitActions(t *testing.T) {
	garden := ocs.Restrict(ocs.Text(avp.RestrictionFilterRule, "permit in ip from any to 192.0.2.80"))
	unknown := ocs.Group(avp.FinalUnitIndication, ocs.Uint32(avp.FinalUnitAction, 9))
	for final, want := range map[*diam.AVP]subscriber.State{
		ocs.Terminate(): subscriber.Offline, ocs.Redirect(portal): subscriber.Redirected, garden: subscriber.Restricted, unknown: subscriber.Offline,
	} {
		for _, last := range []ocs.Credit{{}, {Units: ocs.AVPs{ocs.Octets(0)}}, {Octets: 300}, {Octets: 300, Seconds: 60, Threshold: 200}} {
			inBothProfiles(t, setup{plan: ample}, func(w *world) {
				w.add()
				last.Group, last.Final = 1, final
				w.giveOnce(last)
				w.expectPassed(web, 20, 1000+last.Octets)
				w.expectState(want, "")
				w.remove()
				w.expectSettled()
			})
		}
	}
}

// overPadded leaves four octets behind it that are no AVP.
type overPadded struct{ datatype.Unsigned32 }

func (overPadded) Padding() int { return 4 }

func TestTables26And30ResultsOfTheServersRequests(t *testing.T) {
	const limitedSuccess, unableToComply = 2002, 5012
	inWorld(t, setup{plan: ample}.under(gy.Nokia), func(w *world) {
		w.add()
		session := w.account().Session
		expect := func(what string, want uint32) func(uint32, error) {
			return func(got uint32, err error) {
				if err != nil || got != want {
					t.Errorf("%s got %d, %v; want %d", what, got, err, want)
				}
				w.pass(time.Second)
			}
		}
		garbled := diam.NewAVP(avp.OriginStateID, avp.Mbit, 0, overPadded{})
		expect("a RAR", limitedSuccess)(w.ocs.Reauthorize(session))
		expect("a RAR for no session", ocs.UnknownSession)(w.ocs.Reauthorize("gw1;1;1"))
		expect("a RAR with a short AVP", unableToComply)(w.ocs.Reauthorize(session, ocs.Text(avp.RatingGroup, "x")))
		expect("a garbled RAR", unableToComply)(w.ocs.Reauthorize(session, garbled))
		expect("a garbled ASR", unableToComply)(w.ocs.Abort(session, garbled))
		expect("an ASR", limitedSuccess)(w.ocs.Abort(session))
		expect("an ASR for no session", ocs.UnknownSession)(w.ocs.Abort(session))
		w.expect("I0 1?", "U1 1?:forced", "T2 1=0:final")
	})
}
