package stall

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// A fake clock cannot stand still, so a stall is a wake with a later time than was due.
func TestATimeoutWaitsForAsLongAsItWasLate(t *testing.T) {
	const tx = 10 * time.Second
	for name, c := range map[string]struct{ late, more time.Duration }{
		"on time":                      {0, readingTime},
		"a stall ends at the timeout":  {readingTime, 2 * readingTime},
		"a stall ends after it":        {3 * time.Second, 3*time.Second + readingTime},
		"a stall longer than it lasts": {time.Hour, tx + readingTime},
	} {
		synctest.Test(t, func(t *testing.T) {
			expired := make(chan time.Time, 1)
			timer := AfterFunc(tx, func() { expired <- time.Now() })
			woken := time.Now()
			if timer.isOver(woken.Add(tx - readingTime + c.late)) {
				t.Fatalf("%s: it expired before anything could be read", name)
			}
			waited := (<-expired).Sub(woken)
			if waited != c.more {
				t.Errorf("%s: it waited %v more, want %v", name, waited, c.more)
			}
		})
	}
}

func TestATimeoutThatIsAlwaysLateStillComes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		timer := AfterFunc(time.Second, func() {})
		defer timer.Stop()
		wakes := 1
		for !timer.isOver(time.Now().Add(time.Hour)) && wakes < 100 {
			wakes++
		}
		if wakes != maxExtensions+1 {
			t.Errorf("it took %d wakes", wakes)
		}
	})
}

func TestStopAndReset(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int32
		timer := AfterFunc(time.Second, func() { calls.Add(1) })
		time.Sleep(time.Second - time.Millisecond)
		timer.Stop()
		time.Sleep(time.Minute)
		timer.Reset(time.Second)
		time.Sleep(time.Second - time.Millisecond)
		early := calls.Load()
		time.Sleep(time.Minute)
		if early != 0 || calls.Load() != 1 {
			t.Errorf("%d calls before it was due, and %d in all", early, calls.Load())
		}
	})
}

func TestOnlyALateLoopCatchesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		CatchUp(time.Time{})
		CatchUp(start)
		CatchUp(start.Add(time.Second))
		CatchUp(start.Add(-time.Minute))
		if time.Since(start) != readingTime {
			t.Errorf("it waited %v", time.Since(start))
		}
	})
}
