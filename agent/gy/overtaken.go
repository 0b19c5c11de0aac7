package gy

import (
	"maps"
	"sync"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

const (
	// transitTime is how long Linux may go on retransmitting for a connection that we have left.
	transitTime = 2 * time.Minute
	// maxOvertaking leaves most of the outbox's window to final reports that carry usage.
	maxOvertaking = 256
	// placeLifetime frees the place of a CCR-T that the outbox has given up, of which no word comes.
	placeLifetime = time.Hour
)

// overtaking follows the CCR-Ts that may have arrived ahead of their unanswered CCR-I, which is
// held up on another connection. The OCS does not know such a session yet, and would keep it open.
type overtaking struct {
	// connections counts those that have opened. On a single one, requests keep their order.
	connections int
	// began is when the counting did. An older session has also had connections that were not counted.
	began time.Time
	*repeats
}

// repeats has when each such CCR-T was first disowned. The zero value is ready.
type repeats struct {
	mu    sync.Mutex
	since map[string]time.Time
}

// mustRepeat says whether a request must be sent again in spite of its result.
func (o *overtaking) mustRepeat(r *subscriber.Request, result diameter.Result, now time.Time) bool {
	if r.Kind != subscriber.Final || len(r.State) > 0 { // a session has a state once its server has spoken
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	since, known := o.since[r.ID]
	switch {
	case result != diameter.UnknownSessionID, known && now.Sub(since) >= transitTime:
		delete(o.since, r.ID)
		return false
	case known:
		return true
	case o.connections < 2 && !r.Resent && !r.Started.Before(o.began), !o.makeRoom(now):
		return false
	}
	if o.since == nil {
		o.since = make(map[string]time.Time)
	}
	o.since[r.ID] = now
	return true
}

// makeRoom reports whether a place is free. The caller has the lock.
func (r *repeats) makeRoom(now time.Time) bool {
	if len(r.since) >= maxOvertaking {
		maps.DeleteFunc(r.since, func(_ string, since time.Time) bool { return now.Sub(since) >= placeLifetime })
	}
	return len(r.since) < maxOvertaking
}
