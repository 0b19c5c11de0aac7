package gy_test

import (
	"net/netip"
	"testing"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/lab/ocs"
	"tallygate/lab/rig"
)

func TestAnotherIMSIIsBilledOnlyOnceTheOCSAcceptsIt(t *testing.T) {
	const known, unknown = "001010000000001", "001010000000002"
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.bank.Open(known, ample)
		addAs := func(imsi string) error {
			_, err := w.Ledger.Add(w.t.Context(), subscriber.Subscriber{
				ID: "alice", Addresses: []netip.Prefix{netip.PrefixFrom(alice, 32)}, Identity: subscriber.Identity{IMSI: imsi},
			})
			w.pass(time.Second)
			return err
		}
		w.add()
		w.expectPassed(web, 3, 300)
		if addAs(unknown) == nil {
			w.t.Error("an IMSI that the OCS does not know was admitted")
		}
		w.expectPassed(web, 2, 200)
		rig.Check(w.t, addAs(known))
		w.expectSettled()
		w.expectPassed(web, 4, 400)
		w.remove()
		w.expect("I0 1?", "I0 1?", "I0 1?", "T1 1=500:final", "T1 1=400:final")
		if w.bank.Account(known).Used.Total != 400 {
			w.t.Errorf("the new account is %+v", w.bank.Account(known))
		}
	})
}

func TestTheNextSessionGetsWhatASlowTerminationReturns(t *testing.T) {
	for _, delay := range []time.Duration{2 * time.Second, 8 * time.Second} {
		inWorld(t, setup{plan: ocs.Plan{Balance: 1000, Grant: 1000}}, func(w *world) {
			w.add()
			w.expectPassed(web, 3, 300)
			w.ocs.Script(func(r *ocs.Request) ocs.Answer {
				if r.Kind != ocs.Termination {
					return w.bank.Settle(r)
				}
				time.AfterFunc(delay, func() { w.bank.Settle(r) })
				return ocs.Answer{Result: ocs.Success, Delay: delay + time.Millisecond}
			})
			w.remove()
			w.add()
			w.pass(delay)
			w.expectPassed(web, 7, 700)
		})
	}
}
