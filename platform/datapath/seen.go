package datapath

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
)

// SeenCount is struct seen in bpf/seen.h. Drivers differ in whether they count an offloaded buffer
// once, or once for each of its segments.
type SeenCount struct {
	Buffers, Segments uint64
}

// SeenFrames is the frames of every kind that the programs were shown on a link, whatever became of them.
// One that an ifb hands back counts once. The totals only grow while the link has a role, also across restarts. Nothing is billed from them.
type SeenFrames struct {
	Ingress, Egress SeenCount
	// Ignored is the buffers of Ingress that were for other hosts. Only a mirror port meters them.
	Ignored uint64
}

// Seen reads the totals of the link with this index. The error is ebpf.ErrKeyNotExist if it has no role.
func (d *Datapath) Seen(index int) (SeenFrames, error) {
	var perCPU []SeenFrames
	err := d.objects.seen.Lookup(uint32(index), &perCPU)
	if err != nil {
		return SeenFrames{}, fmt.Errorf("read what the datapath saw on interface %d: %w", index, err)
	}
	var total SeenFrames
	for _, part := range perCPU {
		total.Ingress.Buffers += part.Ingress.Buffers
		total.Ingress.Segments += part.Ingress.Segments
		total.Egress.Buffers += part.Egress.Buffers
		total.Egress.Segments += part.Egress.Segments
		total.Ignored += part.Ignored
	}
	return total, nil
}

// startSeen gives a link its totals, unless an earlier process has.
func (d *Datapath) startSeen(index int) error {
	err := d.objects.seen.Update(uint32(index), make([]SeenFrames, ebpf.MustPossibleCPU()), ebpf.UpdateNoExist)
	if err != nil && !errors.Is(err, ebpf.ErrKeyExist) {
		return fmt.Errorf("make its counters: %w", err)
	}
	return nil
}

func (d *Datapath) endSeen(index int) error {
	return unlessAbsent(d.objects.seen.Delete(uint32(index)))
}
