package subscriber

import (
	"log/slog"
	"sync/atomic"

	"tallygate/agent/subscriber/compact"
	"tallygate/agent/subscriber/outbox"
	"tallygate/platform/alarm"
)

// line is the way to one protocol.
type line struct {
	Protocol
	credit string
	// once says that the server would debit a repeated request again.
	once   bool
	outbox *outbox.Outbox
	// follows has the outboxes that an Initial request waits for.
	follows []*outbox.Outbox
	catalog *catalog
	alarms  *alarm.Set
	// log is not throttled: each of its lines is about money.
	log *slog.Logger

	// These belong to the loop.
	queue []queued
	out   int

	sent                         [Final + 1]atomic.Uint64
	answers, failures, abandoned atomic.Uint64
}

// queued is a session whose pending request waits for the round to be stored, or for room in the window.
type queued struct {
	account *account
	session *session
}

// board returns the protocol's own copy of a request.
func (l *line) board(request Request, f *flight) *Request {
	request.flight = f
	request.Once = request.Kind != Initial && (l.once || request.unsent)
	return &request
}

func (l *line) send(request Request, f *flight) {
	f.line = l
	l.sent[request.Kind].Add(1)
	l.Send(l.board(request, f))
}

// ownerOf returns the account that a stored closing reports to.
func (l *line) ownerOf(payload []byte) string {
	var c closing
	if compact.Read(payload, c.code) != nil {
		return ""
	}
	return l.Login(c.final.Subscriber).Account
}

func (l *line) count(o outcome) {
	if o.answer != nil {
		l.answers.Add(1)
	} else {
		l.failures.Add(1)
	}
}

// flush sends as many of the queued requests as the window allows.
func (l *Ledger) flush(line *line) {
	for len(line.queue) > 0 && line.out < Window {
		a, c := line.queue[0].account, line.queue[0].session
		line.queue[0], line.queue = queued{}, line.queue[1:]
		line.out++
		request := *c.pending
		request.Resent = c.doubtful
		line.send(request, l.newFlight(line, a, c))
	}
}

// newFlight brings what becomes of a session's pending request back to the loop.
func (l *Ledger) newFlight(line *line, a *account, c *session) *flight {
	f, landed := new(flight), false
	meanwhile := func(change func(*step)) {
		l.inbox.post(func() {
			if !landed {
				l.step(a, change)
			}
		})
	}
	f.ended = func(o outcome) {
		l.inbox.post(func() {
			line.out--
			landed = true
			l.step(a, func(s *step) { s.conclude(c, o) })
		})
	}
	f.late = func(failure Failure, expired bool) {
		meanwhile(func(s *step) { s.overdue(c, failure, expired) })
	}
	f.depart = func(doubt bool, send func(*Request)) {
		meanwhile(func(s *step) {
			s.depart(c, doubt)
			next := line.board(*c.pending, f)
			l.round.replies = append(l.round.replies, func() { send(next) })
		})
	}
	return f
}

// absent stands in for a protocol that stored sessions need and the configuration has dropped.
// Their reports wait in its outbox.
type absent struct{}

func (absent) Terms(string) Terms   { return Terms{} }
func (absent) Name(*Session) string { return "" }
func (absent) Tag() uint64          { return 0 }

func (absent) Login(*Subscriber) Login { return Login{} }

func (absent) Send(request *Request) {
	request.Fail(Failure{Delivery: Undelivered, Reason: "its credit protocol is no longer configured"})
}
