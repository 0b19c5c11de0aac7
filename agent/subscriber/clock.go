package subscriber

import "time"

// instant is one moment on the kernel's clock, which all timers use, and on the wall.
type instant struct {
	boot time.Duration
	wall time.Time
}

func (i instant) bootOf(wall time.Time) time.Duration { return max(i.boot+wall.Sub(i.wall), 1) }

// passed is false for the time 0, which means never.
func (s *step) passed(at time.Duration) bool { return at != 0 && at <= s.now.boot }

// longestTime keeps sums of times from overflowing.
const longestTime = 50 * 365 * 24 * time.Hour

// after returns the time that is d from now, or 0, which is never, if d is 0.
func (s *step) after(d time.Duration) time.Duration {
	if d <= 0 {
		return 0
	}
	return s.now.boot + min(d, longestTime)
}

func secondsOf(n uint64) time.Duration {
	return time.Duration(min(n, wholeSeconds(longestTime))) * time.Second
}

func wholeSeconds(d time.Duration) uint64 { return uint64(max(d, 0) / time.Second) }

const (
	firstPause   = time.Second
	longestPause = 30 * time.Second
)

// backOff returns the next of a series of pauses that double.
func backOff(count *uint8) time.Duration {
	pause := min(firstPause<<*count, longestPause)
	if pause < longestPause {
		*count++
	}
	return pause
}

// earliest is the first of some times, ignoring those that are 0.
type earliest time.Duration

func (e *earliest) of(times ...time.Duration) {
	for _, t := range times {
		if t != 0 && (*e == 0 || t < time.Duration(*e)) {
			*e = earliest(t)
		}
	}
}
