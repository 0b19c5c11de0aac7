package agent

import (
	"runtime"
	"testing"

	"tallygate/agent/config"
	"tallygate/lab/rig"
)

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
