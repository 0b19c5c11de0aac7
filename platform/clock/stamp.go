package clock

import (
	"hash/fnv"
	"sync"
	"time"

	"tallygate/platform/host"
)

// longestAbsence is the most that a gateway is believed to have been switched off.
// A greater difference is a clock that started in 1970 or 2000, and was set.
const longestAbsence = 5 * 365 * 24 * time.Hour

// Boot tells one boot from another. 0 is unknown.
type Boot uint64

// ThisBoot is the running kernel's.
var ThisBoot = sync.OnceValue(func() Boot {
	id, err := host.BootID()
	if err != nil {
		return 0
	}
	sum := fnv.New64a()
	sum.Write([]byte(id))
	return Boot(sum.Sum64())
})

// Stamp is a moment that may be stored, for another process to tell how long ago it was.
// One that an earlier release stored has only Wall.
type Stamp struct {
	// Wall is in Unix milliseconds.
	Wall   int64
	Boot   Boot
	Uptime time.Duration
}

// A process counts the uptime on with Go's monotonic clock, so that a simulated clock moves stamps too.
var origin, uptimeAtOrigin = time.Now(), Uptime()

// Now stamps this moment.
func Now() Stamp {
	now := time.Now()
	return Stamp{Wall: now.UnixMilli(), Boot: ThisBoot(), Uptime: uptimeAtOrigin + now.Sub(origin)}
}

// Add returns the moment that is d later.
func (s Stamp) Add(d time.Duration) Stamp {
	return Stamp{Wall: s.Wall + d.Milliseconds(), Boot: s.Boot, Uptime: s.Uptime + d}
}

// Since returns the time from an earlier stamp to this one. Within one boot it is exact. Across a reboot
// only the wall clock knows, and where that cannot be right, it is the time that has surely passed.
func (s Stamp) Since(earlier Stamp) time.Duration {
	var least time.Duration
	switch {
	case earlier.Boot == 0 || s.Boot == 0:
	case earlier.Boot == s.Boot:
		return max(s.Uptime-earlier.Uptime, 0)
	case earlier.Uptime <= s.Uptime: // perhaps no reboot: some containers get a boot ID of their own at each start
		least = s.Uptime - earlier.Uptime
	default:
		least = max(s.Uptime, 0)
	}
	byWall := time.UnixMilli(s.Wall).Sub(time.UnixMilli(earlier.Wall))
	if byWall > longestAbsence {
		return least
	}
	return max(byWall, least)
}

// Span returns the time from an earlier stamp to this one in Unix milliseconds, as this one's wall clock has them.
// The start is never before 1970, which no record can hold, so length may be more than their difference.
func (s Stamp) Span(earlier Stamp) (start, end int64, length uint64) {
	passed := s.Since(earlier).Milliseconds()
	if !WasSet(time.Duration(s.Wall-earlier.Wall-passed) * time.Millisecond) {
		passed = max(s.Wall-earlier.Wall, 0) // so that the span starts just where the one before it ended
	}
	return max(s.Wall-passed, 0), s.Wall, uint64(passed)
}

// WasSet reports whether the wall clock has moved against the uptime by more than the lag between two readings.
func WasSet(difference time.Duration) bool { return difference.Abs() >= 500*time.Millisecond }

// Redate returns a moment of this process as the wall clock would have shown it, had it been set already.
// It moves by whole seconds, so that two calls agree.
func Redate(moment time.Time) time.Time {
	now := time.Now()
	step := now.Round(0).Sub(moment.Round(0)) - now.Sub(moment)
	return moment.Round(0).Add(step.Round(time.Second))
}
