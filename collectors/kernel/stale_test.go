package kernel

import (
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/spool"
)

func TestAStaleCheckpointPassesOverOnlyTheTableThatWasBeingBilled(t *testing.T) {
	s := newSite(t)
	killWhileBilling := func() {
		p := s.open()
		s.Up(topology.IPv4).UDP(1, 972)
		rig.Check(t, p.tables.Swap())
		p.kill()
	}
	killWhileBilling()
	var update spool.Update
	Disown(&update)
	rig.Check(t, s.store.Commit(&update))
	s.Up(topology.IPv4).UDP(10, 972)
	rig.Check(t, s.open().stop())
	killWhileBilling()
	rig.Check(t, s.open().stop())
	got := s.billed().Octets
	if got != 11_000 {
		t.Errorf("billed %d octets, want all but the first 1,000 of 12,000", got)
	}
}
