package datapath

import (
	"fmt"
	"time"

	"github.com/cilium/ebpf"
)

// settledMap holds one time on the clock of Now. It is pinned, so that an idle agent need not write it to the disk.
const settledMap = "settled"

func (d *Datapath) openSettled() (err error) {
	d.settled, err = d.pins.adopt(settledMap, &ebpf.MapSpec{Name: settledMap, Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	return err
}

// Settled returns the time that this or an earlier process last gave to SetSettled in this epoch, or 0.
func (d *Datapath) Settled() time.Duration {
	var settled time.Duration
	_ = d.settled.Lookup(uint32(0), &settled) // an array always has the entry
	return settled
}

// SetSettled keeps the time up to which the audit has found all well, or has reported a gap.
func (d *Datapath) SetSettled(until time.Duration) error {
	err := d.settled.Put(uint32(0), &until)
	if err != nil {
		return fmt.Errorf("note the time of the audit: %w", err)
	}
	return nil
}

// TakeLapse is Claim.TakeLapse, for the subscribers' links on which no flows are counted.
func (c *Credit) TakeLapse() (since time.Duration, lapsed bool) { return c.claim.TakeLapse() }
