package gy_test

import (
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/subscriber"
	"tallygate/lab/ocs"
)

// These are about what the answer for one rating group does to another.

var twoAmple = setup{plan: ample, twoGroups: true}

// expectDebited ends the session, and requires that the server has debited this much.
func (w *world) expectDebited(want uint64) {
	w.t.Helper()
	w.remove()
	w.delivered = want
	w.expectSettled()
}

func TestAFreeGroupOutlastsTheFinalUnitsOfAnother(t *testing.T) {
	inBothProfiles(t, twoAmple, func(w *world) {
		w.giveOnce(ocs.Credit{Group: 1, Octets: 500, Final: ocs.Terminate()}, ocs.Credit{Group: 20, Result: ocs.NotApplicable})
		w.add()
		w.expectPassed(video, 20, 2000)
		w.expectPassed(web, 10, 500)
		w.restart()
		w.expectPassed(video, 20, 2000)
		w.expectPassed(web, 1, 0)
		w.expect("I0 1? 20?", "U1 1=500:final")
		w.expectDebited(500)
	})
}

func TestFreeTrafficIsNeverReported(t *testing.T) {
	for name, c := range map[string]struct {
		edit func(*ocs.Answer)
		// passed and charged are of 2,000 octets that follow.
		passed, charged uint64
	}{
		"an echo with a validity": {func(a *ocs.Answer) { a.Set(ocs.Credit{Group: 20, Validity: 1}) }, 2000, 0},
		"an echo with no octets":  {func(a *ocs.Answer) { a.Set(ocs.Credit{Group: 20, Units: ocs.AVPs{ocs.Octets(0)}}) }, 2000, 0},
		"4012 for the command":    {func(a *ocs.Answer) { a.Result = ocs.CreditLimitReached }, 2000, 0},
		"the command's last word": {func(a *ocs.Answer) { a.Credits, a.More = nil, ocs.AVPs{ocs.Terminate()} }, 2000, 0},
		"a grant":                 {func(a *ocs.Answer) { a.Set(ocs.Credit{Group: 20, Octets: 300, Final: ocs.Terminate()}) }, 300, 300},
		"a denial":                {func(a *ocs.Answer) { a.Set(ocs.Credit{Group: 20, Result: ocs.ServiceDenied}) }, 0, 0},
		"the end of the service":  {func(a *ocs.Answer) { a.Result = ocs.ServiceDenied }, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			inBothProfiles(t, twoAmple, func(w *world) {
				w.giveOnce(ocs.Credit{Group: 20, Result: ocs.NotApplicable})
				w.add()
				w.expectPassed(video, 20, 2000)
				w.edit(func(_ *ocs.Request, a *ocs.Answer) {
					c.edit(a)
					w.behave()
				})
				w.expectPassed(web, 10, 1000)
				w.pass(5 * time.Second)
				w.expectPassed(video, 20, c.passed)
				w.expectDebited(1000 + c.charged)
			})
		})
	}
}

func TestAGroupThatIsSetFreeUnaskedReportsItsGrant(t *testing.T) {
	inBothProfiles(t, twoAmple, func(w *world) {
		w.add()
		w.expectPassed(video, 7, 700)
		w.give(ocs.Credit{Group: 20, Result: ocs.NotApplicable})
		w.expectPassed(web, 10, 1000)
		w.expectPassed(video, 20, 2000)
		w.expect("I0 1? 20?", "U1 1?=1000:exhausted", "U2 20=700:final")
		w.expectDebited(1700)
	})
}

func TestAnEchoLeavesAGrantAlone(t *testing.T) {
	for name, edit := range map[string]func(*ocs.Answer){
		"with no octets": func(a *ocs.Answer) { a.Set(ocs.Credit{Group: 20, Units: ocs.AVPs{ocs.Octets(0)}}) },
		"under the command's last word and validity": func(a *ocs.Answer) {
			a.Set(ocs.Credit{Group: 20})
			a.More = ocs.AVPs{ocs.Terminate(), ocs.Uint32(avp.ValidityTime, day)}
		},
		"of no group": func(a *ocs.Answer) { a.Credits, a.More = nil, ocs.AVPs{ocs.Uint32(avp.ValidityTime, day)} },
	} {
		t.Run(name, func(t *testing.T) {
			inBothProfiles(t, twoAmple, func(w *world) {
				w.giveOnce(ocs.Credit{Group: 20, Octets: 1000, Validity: 60})
				w.add()
				w.edit(func(_ *ocs.Request, a *ocs.Answer) { edit(a) })
				w.expectPassed(web, 10, 1000)
				w.behave()
				w.expectPassed(video, 9, 900)
				w.pass(time.Minute)
				w.expect("I0 1? 20?", "U1 1?=1000:exhausted", "U2 20?=900:validity time")
			})
		})
	}
}

func TestRepeatedRefusalsDoNotPutOffTheRecheck(t *testing.T) {
	for _, echo := range []ocs.Credit{{}, {Validity: 30}, {Result: ocs.CreditLimitReached}, {Result: 5031, Validity: day}} {
		inBothProfiles(t, twoAmple, func(w *world) {
			w.giveOnce(ocs.Credit{Group: 20, Result: ocs.CreditLimitReached})
			w.add()
			w.edit(func(r *ocs.Request, a *ocs.Answer) {
				echo.Group = 20
				if r.Service(20).Asks {
					w.behave()
				} else {
					a.Set(echo)
				}
			})
			for range 7 {
				w.expectPassed(web, 10, 1000)
				w.offer(video, 1, packet)
				w.pass(10 * time.Second)
			}
			w.expectPassed(video, 1, packet)
		})
	}
}

func TestUnaskedTimeIsNotChargedForThePast(t *testing.T) {
	inBothProfiles(t, twoAmple, func(w *world) {
		w.add()
		w.expectPassed(video, 3, 300)
		w.pass(time.Hour)
		w.give(ocs.Credit{Group: 20, Seconds: 60, Final: ocs.Terminate()})
		w.expectPassed(web, 10, 1000)
		w.behave()
		w.pass(59 * time.Second)
		w.expectPassed(video, 1, packet)
		w.pass(time.Second)
		w.expectPassed(video, 1, 0)
		seconds := w.account().Used.Seconds
		if seconds != 60 {
			w.t.Errorf("%d seconds were charged: %q", seconds, w.history(w.ocs))
		}
	})
}

func TestASharedQuotaTakesCreditForAGroup(t *testing.T) {
	inBothProfiles(t, twoAmple, func(w *world) {
		w.edit(func(_ *ocs.Request, a *ocs.Answer) {
			a.Credits, a.More = nil, ocs.AVPs{ocs.Group(avp.GrantedServiceUnit, ocs.Octets(500))}
		})
		w.add()
		w.give(ocs.Credit{Group: 20, Octets: 300, Final: ocs.Terminate()})
		w.expectPassed(web, 20, 800)
	})
}

func pooled(group uint32, octets uint64) ocs.Credit {
	return ocs.Credit{Group: group, Units: ocs.AVPs{ocs.Octets(octets)}, More: ocs.AVPs{ocs.InPool(7, 1)}}
}

// A pool of 2 × 500,000 has 10,000 left when the answer for a third group changes the member that drew on it.
func TestAMemberThatIsChangedUnaskedTakesWhatItDrew(t *testing.T) {
	for name, credit := range map[string]ocs.Credit{
		"denied":          {Result: ocs.ServiceDenied},
		"not rated":       {Result: 5031},
		"out of credit":   {Result: ocs.CreditLimitReached},
		"redirected":      {Final: ocs.Redirect(portal)},
		"terminated":      {Final: ocs.Terminate()},
		"free":            {Result: ocs.NotApplicable},
		"on its own":      {Octets: 500_000},
		"in another pool": {Octets: 500_000, More: ocs.AVPs{ocs.InPool(8, 1)}},
		"echoed":          pooled(1, 0),
	} {
		t.Run(name, func(t *testing.T) {
			inBothProfiles(t, setup{plan: ample, twoGroups: true, thirdGroup: true}, func(w *world) {
				w.giveOnce(pooled(1, 500_000), pooled(20, 500_000))
				w.add()
				w.offer(web, 1, 990_000)
				w.edit(func(r *ocs.Request, a *ocs.Answer) {
					credit.Group = 1
					a.Set(credit)
					a.Drop = !r.Service(30).Asks
				})
				w.expectPassed(music, 10, 1000)
				w.restart()
				passed := w.offer(video, 30, 1000)
				if passed != 10_000 {
					w.t.Errorf("%d octets passed: %q", passed, w.history(w.ocs))
				}
				w.behave()
				w.remove()
				w.pass(10 * time.Minute)
				w.expectSettled()
			})
		})
	}
}

func TestAFormerMemberThatIsFreeLeavesThePool(t *testing.T) {
	inBothProfiles(t, setup{plan: ample, twoGroups: true, thirdGroup: true}, func(w *world) {
		w.giveOnce(pooled(1, 500), pooled(20, 500))
		w.add()
		w.edit(func(r *ocs.Request, a *ocs.Answer) {
			if r.Service(30).Asks {
				a.Set(ocs.Credit{Group: 1, Result: ocs.NotApplicable})
			} else if r.Service(20).Asks {
				a.Set(pooled(20, 300))
				w.withhold()
			}
		})
		w.expectPassed(music, 10, 1000)
		w.expectPassed(video, 10, 300)
	})
}

func TestAMemberWithNoGrantOfItsOwnDrawsOnThePool(t *testing.T) {
	inBothProfiles(t, twoAmple, func(w *world) {
		w.giveOnce(pooled(1, 0), pooled(20, 1500))
		w.add()
		w.withhold()
		w.expectPassed(web, 20, 1500)
	})
}

func TestTheFinalUnitsOfAPoolEndEveryMember(t *testing.T) {
	inBothProfiles(t, twoAmple, func(w *world) {
		w.editCredits(func(c *ocs.Credit) { c.Final, c.More = ocs.Terminate(), ocs.AVPs{ocs.InPool(7, 1)} })
		w.add()
		w.expectPassed(web, 30, 2000)
		w.expectPassed(video, 1, 0)
		w.expect("I0 1? 20?", "T1 1=2000:final 20=0:final")
	})
}

func TestARARForAPoolTopsUpItsFormerMembers(t *testing.T) {
	inBothProfiles(t, twoAmple, func(w *world) {
		w.giveOnce(pooled(1, 500), pooled(20, 500))
		w.add()
		w.editCredits(func(c *ocs.Credit) { c.Result = ocs.CreditLimitReached })
		w.expectPassed(web, 20, 1000)
		w.expectState(subscriber.Blocked, "4012")
		w.behave()
		w.reauthorize(2002, ocs.Uint32(avp.GSUPoolIdentifier, 7))
		w.expectState(subscriber.Online, "")
	})
}

func TestADualQuotaCannotOverdrawAPool(t *testing.T) {
	inBothProfiles(t, twoAmple, func(w *world) {
		before := pooled(1, 500)
		before.Units = append(before.Units, ocs.Time(avp.TariffTimeChange, time.Now().Add(5*time.Second)))
		after := ocs.Credit{Group: 1, Octets: 1, More: ocs.AVPs{ocs.Uint32(avp.TariffChangeUsage, 1)}}
		w.edit(func(_ *ocs.Request, a *ocs.Answer) { a.Credits = []ocs.Credit{before, after, pooled(20, 500)} })
		w.add()
		w.withhold()
		w.offer(web, 9, packet)
		w.pass(6 * time.Second)
		w.offer(video, 9, packet)
		if w.delivered != 1000 {
			w.t.Errorf("%d octets passed on a pool of 1000", w.delivered)
		}
	})
}
