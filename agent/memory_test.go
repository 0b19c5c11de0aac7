package agent

import (
	"runtime"
	"testing"

	"tallygate/agent/config"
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
	rig.Check(t, (&assembly{Agent: new(Agent), Config: &config.Config{Subscribers: &config.Subscribers{}}}).spareMemory())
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
