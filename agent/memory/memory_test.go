package memory

import (
	"runtime"
	"testing"

	"tallygate/lab/rig"
)

func TestTheUsualPaceEndsAtALargeHeap(t *testing.T) {
	var p pacer
	p.subscribers.Store(true)
	for live, want := range map[uint64]int{50: 100, 80: 100, 100: 60, 150: 16, 1000: leastGarbagePercent} {
		if got := p.garbagePercent(live<<20, false); got != want {
			t.Errorf("%d MiB live get %d%% of garbage, want %d%%", live, got, want)
		}
	}
}

func TestGarbageIsBoundedByTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	Pace(true)
	settlesAt := func(percent uint64) func() bool {
		return func() bool {
			runtime.GC()
			return heapMetric("/gc/gogc:percent") == percent
		}
	}
	large := make([]byte, 10*garbageRoom)
	rig.Eventually(t, "a large heap gets little room", settlesAt(leastGarbagePercent))
	runtime.KeepAlive(large)
	rig.Eventually(t, "a small heap at work gets Go's default", settlesAt(usualGarbagePercent))
	rig.Eventually(t, "an idle agent gives back its surplus, and keeps little garbage", func() bool {
		return heapMetric("/gc/gogc:percent") == idleGarbagePercent && heapMetric("/memory/classes/heap/free:bytes") < smallHeap
	})
}

func TestFrugalityOutlastsCollections(t *testing.T) {
	t.Setenv("GOGC", "")
	p := processPacer()
	end := Frugally()
	if p.adjust(false); heapMetric("/gc/gogc:percent") != frugalGarbagePercent {
		t.Errorf("the pace after a collection is %d%%", heapMetric("/gc/gogc:percent"))
	}
	end()
	rig.Eventually(t, "the usual pace is back", func() bool {
		runtime.GC()
		return heapMetric("/gc/gogc:percent") == usualGarbagePercent
	})
}
