package kernel

import (
	"errors"
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/spool/spooltest"
)

func TestLargeTableIsBilledInStepsThatAreEachSafeToKill(t *testing.T) {
	const flows, step = 50, 8
	for _, stored := range []bool{false, true} {
		s := newSite(t)
		s.options.MaxFlows = flows
		s.open().kill()
		s.Up(topology.IPv4).Burst(flows+5, 10)
		// Each process gets through one step at most, and the steps differ in size, as they may between releases.
		for i := 0; len(s.store.Flows()) < flows/2; i++ {
			before := len(s.store.Flows())
			p := s.open()
			p.biller.step = step + i
			s.store.FailAt(map[bool]int{false: 2, true: 1}[stored], stored)
			err := p.stop()
			billed := len(s.store.Flows()) - before
			if !errors.Is(err, spooltest.ErrKilled) || billed != step+i {
				t.Fatalf("process %d billed %d flows: %v", i, billed, err)
			}
			s.store.FailAt(0, false)
		}
		rig.Check(t, s.detach())
		s.expectBilled(0)
		if len(s.store.Flows()) != flows {
			t.Errorf("%d records of %d flows", len(s.store.Flows()), flows)
		}
	}
}

// An earlier release must not take a table that is billed in part for one that is not billed at all.
func TestOnlyACheckpointWithinATableHasTheNewVersion(t *testing.T) {
	between := rig.Hex("01 0000000000000002 0000000000000003 0000000000000004 00000005")
	c, err := decodeCheckpoint(between)
	if err != nil || c != (checkpoint{Epoch: 2, Generation: 3, Metered: 4, Interfaces: 5}) || string(c.encode()) != string(between) {
		t.Fatalf("got %+v, %v", c, err)
	}
	c.Begun = progress{Generation: 4, Flows: 100}
	within := c.encode()
	again, err := decodeCheckpoint(within)
	if err != nil || again != c || within[0] != 2 {
		t.Errorf("%x was read as %+v, %v", within, again, err)
	}
}
