package spool

import (
	"bytes"
	"context"
	"fmt"
)

// Cursor is one consumer's durable place in the queue.
type Cursor struct {
	spool *Spool
	name  string
}

// Cursor returns the cursor of a consumer, or nil if there is none of that name.
func (s *Spool) Cursor(name string) *Cursor {
	if q := s.snapshot(); q.indexOf(name) < 0 {
		return nil
	}
	return &Cursor{s, name}
}

// Load returns what Save last stored: the ID of the first record that the consumer still needs, and
// the consumer's own state. A new cursor stands at the oldest record, with no state.
// The consumer must still be configured.
func (c *Cursor) Load() (position uint64, state []byte) {
	q := c.spool.snapshot()
	saved := q.places[q.indexOf(c.name)]
	return saved.position, bytes.Clone(saved.state)
}

// Save stores the consumer's position and state, and drops from the queue the blocks that every
// consumer has now passed. It waits and fails as Commit does.
func (c *Cursor) Save(position uint64, state []byte) error {
	return c.spool.submit(&request{cursor: c, place: place{position: position, state: bytes.Clone(state)}})
}

// Await returns once the saved position leaves no record before this one, or the consumer is no longer configured.
// It fails if ctx ends first, or if stopped is closed, which says that the consumer will save no more.
func (c *Cursor) Await(ctx context.Context, position uint64, stopped <-chan struct{}) error {
	for over := false; ; {
		c.spool.mu.Lock()
		q, committed := c.spool.durable, c.spool.committed
		c.spool.mu.Unlock()
		index := q.indexOf(c.name)
		if index < 0 || q.boundaries.Count(q.places[index].position, position) == 0 {
			return nil
		}
		if over {
			return fmt.Errorf("%s has stopped with records undelivered", c.name)
		}
		select {
		case <-committed:
		case <-stopped:
			over = true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
