package gy_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/diameter"
	"tallygate/agent/gy"
	"tallygate/lab/ocs"
)

// tellingForms are answers in which a stray AVP, or another order, could tip the balance.
func tellingForms() map[string]ocs.Answer {
	of := func(credits ...ocs.Credit) ocs.Answer { return ocs.Answer{Credits: credits} }
	shared := ocs.Group(avp.GrantedServiceUnit, ocs.Octets(700))
	timeInPool := ocs.Group(avp.GSUPoolReference, ocs.Uint32(avp.GSUPoolIdentifier, 3), ocs.Uint32(avp.CCUnitType, 0),
		ocs.Group(avp.UnitValue, ocs.Uint64(avp.ValueDigits, 1)))
	return map[string]ocs.Answer{
		"grants":                    of(ocs.Credit{Group: 1, Octets: 500, Threshold: 200}, ocs.Credit{Group: 20, Octets: 300, Final: ocs.Redirect(portal)}),
		"nothing":                   {},
		"4012":                      {Result: ocs.CreditLimitReached},
		"credit at command level":   {More: ocs.AVPs{shared}},
		"a validity":                {More: ocs.AVPs{ocs.Uint32(avp.ValidityTime, 5)}},
		"a redirect":                {More: ocs.AVPs{ocs.Redirect(portal)}},
		"an MSCC with no group":     {More: ocs.AVPs{ocs.Group(avp.MultipleServicesCreditControl, shared)}},
		"two grants for a group":    of(ocs.Credit{Group: 1, Octets: 300}, ocs.Credit{Group: 1, Octets: 800}),
		"no octets, and some":       of(ocs.Credit{Group: 1, Units: ocs.AVPs{ocs.Octets(0)}}, ocs.Credit{Group: 1, Octets: 800}),
		"money, and octets":         of(ocs.Credit{Group: 1, Units: ocs.AVPs{ocs.Money(1)}}, ocs.Credit{Group: 1, Octets: 800}),
		"free, and out of credit":   of(ocs.Credit{Group: 1, Result: ocs.NotApplicable}, ocs.Credit{Group: 1, Result: ocs.CreditLimitReached}),
		"an echo, and a redirect":   of(ocs.Credit{Group: 1}, ocs.Credit{Group: 1, Final: ocs.Redirect(portal)}),
		"a final grant, and a twin": of(ocs.Credit{Group: 1, Octets: 300}, ocs.Credit{Group: 1, Octets: 300, Final: ocs.Redirect(portal)}),
		"two pools for a group":     of(ocs.Credit{Group: 1, Octets: 300, Seconds: 600, More: ocs.AVPs{timeInPool, ocs.InPool(7, 1)}}, pooled(20, 400)),
	}
}

// everywhere changes the AVPs at each level.
func everywhere(all ocs.AVPs, change func(ocs.AVPs) ocs.AVPs) ocs.AVPs {
	all = slices.Clone(all)
	for i, a := range all {
		group, grouped := a.Data.(*diam.GroupedAVP)
		if grouped {
			all[i] = ocs.Group(a.Code, everywhere(group.AVP, change)...)
		}
	}
	return change(all)
}

// strays are the changes that the manual says make no difference.
func strays() map[string]func(ocs.AVPs) ocs.AVPs {
	adding := func(more ...*diam.AVP) func(ocs.AVPs) ocs.AVPs {
		return func(all ocs.AVPs) ocs.AVPs { return slices.Concat(more, all) }
	}
	foreign := func(credit ocs.Credit) func(ocs.AVPs) ocs.AVPs {
		credit.Group = 99
		return adding(credit.AVP())
	}
	reverse := func(all ocs.AVPs) ocs.AVPs {
		slices.Reverse(all)
		return all
	}
	unknown := adding(ocs.Text(99999, "x"), ocs.TGPP(ocs.Uint32(avp.RatingGroup, 99)), ocs.TGPP(ocs.Uint32(avp.ResultCode, 5012)))
	return map[string]func(ocs.AVPs) ocs.AVPs{
		"the reverse order":    func(all ocs.AVPs) ocs.AVPs { return everywhere(all, reverse) },
		"unknown AVPs":         func(all ocs.AVPs) ocs.AVPs { return everywhere(all, unknown) },
		"a Service-Identifier": func(all ocs.AVPs) ocs.AVPs { return everywhere(all, adding(ocs.Uint32(avp.ServiceIdentifier, 7))) },
		"a foreign grant":      foreign(pooled(99, 5000)),
		"a foreign error":      foreign(ocs.Credit{Result: 5012}),
		"a foreign redirect":   foreign(ocs.Credit{Final: ocs.Redirect(portal)}),
		"a foreign bad URL":    foreign(ocs.Credit{Final: ocs.Redirect("ftp://p/")}),
		"foreign money":        foreign(ocs.Credit{Units: ocs.AVPs{ocs.Money(1)}}),
		"a foreign bad grant":  foreign(ocs.Credit{Units: ocs.AVPs{ocs.Text(avp.CCTime, "x")}}),
	}
}

// story is all that can be seen of a session whose answers, from some kind of request on, have one form.
func story(t *testing.T, profile gy.Profile, from ocs.Kind, result uint32, body ocs.AVPs) (told string) {
	inWorld(t, twoAmple.under(profile), func(w *world) {
		w.edit(func(r *ocs.Request, a *ocs.Answer) {
			if r.Kind == from || r.Kind == ocs.Update {
				a.Result, a.Credits, a.More = max(result, ocs.Success), nil, body
			}
		})
		refusal := w.tryAdd("alice", alice)
		passed := [2]uint64{w.offer(web, 14, packet), w.offer(video, 14, packet)}
		w.pass(6 * time.Second)
		view, _ := w.Ledger.Show("alice") // one that was refused shows nothing
		told = fmt.Sprint(refusal, passed, view.State, view.Reason, w.history(w.ocs), w.client.Status().Malformed)
	})
	return told
}

func TestWhatMakesNoDifferenceMakesNone(t *testing.T) {
	t.Parallel()
	for name, form := range tellingForms() {
		body := form.More
		for _, credit := range form.Credits {
			body = append(body, credit.AVP())
		}
		for _, profile := range []gy.Profile{gy.Standard, gy.Nokia} {
			for _, from := range []ocs.Kind{ocs.Initial, ocs.Update} {
				want := story(t, profile, from, form.Result, body)
				for stray, change := range strays() {
					got := story(t, profile, from, form.Result, change(body))
					if got != want {
						t.Errorf("%s, %s from kind %d, with %s:\n got %s\nwant %s", profile, name, from, stray, got, want)
					}
				}
			}
		}
	}
}

func TestTheForecastHearsOfNoForeignGroup(t *testing.T) {
	var heard []uint32
	listen := func(message diameter.AVPs) func([]byte) []byte {
		services, _ := mscc.All(message) // a damaged one is missed below
		for _, service := range services {
			heard = append(heard, ratingGroup.Or(service, 0))
		}
		return func([]byte) []byte { return nil }
	}
	inWorld(t, setup{plan: ample, change: func(o *gy.Options) { o.Predictor = listen }}, func(w *world) {
		w.give(ocs.Credit{Group: 99})
		w.add()
		w.reauthorize(2002, ocs.Credit{Group: 99}.AVP(), ocs.Credit{Group: 1}.AVP())
		if !slices.Equal(heard, []uint32{1, 1, 1}) {
			t.Errorf("two answers and a RAR named %v", heard)
		}
	})
}
