package subscriber

import (
	"bytes"
	"cmp"
	"slices"
	"time"
)

// sessionPhase is where a session is in its life.
type sessionPhase uint8

const (
	opening sessionPhase = iota
	established
	postpaid
	// sealing waits for the kernel to stop counting its quotas.
	sealing
	// closed has no quotas any more, and waits for the outcome of its last request.
	closed
)

// session is the ledger's side of a Session.
type session struct {
	id      string
	serial  uint64
	credit  string
	started time.Time
	state   []byte
	// only is the number, from 1, of its one quota, or 0 if it has them all.
	only int
	// totals says that the server goes by running totals, so that a report supersedes those before it.
	totals bool

	phase sessionPhase
	// answered says that the server accepted it, and void that the server has no session to close.
	answered, void bool
	cause          Cause
	// reopens says that another session takes over when this one is sealed.
	reopens bool
	// outage is why the server is failing, or "".
	outage         string
	pending, final *Request
	number         uint32 // of the next request

	// What follows is not stored.

	// out says that the pending request is with the protocol, and doubtful that a server may have acted on it.
	out, doubtful bool
	// failures counts the retries in a row.
	failures uint8
	wakeAt   time.Duration
}

func (c *session) active() bool { return c.phase == opening || c.phase == established }

func (a *account) quotasOf(c *session) []quota {
	if c.only > 0 {
		return a.quotas[c.only-1 : c.only]
	}
	return a.quotas
}

func (a *account) describe(c *session) Session {
	session := Session{
		ID: c.id, Serial: c.serial, Stay: stayID(a.serial), Subscriber: a.subscriber,
		Started: c.started, CategoryMap: a.scheme.mapName, State: c.state,
	}
	if c.only > 0 {
		session.Category = a.scheme.categories[c.only-1]
	}
	return session
}

// amended returns a session's state after a protocol's change, if there is one.
func amended(state []byte, change func(old []byte) []byte) []byte {
	if change != nil {
		if changed := change(state); len(changed) <= maxState {
			return changed
		}
	}
	return state
}

// share keeps one copy of a state that session after session has, as when all have one server.
func (r *rules) share(state []byte) []byte {
	if !bytes.Equal(state, r.lastState) {
		r.lastState = slices.Clip(bytes.Clone(state))
	}
	return r.lastState
}

// open starts a session, and makes its first request.
func (s *step) open(only int) *session {
	c := &session{serial: s.issuer.serial(), credit: s.scheme.credit, started: s.now.wall, only: only}
	c.totals = s.scheme.terms.Counting != FromReport
	c.id = s.issuer.name(c.credit, new(s.describe(c)))
	s.sessions = append(s.sessions, c)
	quotas := s.quotasOf(c)
	for i := range quotas {
		q := &quotas[i]
		q.pool = nil
		if q.standing != free {
			q.due, q.origin, q.granted = Needed, q.reported, 0
		}
	}
	s.ask(c, Initial)
	return c
}

// newRequest reports every quota of the session that is due.
func (s *step) newRequest(c *session, kind Kind) *Request {
	request := &Request{Session: s.describe(c), Kind: kind, Number: c.number, Tag: s.issuer.tag(c.credit), Time: s.now.wall}
	if kind != Initial {
		request.Subscriber = withoutPassword(request.Subscriber)
	}
	quotas := s.quotasOf(c)
	for i := range quotas {
		if q := &quotas[i]; q.due != 0 {
			request.Reports = append(request.Reports, s.report(q, kind))
		}
	}
	return request
}

func (s *step) ask(c *session, kind Kind) {
	c.pending, c.doubtful, c.wakeAt = s.newRequest(c, kind), false, 0
	c.number++
	s.markUnsent(c)
}

func (s *step) serveSessions() {
	for i := 0; i < len(s.sessions) && s.serving(); i++ {
		if c := s.sessions[i]; c.active() {
			s.serveSession(c)
		} else if c.phase == sealing && !s.unsettled {
			only := c.only // which closing forgets
			if s.close(c); c.reopens {
				next := s.open(only)
				next.outage, next.pending.Reopens = c.outage, c.outage != ""
				if c.number == 1 { // it failed at its first answer, and so may this one
					next.failures = c.failures
					next.wakeAt = s.now.boot + backOff(&next.failures)
				}
			}
		}
	}
}

func (s *step) serveSession(c *session) {
	quotas := s.quotasOf(c)
	for i := range quotas {
		q := &quotas[i]
		s.watchLastUnits(q)
		if !q.asking || c.outage != "" && q.last {
			s.watch(q)
		}
		if c.outage != "" && s.lend(q) && q.portions > 1 {
			c.wakeAt = 0 // each further portion comes with another attempt
		}
	}
	if allTerminated(quotas) && (c.pending == nil || c.outage != "") {
		s.end(c, CreditUsed, quotas[slices.IndexFunc(quotas, func(q quota) bool { return q.standing == terminated })].reason)
	} else if c.pending == nil && !s.unsettled {
		s.renew(c)
	}
}

// allTerminated says that a last grant has ended a quota, and that no other is served or can be topped up.
func allTerminated(quotas []quota) (some bool) {
	for i := range quotas {
		if quotas[i].standing <= spent || quotas[i].standing == free || quotas[i].due == Forced {
			return false
		}
		some = some || quotas[i].standing == terminated
	}
	return some
}

// end ends one session, and the stay if that was its last.
func (s *step) end(c *session, cause Cause, reason string) {
	c.phase, c.cause = sealing, cause
	quotas := s.quotasOf(c)
	for i := range quotas {
		q := &quotas[i]
		if q.standing != terminated && q.standing != free {
			q.ending = nil
			s.withdraw(q, barred, reason)
		}
	}
	s.unsettled = true
	if !slices.ContainsFunc(s.sessions, func(other *session) bool { return other.phase <= postpaid || other.phase == sealing && other.reopens }) {
		s.stop(cause, reason)
	}
}

// close makes a session's Final request, and parts it from its quotas.
func (s *step) close(c *session) {
	quotas := s.quotasOf(c)
	for i := range quotas {
		q := &quotas[i]
		// The server may have made a grant that never took effect here, and keeps what is not given back.
		q.held = q.held || q.asking && q.wanting
		owes := q.held || c.totals || s.unreported(q) != Usage{}
		if q.standing == free {
			owes = q.due == LastUnits
		}
		q.due = 0
		if owes {
			q.due = Closing
		}
	}
	c.final = s.newRequest(c, Final)
	c.final.Cause = cmp.Or(c.cause, s.cause)
	if !c.answered && !c.final.carriesOctets() && (c.final.Cause == Logout || c.final.Cause == ServerFailure) {
		c.final.Cause = NotEstablished
	}
	c.phase, c.only = closed, 0
	s.events = append(s.events, Event{
		Kind: SessionClosed, Time: s.now.wall, Cause: c.final.Cause, Filing: s.filing, Unanswered: c.out || c.doubtful,
		Stay: Stay{ID: c.final.Stay, Subscriber: s.subscriber, Started: s.started.wall, Sessions: []Session{c.final.Session}},
	})
}

// sendAndRetire sends the Updates whose time has come, and hands closed sessions to the outbox.
func (s *step) sendAndRetire() {
	s.sessions = slices.DeleteFunc(s.sessions, func(c *session) bool {
		switch {
		case c.out:
			c.wakeAt = 0
		case c.phase == closed:
			if last, needed := c.closing(); needed {
				s.closings = append(s.closings, last)
			}
			return true
		case !c.active() || !s.serving():
			c.wakeAt = 0
		case c.pending != nil && c.pending.Kind != Initial && c.wakeAt <= s.now.boot:
			c.out, c.wakeAt = true, 0
			s.sends = append(s.sends, c)
		}
		return false
	})
}
