package gy_test

import (
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/gy"
	"tallygate/agent/subscriber"
	"tallygate/lab/ocs"
)

const (
	day = 86400
	// recheck is the longest that a subscriber waits after a refusal.
	recheck = 62 * time.Second
)

// inBothProfiles runs a test in a world of each profile.
func inBothProfiles(t *testing.T, s setup, test func(w *world)) {
	t.Helper()
	for _, profile := range []gy.Profile{gy.Standard, gy.Nokia} {
		t.Run(string(profile), func(t *testing.T) { inWorld(t, s.under(profile), test) })
	}
}

func (s setup) under(profile gy.Profile) setup {
	change := s.change
	s.inMemory = true
	s.change = func(o *gy.Options) {
		*o = gy.Defaults(profile)
		o.DestinationRealm = ocs.Realm
		if change != nil {
			change(o)
		}
	}
	return s
}

// give has the server put these credits into each answer.
func (w *world) give(credits ...ocs.Credit) {
	w.edit(func(_ *ocs.Request, a *ocs.Answer) {
		for _, credit := range credits {
			a.Set(credit)
		}
	})
}

// giveOnce is give for the next answer only.
func (w *world) giveOnce(credits ...ocs.Credit) {
	w.edit(func(_ *ocs.Request, a *ocs.Answer) {
		for _, credit := range credits {
			a.Set(credit)
		}
		w.behave()
	})
}

// expectServedWithin offers a packet each second until one passes.
func (w *world) expectServedWithin(bucket int, limit time.Duration) {
	w.t.Helper()
	for start := time.Now(); w.offer(bucket, 2, packet) == 0; w.pass(time.Second) {
		if time.Since(start) >= limit {
			w.t.Fatalf("no service within %v; the OCS had %q", limit, w.history(w.ocs))
		}
	}
}

// requestsDuring offers two packets a second, and returns how many requests they cause.
func (w *world) requestsDuring(d time.Duration) int {
	before := len(w.ocs.Requests())
	for start := time.Now(); time.Since(start) < d; w.pass(time.Second) {
		w.offer(web, 2, packet)
	}
	return len(w.ocs.Requests()) - before
}

// occasion is a way to bring about a request with one Reporting-Reason, from a first grant of 1,000 octets.
type occasion struct {
	reason ocs.Reason
	first  ocs.Credit
	cause  func(*world)
}

func offering(count int) func(*world) { return func(w *world) { w.offer(web, count, packet) } }

func waiting(w *world) { w.pass(5 * time.Second) }

var occasions = []occasion{
	{"", ocs.Credit{}, nil}, // the CCR-I
	{ocs.Threshold, ocs.Credit{Threshold: 500}, offering(5)},
	{ocs.Exhausted, ocs.Credit{}, offering(10)},
	{ocs.PoolExhausted, ocs.Credit{More: ocs.AVPs{ocs.InPool(7, 1)}}, offering(11)},
	{ocs.Final, ocs.Credit{Final: ocs.Redirect(portal)}, offering(10)},
	{ocs.ValidityTime, ocs.Credit{Validity: 5}, waiting},
	{ocs.HoldingTime, ocs.Credit{More: ocs.AVPs{ocs.HoldFor(5)}}, waiting},
	{ocs.Forced, ocs.Credit{}, func(w *world) { w.reauthorize(2002) }},
}

// barrenForms are the answers from which no packet can pass, and after which a subscriber may still pay.
func barrenForms() map[string]ocs.Answer {
	one := func(credit ocs.Credit) ocs.Answer {
		credit.Group = 1
		return ocs.Answer{Credits: []ocs.Credit{credit}}
	}
	zero, redirect := ocs.AVPs{ocs.Octets(0)}, ocs.Redirect(portal)
	return map[string]ocs.Answer{
		"no MSCC":                   {},
		"a long validity, no MSCC":  {More: ocs.AVPs{ocs.Uint32(avp.ValidityTime, day)}},
		"another group":             {Credits: []ocs.Credit{{Group: 99, Octets: 5000}}},
		"an echo":                   one(ocs.Credit{}),
		"a long validity":           one(ocs.Credit{Validity: day}),
		"an empty grant":            one(ocs.Credit{More: ocs.AVPs{ocs.Group(avp.GrantedServiceUnit)}}),
		"no octets":                 one(ocs.Credit{Units: zero, Validity: day}),
		"no time":                   one(ocs.Credit{Units: ocs.AVPs{ocs.Uint32(avp.CCTime, 0)}}),
		"time and no octets":        one(ocs.Credit{Seconds: 600, Units: zero}),
		"an empty pool":             one(ocs.Credit{Units: zero, More: ocs.AVPs{ocs.InPool(7, 1)}}),
		"a tiny grant":              one(ocs.Credit{Octets: 57, Validity: day}),
		"a tiny grant, held":        one(ocs.Credit{Octets: 57, Threshold: 56, More: ocs.AVPs{ocs.HoldFor(1)}}),
		"a tiny grant and time":     one(ocs.Credit{Octets: 57, Seconds: 600}),
		"a tiny pool":               one(ocs.Credit{Octets: 57, More: ocs.AVPs{ocs.InPool(7, 1)}}),
		"a tiny final redirect":     one(ocs.Credit{Octets: 57, Final: redirect}),
		"a tiny final restriction":  one(ocs.Credit{Octets: 57, Final: ocs.Restrict(), Validity: day}),
		"a tiny final pool":         one(ocs.Credit{Octets: 57, Final: redirect, More: ocs.AVPs{ocs.InPool(7, 1)}}),
		"a redirect":                one(ocs.Credit{Final: redirect, Validity: day}),
		"a redirect and no octets":  one(ocs.Credit{Units: zero, Final: redirect}),
		"a redirect, no MSCC":       {More: ocs.AVPs{redirect}},
		"4012":                      one(ocs.Credit{Result: ocs.CreditLimitReached, Octets: 5000, Validity: day}),
		"4012 and a short validity": one(ocs.Credit{Result: ocs.CreditLimitReached, Validity: 20}),
		"5031":                      one(ocs.Credit{Result: 5031}),
	}
}

// Whatever a request was for and however barren its answers, no packet passes, few requests follow, service
// returns when the server has credit again, and the books agree.
func TestEachReasonWithEachBarrenAnswer(t *testing.T) {
	t.Parallel()
	inBothProfiles(t, setup{plan: ample}, func(w *world) {
		for _, o := range occasions {
			for name, form := range barrenForms() {
				w.t.Logf("%q, answered with %s", o.reason, name)
				w.reach(o, func(_ *ocs.Request, a *ocs.Answer) { a.Credits, a.More = form.Credits, form.More })
				before := w.delivered
				requests := w.requestsDuring(40 * time.Second)
				if requests > 8 || w.delivered != before {
					w.t.Fatalf("%d requests, and %d octets passed", requests, w.delivered-before)
				}
				w.behave()
				w.expectServedWithin(web, recheck)
				w.remove()
				w.expectSettled()
			}
		}
	})
}

// reach adds alice and brings an occasion about. From then on the server edits its answers.
func (w *world) reach(o occasion, edit func(*ocs.Request, *ocs.Answer)) {
	w.t.Helper()
	if o.cause == nil {
		w.edit(edit)
		w.add()
		return
	}
	o.first.Group, o.first.Octets = 1, 1000
	w.give(o.first)
	w.add()
	w.edit(edit)
	next := len(w.ocs.Requests())
	o.cause(w)
	got := w.ocs.Requests()[next].Service(1).Reason
	if got != o.reason {
		w.t.Fatalf("the reason is %q, want %q", got, o.reason)
	}
}

func TestTheNextPacketAsksAfterAHoldingTimeReport(t *testing.T) {
	for name, answer := range map[string]ocs.Credit{
		"a day's validity": {Validity: day},
		"a short validity": {Validity: 25},
		"no octets":        {Units: ocs.AVPs{ocs.Octets(0)}},
		"octets":           {Octets: 1000},
		"time":             {Seconds: 600},
	} {
		t.Run(name, func(t *testing.T) {
			inBothProfiles(t, setup{plan: ample}, func(w *world) {
				w.giveOnce(ocs.Credit{Group: 1, Octets: 1000, More: ocs.AVPs{ocs.HoldFor(1)}})
				w.add()
				w.expectPassed(web, 1, packet)
				w.ocs.Script(w.bank.Always(answer))
				w.pass(20 * time.Second)
				w.expect("I0 1?", "U1 1=100:holding time")
				w.behave()
				w.expectPassed(web, 3, 2*packet)
				seconds := w.last().Service(1).Sum().Seconds
				if seconds != 0 {
					w.t.Errorf("%d idle seconds were charged", seconds)
				}
			})
		})
	}
}

func TestALongValidityDoesNotKeepAGroupWaiting(t *testing.T) {
	inBothProfiles(t, setup{plan: ample}, func(w *world) {
		w.giveOnce(ocs.Credit{Group: 1, Validity: day})
		w.add()
		w.expectServedWithin(web, time.Second)
		w.giveOnce(ocs.Credit{Group: 1, Validity: 10})
		w.expectPassed(web, 10, 800)
		requests := w.requestsDuring(9 * time.Second)
		if requests != 0 {
			w.t.Errorf("%d requests within a short validity", requests)
		}
		w.expectServedWithin(web, time.Second)
	})
}

func TestARepeatedFinalGrantCausesNoFlood(t *testing.T) {
	for _, size := range []uint64{1000, 500} { // too large for it, and not
		inBothProfiles(t, setup{plan: ample}, func(w *world) {
			w.ocs.Script(w.bank.Always(ocs.Credit{Octets: 576, Final: ocs.Redirect(portal)}))
			w.add()
			for range 345 {
				w.offer(web, 1, size)
				w.pass(20 * time.Millisecond)
			}
			updates := w.client.Status().Updates
			if updates > 5 {
				w.t.Errorf("%d updates in 7 s: %q", updates, w.history(w.ocs))
			}
			w.expectState(subscriber.Redirected, "")
			w.behave()
			w.reauthorize(2002)
			if w.offer(web, 1, size) != size {
				w.t.Error("a top-up had to wait")
			}
			w.remove()
			w.expectSettled()
		})
	}
}

func TestUselessGrantsOfOneGroupDoNotDelayAnother(t *testing.T) {
	inBothProfiles(t, setup{plan: ample, twoGroups: true}, func(w *world) {
		w.edit(func(r *ocs.Request, a *ocs.Answer) {
			if r.Service(1).Asks {
				a.Set(ocs.Credit{Group: 1, Octets: 57})
			}
			if r.Kind == ocs.Initial {
				a.Set(ocs.Credit{Group: 20, Octets: 1000, More: ocs.AVPs{ocs.HoldFor(2)}})
			}
		})
		w.add()
		w.requestsDuring(40 * time.Second)
		w.expectServedWithin(video, 0)
	})
}

func TestADirectionWithNoCreditCausesNoFlood(t *testing.T) {
	inBothProfiles(t, setup{plan: ample}, func(w *world) {
		w.ocs.Script(w.bank.Always(ocs.Credit{Units: ocs.AVPs{ocs.Uint64(avp.CCInputOctets, 0), ocs.Uint64(avp.CCOutputOctets, 5000)}}))
		w.add()
		w.expectPassed(web, 200, 197*packet) // the packet that ends each grant is lost
		updates := w.client.Status().Updates
		if updates > 8 || w.Kernel.Uplink(alice, web, 1) {
			w.t.Errorf("%d updates for four grants, or the uplink passed", updates)
		}
	})
}

func TestANewSessionAfterEachErrorCausesNoFlood(t *testing.T) {
	inBothProfiles(t, setup{plan: ample, change: continuing}, func(w *world) {
		w.edit(func(r *ocs.Request, a *ocs.Answer) {
			a.Credits = []ocs.Credit{{Group: 1, Octets: 57}}
			if r.Kind == ocs.Update {
				a.Result = 5012
			}
		})
		w.add()
		requests := w.requestsDuring(time.Minute)
		if requests > 3*6 {
			w.t.Errorf("%d requests in a minute", requests)
		}
	})
}

func TestTheServersOwnTimersSetThePace(t *testing.T) {
	inBothProfiles(t, setup{plan: ample}, func(w *world) {
		w.ocs.Script(w.bank.Always(ocs.Credit{Octets: 1 << 20, Threshold: 1 << 21, Validity: 1}))
		w.add()
		requests := w.requestsDuring(20 * time.Second)
		if requests != 20 || w.delivered != 40*packet {
			w.t.Errorf("%d requests in 20 s, and %d octets passed", requests, w.delivered)
		}
	})
}

func TestZerosThatOnlyFillAField(t *testing.T) {
	every := func(seconds uint32, total, input, output uint64) ocs.AVPs {
		return ocs.AVPs{ocs.Uint32(avp.CCTime, seconds), ocs.Octets(total), ocs.Uint64(avp.CCInputOctets, input), ocs.Uint64(avp.CCOutputOctets, output)}
	}
	for _, c := range []struct {
		credit ocs.Credit
		passed uint64
	}{
		{ocs.Credit{Units: every(0, 500, 0, 0), Final: ocs.Restrict()}, 500},
		{ocs.Credit{Units: every(0, 0, 900, 300), Final: ocs.Restrict()}, 300},
		{ocs.Credit{Units: every(60, 0, 0, 0)}, 2000},
		{ocs.Credit{Units: every(60, 0, 0, 0), Final: ocs.Restrict()}, 0},
		{ocs.Credit{Units: every(0, 0, 0, 0)}, 0},
		{ocs.Credit{Units: ocs.AVPs{ocs.Uint32(avp.CCTime, 0), ocs.Octets(500)}}, 0},
	} {
		inBothProfiles(t, setup{plan: ample}, func(w *world) {
			c.credit.Group = 1
			w.giveOnce(c.credit)
			w.add()
			w.expectPassed(web, 20, c.passed)
		})
	}
}

func TestAGrantOfOnlyOtherUnitsIsABadAnswer(t *testing.T) {
	events := ocs.Uint64(avp.CCServiceSpecificUnits, 10)
	for name, form := range map[string]ocs.Answer{
		"money":            {Credits: []ocs.Credit{{Group: 1, Units: ocs.AVPs{ocs.Money(5)}}}},
		"final events":     {Credits: []ocs.Credit{{Group: 1, Units: ocs.AVPs{events}, Final: ocs.Redirect(portal)}}},
		"at command level": {More: ocs.AVPs{ocs.Group(avp.GrantedServiceUnit, events)}},
	} {
		for _, handling := range gy.Handlings {
			t.Run(name+" under "+string(handling), func(t *testing.T) {
				inBothProfiles(t, setup{plan: ample, change: func(o *gy.Options) { o.Handling = handling }}, func(w *world) {
					w.edit(func(_ *ocs.Request, a *ocs.Answer) { a.Credits, a.More = form.Credits, form.More })
					w.expectRefusal("only money or service-specific units")
					w.requestsDuring(5 * time.Second)
					cause := map[gy.Profile]uint64{gy.Standard: 3, gy.Nokia: 4}[w.client.Profile]
					if len(w.ocs.Requests()) != 2 || w.last().AVPs.Number(avp.TerminationCause) != cause || w.client.Status().Malformed != 1 {
						w.t.Errorf("%q, %+v", w.history(w.ocs), w.client.Status())
					}
					w.expectSettled()
				})
			})
		}
	}
	inBothProfiles(t, setup{plan: ample}, func(w *world) {
		w.give(ocs.Credit{Group: 1, Octets: 300, Units: ocs.AVPs{ocs.Money(5), events}})
		w.add()
		w.give(ocs.Credit{Group: 1, Units: ocs.AVPs{events}})
		w.expectPassed(web, 5, 300)
		w.expectState(subscriber.Offline, "only money")
		w.expectSettled()
	})
}

func TestFinalUnitsThatAnAnswerLeavesOutAreAskedForAgain(t *testing.T) {
	inBothProfiles(t, setup{plan: ample}, func(w *world) {
		w.giveOnce(ocs.Credit{Group: 1, Octets: 1000, Final: ocs.Terminate()})
		w.add()
		w.giveOnce(ocs.Credit{Group: 1})
		w.reauthorize(2002)
		w.expectServedWithin(web, time.Second)
	})
}
