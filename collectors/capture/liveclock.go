package capture

import (
	"time"

	"tallygate/platform/clock"
)

// reorderLimit is how much earlier than the packet before it a live packet can have been stamped.
const reorderLimit = int64(time.Second)

// liveClock puts packets on the monotonic clock, so that a step of the wall clock neither
// expires flows nor keeps them. The kernel stamps packets with the wall clock.
type liveClock struct {
	// now is the monotonic time, and epoch is the Unix time of its zero. All are in nanoseconds.
	now, epoch int64
	// reached is a time that the ring has been read up to.
	reached int64
}

// origin is the zero of the monotonic time. It is in the past, since a time of 0 means none.
var origin = time.Now().Add(-time.Hour)

func monotonic(t time.Time) int64 { return int64(t.Sub(origin)) }

func (c *liveClock) read() {
	now := time.Now()
	c.set(monotonic(now), now.UnixNano())
}

func (c *liveClock) set(now, wall int64) { c.now, c.epoch = now, wall-now }

// place converts a packet's stamp. One from before a step lands between its neighbours and now.
func (c *liveClock) place(stamp int64) int64 {
	at := min(max(stamp-c.epoch, c.reached-reorderLimit), c.now)
	c.reached = max(c.reached, at)
	return at
}

func (c *liveClock) unixMilli(at int64) int64 { return (c.epoch + at) / int64(time.Millisecond) }

// stampOf turns a monotonic time into one that can be stored.
func stampOf(at int64) clock.Stamp { return clock.Now().Add(time.Duration(at - monotonic(time.Now()))) }
