package gy

import (
	"errors"
	"maps"
	"sync"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// drainWait is how long a stop or a reload waits for the answers that are due.
const drainWait = 2 * time.Second

// Succession is what a client leaves to the one that a reload puts in its place. The zero value is ready.
type Succession struct {
	// repeats is kept, so that reloads do not prolong them.
	repeats repeats

	mu       sync.Mutex
	bequests map[requestKey]*bequest
}

type requestKey struct {
	session string
	number  uint32
	tag     uint64
}

// bequest is a request that was out when its client closed. Its heir waits for the answer, and does not repeat it.
type bequest struct {
	// call keeps the closed client and its ledger in memory, so it is dropped as soon as it ends.
	call *diameter.Call
	peer string
	left time.Time
	// One of these is set, by whichever comes first.
	outcome *diameter.Outcome
	heir    func(diameter.Outcome)
}

func (e *exchange) key() requestKey { return requestKey{e.request.ID, e.request.Number, e.request.Tag} }

// isBequeathed is false for a CCR-I that may be repeated. It has no usage, and a subscriber is waiting.
func (e *exchange) isBequeathed() bool {
	return e.request.Kind != subscriber.Initial || e.client.DebitsDuplicates
}

// Drain sends nothing more, waits a little for the answers that are due, and closes the client.
// A request that is still out at a stop must be repeated, or is left in doubt.
func (c *Client) Drain() {
	drained := make(chan struct{})
	c.mu.Lock()
	if len(c.underWay) == 0 {
		close(drained)
	}
	c.drained = drained
	c.mu.Unlock()
	select {
	case <-drained:
	case <-time.After(drainWait):
	}
	c.Close()
}

// landed notes that an exchange waits for nothing from the node.
func (c *Client) landed(e *exchange) {
	_, was := c.underWay[e]
	delete(c.underWay, e)
	if was && len(c.underWay) == 0 && c.drained != nil {
		close(c.drained)
	}
}

// Close silences the client's timers, and leaves the requests that are out to its successor.
func (c *Client) Close() {
	c.locked(func() {
		c.closed = true
		c.Succession.bequeath(c.underWay)
	})()
}

func (s *Succession) bequeath(exchanges map[*exchange]struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.bequests == nil {
		s.bequests = make(map[requestKey]*bequest)
	}
	maps.DeleteFunc(s.bequests, func(_ requestKey, b *bequest) bool { return time.Since(b.left) > callLifetime })
	for e := range exchanges {
		if e.call != nil && e.isBequeathed() {
			s.bequests[e.key()] = &bequest{call: e.call, peer: e.peer, left: time.Now()}
		}
	}
}

// settle passes on the outcome of a closed client's call.
func (s *Succession) settle(key requestKey, outcome diameter.Outcome) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.bequests[key]
	switch {
	case b == nil:
	case b.heir == nil:
		b.call, b.outcome = nil, &outcome
	default:
		delete(s.bequests, key)
		go b.heir(outcome) // which takes its client's lock, and that comes before this one
	}
}

// forget drops the bequest of a call that its heir has withdrawn.
func (s *Succession) forget(key requestKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.bequests, key)
}

// claim returns a request's bequest, if it has one. The heir is told of an outcome that is not in it yet.
func (s *Succession) claim(key requestKey, heir func(*diameter.Call, diameter.Outcome)) (bequest, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.bequests[key]
	if b == nil {
		return bequest{}, false
	}
	b.heir = func(outcome diameter.Outcome) { heir(b.call, outcome) }
	if b.outcome != nil {
		delete(s.bequests, key)
	}
	return *b, true
}

// inherit takes over the call that an earlier client made for the same request, if it is still of use.
func (e *exchange) inherit() bool {
	c := e.client
	if !e.request.Resent || c.closed || c.drained != nil {
		return false
	}
	b, found := c.Succession.claim(e.key(), func(call *diameter.Call, outcome diameter.Outcome) {
		if errors.Is(outcome.Err, diameter.ErrClosed) { // its node has gone, and ours has not
			outcome.Err = diameter.ErrPathFailed
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		e.returned(call, outcome)
	})
	if !found || b.outcome != nil && b.outcome.Answer == nil {
		return false
	}
	e.call, e.peer, c.underWay[e] = b.call, b.peer, struct{}{}
	e.attempt.left()
	e.startTx()
	if b.outcome != nil {
		e.ended(*b.outcome)
	}
	return true
}
