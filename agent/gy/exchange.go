package gy

import (
	"errors"
	"fmt"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
	"tallygate/platform/stall"
)

const (
	// shortestLinger is for short timeouts, which make no server's pauses shorter.
	shortestLinger = 5 * time.Second
	// callLifetime is beyond all of our own timers. It ends a call that no client has inherited.
	callLifetime = time.Hour
)

// exchange carries out an attempt with real timers and calls. The client's lock guards it.
type exchange struct {
	client  *Client
	request *subscriber.Request
	server  server
	attempt attempt

	timer *stall.Timer
	call  *diameter.Call // nil while parked or departing
	// peer is where the request went last, and avoid where it got no answer in time.
	peer, avoid string
	// expiry is why the time ran out, once the ledger has been told.
	expiry string
	over   bool
}

func (e *exchange) startTx() {
	if e.timer == nil {
		e.timer = stall.AfterFunc(e.client.Tx, e.client.locked(e.expired))
	}
}

// transmit hands the request to the node, or parks it.
func (e *exchange) transmit() {
	c := e.client
	switch {
	case c.closed, c.drained != nil: // the next client sends it
		c.landed(e)
	case c.starting != nil:
		e.awaitPath()
	case c.ordering[e.request.ID] > 0:
		e.park()
	case e.attempt.once:
		e.startTx()
		e.depart()
	default:
		e.startTx()
		e.send()
	}
}

func (e *exchange) park() {
	e.client.parked[e] = struct{}{}
	e.client.landed(e)
}

// awaitPath parks the request until a peer opens.
func (e *exchange) awaitPath() {
	e.park()
	waiting := e.client.RequestTimeout
	if e.attempt.afterService { // which may be tried for days, with nobody waiting
		waiting = 0
	}
	e.client.node.Prompt(application, waiting)
}

// depart has the ledger store that the request may have left, and sends it then.
func (e *exchange) depart() {
	c := e.client
	if !c.node.HasPath(e.compose()) {
		e.awaitPath()
		return
	}
	c.underWay[e] = struct{}{}
	e.request.Depart(e.attempt.retransmits(), func(next *subscriber.Request) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if !c.closed && !e.over {
			e.request = next
			e.attempt.renewed()
			e.send()
		}
	})
}

func (e *exchange) compose() diameter.Request {
	c := e.client
	content := ccr{format: &c.format, Request: e.request, server: e.server, gateway: c.gateway}
	message := c.node.NewRequest(application, commandCreditControl, content.avps()...)
	message.EndToEnd = uint32(e.request.Tag)
	return diameter.Request{
		Message: message, Retransmission: e.attempt.retransmits(), Peer: e.server.peer, Avoid: e.avoid, MayMove: e.attempt.mayMove,
		Once: e.attempt.once, OutlivesHandover: e.isBequeathed(), Timeout: callLifetime + 4*c.RequestTimeout,
	}
}

func (e *exchange) send() {
	c := e.client
	var call *diameter.Call
	request := e.compose()
	request.Sent = func(peer string) {
		c.mu.Lock()
		defer c.mu.Unlock()
		e.peer = peer
		e.attempt.left()
	}
	request.Done = func(outcome diameter.Outcome) {
		c.mu.Lock()
		defer c.mu.Unlock()
		e.returned(call, outcome)
	}
	call = c.node.Send(request)
	e.call, c.underWay[e] = call, struct{}{}
}

// returned takes the outcome of a call, unless that was withdrawn meanwhile.
func (e *exchange) returned(call *diameter.Call, outcome diameter.Outcome) {
	switch {
	case e.call != call:
	case e.client.closed:
		e.client.Succession.settle(e.key(), outcome)
	default:
		e.call = nil
		e.ended(outcome)
	}
}

func (e *exchange) ended(outcome diameter.Outcome) {
	c := e.client
	pathless := errors.Is(outcome.Err, diameter.ErrNoPath) || errors.Is(outcome.Err, diameter.ErrPathFailed)
	switch {
	case outcome.Answer != nil:
		answer := cca{Options: &c.Options, request: e.request, attempt: &e.attempt, outcome: outcome}
		e.conclude(answer.read())
	case errors.Is(outcome.Err, diameter.ErrClosed): // the next process sends it again
		e.finish()
	case !pathless:
		e.conclude(conclusion{failure: new(e.attempt.silence(outcome.Err.Error()))})
	case e.attempt.lingering:
		e.attempt.lostPeer()
		e.conclude(conclusion{failure: new(e.attempt.silence(e.expiry))})
	case e.attempt.once: // for which the node has tried no other peer
		e.transmit()
	default:
		e.awaitPath() // a peer may be back before the timer ends
	}
}

func (e *exchange) expired() {
	switch {
	case e.over:
	case e.attempt.lingering:
		e.lingered()
	default:
		e.timedOut()
	}
}

// timedOut handles the end of Tx, or of the request timeout.
func (e *exchange) timedOut() {
	c := e.client
	waited := c.RequestTimeout
	if !e.attempt.overdue {
		waited = c.Tx
		c.counts.TxExpired++
	}
	why := fmt.Sprintf("the OCS did not answer within %v", waited)
	if e.call == nil {
		why = fmt.Sprintf("no Diameter peer that leads to the OCS was in service within %v", waited)
	}
	_, hasBackup := e.paths()
	switch e.attempt.expired(hasBackup) {
	case giveUp:
		e.linger(why)
		return
	case tryBackup:
		e.moveToBackup()
	case keepWaiting:
	}
	e.request.Overdue(why)
	e.timer.Reset(c.RequestTimeout - c.Tx)
}

// linger lets the failure handling take effect, and goes on waiting if the answer can still come.
// A repeat could then make the server debit twice.
func (e *exchange) linger(why string) {
	if e.call == nil || !e.call.Probe() {
		e.giveUp(why)
		return
	}
	failure := e.attempt.silence(why)
	e.noteFailure(&failure)
	e.attempt.lingering, e.expiry = true, why
	e.request.Expire(failure)
	e.timer.Reset(max(e.client.RequestTimeout, shortestLinger))
}

func (e *exchange) lingered() {
	_, hasBackup := e.paths()
	switch e.attempt.lingered(e.call.Passed(), hasBackup) {
	case giveUp:
		e.giveUp(e.expiry)
		return
	case tryBackup:
		e.moveToBackup()
	case keepWaiting:
	}
	e.timer.Reset(max(e.client.RequestTimeout, shortestLinger))
}

func (e *exchange) moveToBackup() {
	e.withdraw()
	e.avoid = e.peer
	e.transmit()
}

func (e *exchange) giveUp(why string) {
	stillOpen, _ := e.paths()
	e.withdraw()
	if !stillOpen {
		e.attempt.lostPeer()
	}
	e.conclude(conclusion{failure: new(e.attempt.silence(why))})
}

// paths says whether the peer that has the request is open, and whether another is.
func (e *exchange) paths() (own, other bool) {
	if e.call == nil {
		return false, false
	}
	for _, p := range e.client.peers() {
		if p.State == diameter.StateOpen {
			own, other = own || p.Name == e.peer, other || p.Name != e.peer
		}
	}
	return own, other
}

// withdraw takes the request back from the node. Word that it left may still be on its way.
func (e *exchange) withdraw() {
	if e.call == nil {
		return
	}
	peer := e.call.Cancel()
	e.client.Succession.forget(e.key())
	if peer != "" {
		e.peer = peer
		e.attempt.left()
	}
	e.call = nil
}

func (e *exchange) finish() {
	e.over = true
	e.timer.Stop()
	delete(e.client.parked, e)
	e.client.landed(e)
	e.client.counts.Pending--
}

// noteFailure counts and logs the first failure of an exchange.
func (e *exchange) noteFailure(failure *subscriber.Failure) {
	if e.expiry == "" {
		e.client.counts.Failures++
		e.client.log.Warn("a credit-control request failed", "session", e.request.ID, "subscriber", e.request.Subscriber.ID, "reason", failure.Reason)
	}
}

func (e *exchange) conclude(end conclusion) {
	c, r := e.client, e.request
	e.finish()
	c.counts.end(&end)
	if end.flaw != nil {
		c.log.Warn("a credit-control answer is malformed", "session", r.ID, "error", end.flaw)
	}
	if end.failure != nil {
		e.noteFailure(end.failure)
		r.Fail(*end.failure)
		return
	}
	if c.overtaking.mustRepeat(r, end.result, time.Now()) {
		r.Fail(subscriber.Failure{Delivery: subscriber.Rejected, Reason: "the CCR-I may still be on its way"})
		return
	}
	used := r.Used()
	if r.Kind == subscriber.Final && !end.result.IsSuccess() && used != (subscriber.Usage{}) {
		c.counts.FinalRejected++
		c.moneyLog.Warn("the OCS rejected a final report; bill it from the usage records, unless the OCS has debited it",
			"session", r.ID, "subscriber", r.Subscriber.ID, "octets", used.Octets(), "seconds", used.Seconds,
			"result", resultText(end.result), "repeat", e.attempt.wasRepeated())
	}
	r.Answer(end.answer)
}
