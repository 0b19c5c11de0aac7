package radius

import (
	"container/list"
	"time"

	"tallygate/agent/agenda"
)

// The limits of RFC 5080 section 2.2.1 that are not configurable.
const (
	maxTransmissions = 5                // MRC
	maxWait          = 16 * time.Second // MRT
)

// call is a request on its way. It either waits in its server's queue or holds an identifier on a link.
type call struct {
	Request
	deadline time.Time
	server   *server
	queued   *list.Element

	link          *link
	wire          []byte
	firstSent     time.Time
	lastSent      time.Time
	transmissions int
	wait          time.Duration

	due time.Time
	agenda.Place
}

// DueBefore implements agenda.Item.
func (c *call) DueBefore(other *call) bool { return c.due.Before(other.due) }

// backOff returns the next wait for an answer. The jitter is between -0.1 and 0.1.
func backOff(previous, initial time.Duration, jitter float64) time.Duration {
	if previous == 0 {
		return time.Duration(float64(initial) * (1 + jitter))
	}
	limit := max(maxWait, initial)
	if next := time.Duration(float64(previous) * (2 + jitter)); next <= limit {
		return next
	}
	return time.Duration(float64(limit) * (1 + jitter))
}

// setTimer makes a call due at a time, or at its deadline if that is sooner.
func (m *machine) setTimer(c *call, due time.Time) {
	if c.due = due; c.deadline.Before(due) {
		c.due = c.deadline
	}
	m.timers.Set(c)
}
