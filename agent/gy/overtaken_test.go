package gy_test

import (
	"net/netip"
	"testing"
	"time"

	"tallygate/agent/gy"
	"tallygate/agent/subscriber"
	"tallygate/lab/ocs"
)

// overtake leaves a CCR-I stuck on its way to the primary, and has the backup disown its CCR-T.
func (w *world) overtake() (stuck *ocs.Request) {
	w.ocs.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Drop: true} })
	if w.tryAdd("alice", alice) == nil {
		w.t.Fatal("alice was admitted without an answer")
	}
	w.ocs.Stop()
	w.pass(2 * tx)
	if len(w.backup.Requests()) == 0 {
		w.t.Fatal("the backup has had no CCR-T")
	}
	return w.ocs.Requests()[0]
}

func TestASessionThatOpensAfterItsTerminationIsClosed(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.bank.Settle(w.overtake())
		w.pass(time.Minute)
		w.expectSettled()
	})
}

func TestAnOvertakenSessionIsClosedAfterARestartWithOnePeer(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.backup.Stop()
		w.ocs.Script(func(r *ocs.Request) ocs.Answer {
			if r.Kind == ocs.Initial {
				return ocs.Answer{Drop: true}
			}
			return w.bank.Settle(r)
		})
		go func(ledger *subscriber.Ledger) {
			_, _ = ledger.Add(w.t.Context(), subscriber.Subscriber{ID: "alice", Addresses: []netip.Prefix{netip.PrefixFrom(alice, 32)}})
		}(w.Ledger) // the kill cuts it short
		w.pass(time.Second)
		w.kill()
		w.Reboot() // which gives the session another cause than NotEstablished
		w.pass(tx + time.Second)
		stuck := w.ocs.Requests()[0]
		w.remove()
		w.bank.Settle(stuck)
		w.pass(time.Minute)
		w.expectSettled()
	})
}

func TestATerminationOfASessionThatNeverOpensIsGivenUp(t *testing.T) {
	inWorld(t, setup{plan: ample}, func(w *world) {
		w.overtake()
		w.pass(3 * time.Minute)
		sent := len(w.backup.Requests())
		if w.pass(10 * time.Minute); len(w.backup.Requests()) != sent {
			t.Errorf("it is still sent: %q", w.history(w.backup))
		}
	})
}

func TestReloadsDoNotProlongTheRepeats(t *testing.T) {
	inWorld(t, setup{plan: ample, change: func(o *gy.Options) { o.Succession = new(gy.Succession) }}, func(w *world) {
		w.overtake()
		for range 4 {
			w.pass(time.Minute)
			w.restart()
		}
		sent := len(w.backup.Requests())
		if w.pass(time.Minute); len(w.backup.Requests()) != sent {
			t.Errorf("it is still sent: %q", w.history(w.backup))
		}
	})
}
