package subscriber

import (
	"time"

	"tallygate/platform/clock"
)

// instant is one moment on the kernel's clock, which all timers use, and on the wall.
type instant struct {
	boot time.Duration
	wall time.Time
}

func (i instant) bootOf(wall time.Time) time.Duration { return max(i.boot+wall.Sub(i.wall), 1) }

// dateOf returns an earlier moment by the wall clock as it stands now. It keeps the moment's own date unless the clock was set since.
func (i instant) dateOf(earlier instant) time.Time {
	date := i.wall.Round(0).Add(earlier.boot - i.boot)
	if clock.WasSet(date.Sub(earlier.wall)) || earlier.wall.Round(0).After(i.wall) {
		return date
	}
	return earlier.wall
}

func (i instant) stamp(boot clock.Boot) clock.Stamp {
	return clock.Stamp{Wall: i.wall.UnixMilli(), Boot: boot, Uptime: i.boot}
}

// recall returns the time of an instant that an earlier process stored, perhaps before a reboot, as if this one had seen it.
func (l *Ledger) recall(stored instant) time.Time {
	now := l.now()
	return now.wall.Add(-now.stamp(l.host.Boot).Since(stored.stamp(l.storedMarks.boot)))
}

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
