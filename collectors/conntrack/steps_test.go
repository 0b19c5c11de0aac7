package conntrack

import (
	"errors"
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/spool"
	"tallygate/spool/spooltest"
)

// measuredStore notes the most baselines that one commit changed.
type measuredStore struct {
	spool.Store
	most int
}

func (m *measuredStore) Commit(update *spool.Update) error {
	changes := 0
	update.Changes(func(spool.Table, []byte, []byte) { changes++ })
	m.most = max(m.most, changes)
	return m.Store.Commit(update)
}

// manyBaselines is a spool as a run with very many connections leaves it.
func manyBaselines(t *testing.T, store spool.Store) {
	var update spool.Update
	for i := range uint64(3 * commitSize) {
		update.Put(baselineTable, be.AppendUint64(be.AppendUint64(nil, i), 0), encode(100, 1, 0, 0))
	}
	update.Put(stateTable, aliveKey, encode(1))
	rig.Check(t, store.Commit(&update))
}

func countBaselines(t *testing.T, store spool.Store) (count int) {
	rig.Check(t, store.Each(baselineTable, nil, func(_, _ []byte) error {
		count++
		return nil
	}))
	return count
}

func TestVanishedConnectionsAreGivenUpInSteps(t *testing.T) {
	b := newBench(t)
	manyBaselines(t, b.store)
	measured := &measuredStore{Store: b.store}
	b.options.Store = measured
	stop := b.run(b.open())
	rig.Eventually(t, "every connection is given up", func() bool { return b.losses() >= 3*commitSize })
	rig.Check(t, stop())
	if measured.most > commitSize || b.losses() != 3*commitSize || countBaselines(t, b.store) != 0 {
		t.Errorf("%d losses, with up to %d changes in a commit", b.losses(), measured.most)
	}
}

func TestForgettingIsDoneInStepsAndAKillInItBillsNothingTwice(t *testing.T) {
	b := newBench(t)
	manyBaselines(t, b.store)
	b.Up(topology.IPv4).UDP(5, 100) // another source has billed this
	b.store.FailAt(3, false)
	err := Forget(b.store)
	left := countBaselines(t, b.store)
	if !errors.Is(err, spooltest.ErrKilled) || left != 2*commitSize {
		t.Fatalf("%d baselines are left: %v", left, err)
	}
	b.store.FailAt(0, false)
	rig.Check(t, b.run(b.open())())
	rig.Check(t, Forget(b.store))
	if b.billed().Octets != 0 || countBaselines(t, b.store) != 0 {
		t.Errorf("billed %+v, and %d baselines are left", b.billed(), countBaselines(t, b.store))
	}
}
