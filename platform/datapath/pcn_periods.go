package datapath

import (
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// pcnBanks is PCN_BANKS in bpf/pcn_marks.h.
const pcnBanks = 8

// clockStep is the least change of the wall clock for which periods are aligned anew.
const clockStep = 20 * time.Millisecond

// bank is one aggregate's counts in pcn_octets, in the order of the ECN field's values.
type bank struct{ sent, threshold, unmarked, excess uint64 }

// PCNMarked is octets, or octets a second, by mark.
type PCNMarked struct{ Unmarked, Threshold, Excess uint64 }

// periods is the kernel's counts, mapped into memory, and how far they have been taken.
type periods struct {
	mapping  []byte
	counts   [][pcnBanks]bank
	taken    [pcnBanks][]bank
	bootTime time.Duration // since the Unix epoch
	first    int64

	sightings *batch[sightingKey, time.Duration]
}

func (p *PCN) mapOctets() (err error) {
	aggregates := max(len(p.settings.Egress.Aggregates), len(p.settings.Ingress.Aggregates))
	if aggregates == 0 || aggregates > MaxPCNAggregates {
		return nil
	}
	page := os.Getpagesize()
	size := (aggregates*int(unsafe.Sizeof(p.counts[0])) + page - 1) / page * page
	if p.mapping, err = unix.Mmap(p.maps["pcn_octets"].FD(), 0, size, unix.PROT_READ, unix.MAP_SHARED); err != nil {
		return fmt.Errorf("map the counts into memory: %w", err)
	}
	p.counts = unsafe.Slice((*[pcnBanks]bank)(unsafe.Pointer(&p.mapping[0])), aggregates)
	for i := range p.taken {
		p.taken[i] = make([]bank, aggregates)
	}
	return nil
}

func (p *PCN) close() error {
	mapping := p.mapping
	if p.mapping, p.counts = nil, nil; mapping == nil {
		return nil
	}
	return unix.Munmap(mapping)
}

// readBootTime returns the Unix time at which Now was 0, and by how much that may be out.
func readBootTime() (at, doubt time.Duration) {
	before := Now()
	wall := time.Now().UnixNano()
	return time.Duration(wall) - before, Now() - before
}

// Restart aligns the periods with the wall clock, and forgets all that was not taken.
func (p *PCN) Restart() error {
	var doubt time.Duration
	for range 10 {
		if p.bootTime, doubt = readBootTime(); doubt < 100*time.Microsecond {
			break
		}
	}
	entry := p.settings.entry()
	entry.BootTime = p.bootTime
	if err := p.maps["pcn_settings"].Put(uint32(0), &entry); err != nil {
		return fmt.Errorf("set the PCN options: %w", err)
	}
	p.first = p.current()
	for b := range pcnBanks {
		for i := range p.counts {
			p.taken[b][i] = p.counts[i][b].load()
		}
	}
	return nil
}

func (p *PCN) current() int64 { return int64((p.bootTime + Now()) / p.settings.Period) }

// FirstPeriod is the number, since the Unix epoch, of the period in which counting last started.
func (p *PCN) FirstPeriod() int64 { return p.first }

// ClockWasSet reports that the kernel's periods no longer agree with the wall clock.
func (p *PCN) ClockWasSet() bool {
	at, doubt := readBootTime()
	return (at - p.bootTime).Abs() > clockStep+doubt
}

func (b *bank) load() bank {
	return bank{atomic.LoadUint64(&b.sent), atomic.LoadUint64(&b.threshold), atomic.LoadUint64(&b.unmarked), atomic.LoadUint64(&b.excess)}
}

// Take reads a period that has ended, with no system call, for each egress and ingress aggregate.
// Each period is taken once and in order. If the clock was set, or the kernel has begun to reuse
// the period's counters, it reports false, and Restart must follow.
func (p *PCN) Take(period int64, received []PCNMarked, sent []uint64) bool {
	b := period % pcnBanks
	for i := range p.counts {
		now, before := p.counts[i][b].load(), &p.taken[b][i]
		if i < len(received) {
			received[i] = PCNMarked{now.unmarked - before.unmarked, now.threshold - before.threshold, now.excess - before.excess}
		}
		if i < len(sent) {
			sent[i] = now.sent - before.sent
		}
		*before = now
	}
	return p.current() < period+pcnBanks && !p.ClockWasSet()
}

// PCNSighting says when in a period a flow was last excess-marked.
type PCNSighting struct {
	Flow      PCNFlow
	Aggregate int
	Period    int64
	Time      time.Duration
}

// sightingKey is struct sighting in bpf/pcn_egress.h.
type sightingKey struct {
	Flow              pcnFlowKey
	Aggregate, Period uint64
}

// TakeMarkedFlows visits and removes the sightings so far.
func (p *PCN) TakeMarkedFlows(visit func(PCNSighting)) error {
	if p.sightings == nil {
		p.sightings = newBatch[sightingKey, time.Duration](readBatch)
	}
	err := p.sightings.each(p.maps["pcn_sightings"].BatchLookupAndDelete, func(key *sightingKey, at *time.Duration) {
		visit(PCNSighting{key.Flow.flow(), int(key.Aggregate), int64(key.Period), *at})
	})
	if err != nil {
		return fmt.Errorf("read the excess-marked flows: %w", err)
	}
	return nil
}
