// Package memory paces the garbage collector, unless the operator has set GOGC, and keeps the process within its limit.
package memory

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"
)

// By default Go lets garbage grow as large as the live heap, and the heap to smallHeap at least.
// That doubles the cost of a subscriber, and trebles the heap of an idle agent.
const (
	usualGarbagePercent = 100
	// With subscribers the usual pace ends where the heap would pass largeHeap, which is what 100,000 of
	// them need. Then we allow garbageRoom, or leastGarbagePercent of the live heap if that is more.
	largeHeap           = 160 << 20
	garbageRoom         = 24 << 20
	leastGarbagePercent = 12
	// A small heap gets idleGarbagePercent between bursts of work.
	smallHeap          = 4 << 20
	idleGarbagePercent = 25
	// frugalGarbagePercent is the most during work that needs much memory for a moment.
	frugalGarbagePercent = 25

	// A lull is how long without a collection means that a burst is over. A small heap is cheap to collect too soon.
	lull      = 5 * time.Second
	shortLull = time.Second
)

// processPacer is one for the process, as the garbage collector is.
var processPacer = sync.OnceValue(func() *pacer {
	p := &pacer{}
	p.release = time.AfterFunc(shortLull, p.releaseSurplus)
	p.awaitCollection()
	return p
})

func operatorPaces() bool { return os.Getenv("GOGC") != "" }

// Pace starts the pacing, or changes it, for an agent with or without subscribers.
func Pace(subscribers bool) {
	keepWithinLimit()
	if !operatorPaces() {
		processPacer().subscribers.Store(subscribers)
	}
}

// Frugally keeps garbage down until end is called and the next collection is over.
func Frugally() (end func()) {
	if operatorPaces() {
		return func() {}
	}
	p := processPacer()
	p.frugal.Add(1)
	p.adjust(false)
	return func() { p.frugal.Add(-1) }
}

type pacer struct {
	subscribers atomic.Bool
	frugal      atomic.Int32 // how many callers want it
	release     *time.Timer
	// releasing says that the next collection is our own.
	releasing atomic.Bool
}

// awaitCollection needs no polling: the next collection finds its marker unreachable.
func (p *pacer) awaitCollection() { runtime.AddCleanup(new(*pacer), (*pacer).collected, p) }

func (p *pacer) collected() {
	idle := p.releasing.Swap(false)
	switch live := p.adjust(idle); {
	case idle:
	case live < smallHeap:
		p.release.Reset(shortLull)
	default:
		p.release.Reset(lull)
	}
	p.awaitCollection()
}

func (p *pacer) adjust(idle bool) (live uint64) {
	live = heapMetric("/gc/heap/live:bytes")
	percent := p.garbagePercent(live, idle)
	if p.frugal.Load() > 0 {
		percent = min(percent, frugalGarbagePercent)
	}
	debug.SetGCPercent(percent)
	return live
}

func (p *pacer) garbagePercent(live uint64, idle bool) int {
	switch {
	case idle && live < smallHeap:
		return idleGarbagePercent
	case 2*live > largeHeap && p.subscribers.Load():
		room := max(largeHeap-min(live, largeHeap), garbageRoom)
		return int(max(100*room/live, leastGarbagePercent))
	default:
		return usualGarbagePercent
	}
}

// releaseSurplus gives back what a start or a burst needed, which Go would keep for minutes.
func (p *pacer) releaseSurplus() {
	p.releasing.Store(true)
	debug.FreeOSMemory()
}

func heapMetric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}
