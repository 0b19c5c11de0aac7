package diameter

import (
	"cmp"
	"container/list"
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"tallygate/platform/stall"
)

// Bounds for each peer, beside Options.MaxOutstanding.
const (
	maxOutstandingSize = 8 << 20
	maxWaiting         = 1 << 17
)

// Call is a request under way.
type Call struct {
	node      *Node
	request   Request
	cancelled atomic.Bool

	// The node's lock guards the rest.
	route
	timer    *stall.Timer
	at       *peer         // where it is outstanding or waiting; nil once it has ended
	place    *list.Element // while waiting
	hopByHop uint32
	size     int
	lastPeer string
	// probed says that the caller is waiting for a late answer from this peer.
	probed bool
	// heardBefore is how many messages its peer had sent at the time of Probe, or else when the request left.
	heardBefore uint64
}

// Send starts a call, and never blocks. It does not wait for a peer to open: see WaitReady.
func (n *Node) Send(request Request) *Call {
	c := &Call{node: n, request: request, route: newRoute(&request), size: request.Message.size()}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch p := c.choose(n.peers, n.redirects.lookUp(c.message, time.Now())); {
	case n.life.Err() != nil || n.generation != n.latest:
		n.finish(c, nil, ErrClosed)
	case c.size > MaxMessageSize:
		n.finish(c, nil, ErrTooLarge)
	case p == nil:
		n.prompt(c.message.Application, 0)
		n.finish(c, nil, ErrNoPath)
	default:
		c.timer = stall.AfterFunc(cmp.Or(request.Timeout, defaultRequestTimeout), c.expire)
		n.assign(c, p)
	}
	return c
}

// HasPath reports whether Send would find a peer for the request now.
func (n *Node) HasPath(request Request) bool {
	way := newRoute(&request)
	n.mu.Lock()
	defer n.mu.Unlock()
	return way.choose(n.peers, nil) != nil
}

// Probe reports whether a peer has the request, and can still answer it. It sends that peer a
// watchdog request, whose answer shows Passed that the peer has read this far. The request then stays
// with the peer for as long as the connection does.
func (c *Call) Probe() (outstanding bool) {
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	if c.at == nil || c.place != nil {
		return false
	}
	c.probed, c.heardBefore = true, c.at.heard
	c.node.act(c.at, c.at.probe(time.Now()))
	return true
}

// Passed reports whether the peer that has the request has answered a later one, and has sent anything
// since Probe. Any other may only be slow or stalled, and the watchdog decides about it.
func (c *Call) Passed() bool {
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	return c.at == nil || c.place != nil || c.at.heard > c.heardBefore && isLater(c.at.furthest, c.hopByHop)
}

// isLater compares two of our Hop-by-Hop IDs, which wrap around.
func isLater(id, than uint32) bool { return int32(id-than) > 0 }

// Exchange sends a request and waits for its outcome, in place of Done. It must not be called
// from the application's own Done or Handle.
func (n *Node) Exchange(ctx context.Context, request Request) Outcome {
	done := make(chan Outcome, 1)
	request.Done = func(outcome Outcome) { done <- outcome }
	call := n.Send(request)
	select {
	case outcome := <-done:
		return outcome
	case <-ctx.Done():
		return Outcome{Peer: call.Cancel(), Err: ctx.Err()}
	}
}

// Cancel forgets the call, and returns where the request went last, if it left at all.
// Done is not called, unless it has begun already.
func (c *Call) Cancel() (peer string) {
	c.cancelled.Store(true)
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	if c.at != nil {
		c.timer.Stop()
		c.node.withdraw(c)
	}
	return c.lastPeer
}

func (c *Call) expire() {
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	if c.at != nil {
		c.at.counters.Timeouts++
		c.node.withdraw(c)
		c.node.finish(c, nil, ErrTimeout)
	}
}

// tell calls one of the caller's functions, unless the call is cancelled by then.
func (c *Call) tell(work func()) {
	c.node.mailbox(c.message.Application).post(func() {
		if !c.cancelled.Load() {
			work()
		}
	})
}

func (n *Node) finish(c *Call, answer *Message, err error) {
	if c.timer != nil {
		c.timer.Stop()
	}
	outcome := Outcome{Answer: answer, Peer: c.lastPeer, Err: err}
	c.tell(func() { c.request.Done(outcome) })
}

func (n *Node) assign(c *Call, p *peer) {
	if p.waiting.Len() >= maxWaiting {
		n.finish(c, nil, ErrBusy)
		return
	}
	c.at, c.place = p, p.waiting.PushBack(c)
	n.sendWaiting(p)
}

func (n *Node) sendWaiting(p *peer) {
	for p.waiting.Len() > 0 && p.inService() && len(p.outstanding) < n.options.MaxOutstanding && p.outstandingSize < maxOutstandingSize {
		n.transmit(p.waiting.Remove(p.waiting.Front()).(*Call), p)
	}
}

func (n *Node) transmit(c *Call, p *peer) {
	n.hopByHop++
	c.place, c.hopByHop, c.lastPeer = nil, n.hopByHop, p.name
	c.probed, c.heardBefore = false, p.heard
	if len(p.outstanding) == 0 {
		p.furthest = c.hopByHop
	}
	p.outstanding[c.hopByHop] = c
	p.outstandingSize += c.size
	m := c.leave(p)
	m.HopByHop = c.hopByHop
	p.conn.send(&m)
	p.counters.RequestsSent++
	if m.Is(FlagRetransmitted) {
		p.counters.Retransmissions++
	}
	if c.request.Sent != nil {
		c.tell(func() { c.request.Sent(p.name) })
	}
}

// withdraw takes a call from its peer, and lets the next one go.
func (n *Node) withdraw(c *Call) {
	p := c.at
	if c.place != nil {
		p.waiting.Remove(c.place)
	} else {
		delete(p.outstanding, c.hopByHop)
		p.outstandingSize -= c.size
	}
	c.at, c.place = nil, nil
	n.sendWaiting(p)
}

// outstandingCalls returns those that the peer has been sent, oldest first.
func (p *peer) outstandingCalls() []*Call {
	return slices.SortedFunc(maps.Values(p.outstanding), func(a, b *Call) int { return int(int32(a.hopByHop - b.hopByHop)) })
}

func (p *peer) waitingCalls() (calls []*Call) {
	for place := p.waiting.Front(); place != nil; place = place.Next() {
		calls = append(calls, place.Value.(*Call))
	}
	return calls
}

// failOver moves a peer's calls elsewhere, oldest first. Those with nowhere to go stay for as
// long as there is a connection. So do those that a peer has and may answer before it closes.
func (n *Node) failOver(p *peer) {
	calls := p.waitingCalls()
	if p.state != StateClosing {
		calls = append(p.outstandingCalls(), calls...)
	}
	for _, c := range calls {
		next := c.choose(n.peers, nil)
		if c.request.Once && c.place == nil {
			next = nil
		}
		if p.conn != nil && (next == nil || c.probed && c.place == nil) {
			continue
		}
		c.failedAt(p, c.place == nil)
		n.withdraw(c)
		switch {
		case next != nil:
			p.counters.Failovers++
			n.assign(c, next)
		case p.stopped:
			n.finish(c, nil, ErrClosed)
		case c.lastPeer == "":
			n.finish(c, nil, ErrNoPath)
		default:
			n.finish(c, nil, ErrPathFailed)
		}
	}
}

func (n *Node) receiveAnswer(p *peer, answer *Message, fault error) {
	c := p.outstanding[answer.HopByHop]
	if c == nil || c.message.EndToEnd != answer.EndToEnd || c.message.Command != answer.Command {
		p.counters.UnmatchedAnswers++
		n.noisy.Info("ignored a Diameter answer that is late, repeated or to no request", "peer", p.name, "command", answer.Command)
		return
	}
	p.counters.AnswersReceived++
	n.withdraw(c)
	if result, err := answer.Result(); fault == nil && err == nil && result.IsProtocolError() {
		p.counters.ProtocolErrors++
		if next := n.reroute(c, p, answer, result); next != nil {
			n.assign(c, next)
			return
		}
	}
	n.finish(c, answer, fault)
}

// reroute returns the peer to try after an error answer, if there is one.
func (n *Node) reroute(c *Call, from *peer, answer *Message, result Result) *peer {
	switch result {
	case RedirectIndication:
		next := c.follow(n.peers, from, answer)
		if next != nil {
			from.counters.Redirects++
			n.redirects.store(c.request.Message, answer, next, time.Now())
		}
		return next
	case UnableToDeliver, TooBusy, LoopDetected:
		if result == UnableToDeliver && c.request.Once { // a relay says so too when it loses a server that has the request
			return nil
		}
		c.refusedAt(from)
		next := c.choose(n.peers, nil)
		if next != nil {
			from.counters.Failovers++
		}
		return next
	default:
		return nil
	}
}
