package gy

import (
	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// attempt is the pending state of RFC 8506, section 7, for one request. It has no socket or clock.
type attempt struct {
	kind       subscriber.Kind
	handling   Handling
	mayMove    bool
	newSession bool
	// afterService says that the request holds up no service.
	afterService bool
	// once says that a copy which a server may have is never followed by another.
	once bool

	// resent says that the ledger knows of a copy from an earlier attempt.
	resent bool
	// copies counts those that left and that no error has answered. A server may have acted on them.
	copies  int
	overdue bool
	// lingering says that the time is up, and that the answer can still come. passed says that the peer
	// has since answered something later, and moved that the request has gone to a backup.
	lingering, passed, moved bool
}

func newAttempt(options *Options, request *subscriber.Request, s *server) attempt {
	handling := s.failureHandling(options.Handling)
	if request.Reopens { // which only Continue leads to, and the last session's server may have been the one to say so
		handling = Continue
	}
	return attempt{
		kind: request.Kind, resent: request.Resent, handling: handling, newSession: options.NewSession,
		afterService: request.Kind == subscriber.Final || request.PrecedesFinal, once: request.Once,
		// A session that has no server yet may go to any (section 5.7).
		mayMove: s.peer == "" || s.allowsFailover(options.Failover),
	}
}

// step is what to do when a timer has expired.
type step uint8

const (
	giveUp step = iota
	// keepWaiting starts the allowance, and waits for the rest of the request timeout.
	keepWaiting
	// tryBackup does that too, with the request sent to another peer.
	tryBackup
)

// expired handles the end of Tx, and then that of the request timeout.
func (a *attempt) expired(hasBackup bool) step {
	// The handling does not cut short a wait that holds up no service. So an update follows the same
	// path to a backup as the final request behind it, and is not left behind unbilled.
	if a.overdue || a.handling == Terminate && !a.afterService {
		return giveUp
	}
	a.overdue = true
	// Moving a request that is sent once gives up its usage, which only a subscriber's service is worth.
	if a.mayMove && hasBackup && (!a.once || !a.afterService) {
		a.moved = true
		return tryBackup
	}
	return keepWaiting
}

// lingered handles the end of each wait for a late answer. The request counts as lost only when a
// whole wait has gone by since the peer showed that it had read past it.
func (a *attempt) lingered(peerHasPassed, hasBackup bool) step {
	if a.mayMove && hasBackup && !a.moved && !a.once && a.kind == subscriber.Update {
		a.lingering, a.passed, a.moved, a.overdue = false, false, true, true
		return tryBackup
	}
	if a.passed && peerHasPassed {
		return giveUp
	}
	a.passed = peerHasPassed
	return keepWaiting
}

// left notes that a copy of the request was handed to a peer.
func (a *attempt) left() {
	if a.once { // which the node sends on only after an error that says that it was not acted on
		a.copies = 0
	}
	a.copies++
}

// renewed notes that the ledger has settled any doubt about the earlier copies.
func (a *attempt) renewed() { a.resent, a.copies = false, 0 }

// retransmits says whether the next copy has the T flag.
func (a *attempt) retransmits() bool { return a.resent || a.copies > 0 }

// wasRepeated says whether the server may have had an earlier copy than the one that it answers.
func (a *attempt) wasRepeated() bool { return a.resent || a.copies > 1 }

// lostPeer notes that the server is out of reach. Its silence then says nothing about a repeated
// request, and must not count as the server's ignoring it.
func (a *attempt) lostPeer() {
	if a.resent {
		a.copies = 0
	}
}

// silence is the failure when no answer came, or none that could be read.
func (a *attempt) silence(why string) subscriber.Failure {
	failure := subscriber.Failure{Delivery: subscriber.Unanswered, Handling: subscriber.EndSession, Reason: why}
	if a.copies == 0 {
		failure.Delivery = subscriber.Undelivered
	}
	if a.handling == Continue {
		failure.Handling = subscriber.Retry
		if a.newSession && a.kind == subscriber.Update {
			failure.Handling = subscriber.Reopen
		}
	}
	return failure
}

// protocolError is the failure for a 3xxx answer that no other peer made good.
func (a *attempt) protocolError(result diameter.Result, why string) subscriber.Failure {
	// A relay also says 3002 when it loses a server that has the request already.
	if result != diameter.UnableToDeliver {
		a.copies = max(a.copies-1, 0)
	}
	a.lostPeer()
	return a.silence(why)
}

// failedAnswer is the failure when the server itself gives an error. Asking again would bring the same.
func (a *attempt) failedAnswer(why string) subscriber.Failure {
	failure := subscriber.Failure{Delivery: subscriber.Rejected, Handling: subscriber.EndSession, Reason: why}
	if a.copies > 1 && a.kind == subscriber.Initial { // an earlier copy may have opened the session
		failure.Delivery = subscriber.Unanswered
	}
	if a.handling == Continue {
		failure.Handling = subscriber.Reopen
	}
	return failure
}
