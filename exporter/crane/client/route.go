package client

import (
	"cmp"
	"net/netip"
	"slices"
	"time"
)

const (
	// A server's hold-down doubles with each failure in a row, this many times at most.
	maxDoublings = 5
	// goodService is how long a server must keep the records for its earlier failures to be forgotten.
	goodService = 30 * time.Second
	// twinTruce is the least time between two replacements of one server's connection.
	twinTruce = time.Minute
	// headStart is how long a ready server waits for a better one that is still negotiating.
	headStart = 250 * time.Millisecond
)

// routing is which server gets the records (section 2.3).
type routing struct {
	active      *peer
	activeSince time.Time      // when it first got records
	waitingFrom time.Time      // since when it has owed an answer and made no progress
	lastServed  netip.AddrPort // the server that last got records
	servedAt    time.Time      // when it last got them from the start
	health      []health       // of each entry in Session.Servers
}

// health is what is remembered of a server from one connection to the next.
type health struct {
	strikes    int // failures in a row
	failedAt   time.Time
	replacedAt time.Time
}

func (m *machine) priority(p *peer) int { return m.Servers[p.server].Priority }

func (m *machine) route(now time.Time) {
	if m.active != nil && m.overdue(now) {
		m.timeOut(now)
	}
	switch {
	case m.active == nil:
		if best := m.best(now); best != nil && !m.betterIsComing(now, best) {
			m.switchTo(best, "")
		}
	case !m.active.started: // condition C
		if m.drained(now) {
			m.switchTo(m.best(now), "it sent STOP")
		}
	default: // condition D
		if better := m.successor(now); better != nil && (m.active.suspect || m.drained(now)) {
			if m.active.suspect { // or it would take the records straight back
				m.strike(now)
			}
			m.switchTo(better, "a better server is ready")
		}
	}
}

// betterIsComing keeps servers that start together from racing for the first records.
func (m *machine) betterIsComing(now time.Time, best *peer) bool {
	return slices.ContainsFunc(m.peers, func(p *peer) bool {
		return p.started && !p.ready() && m.priority(p) > m.priority(best) && !m.due(now, p.startedAt.Add(headStart))
	})
}

// overdue is condition B. A server also owes progress while it reads nothing, or sits on templates.
func (m *machine) overdue(now time.Time) bool {
	if m.ledger.inFlight() < uint64(m.UnackedThreshold) && !m.blocked && !m.active.owesAnswer() {
		m.waitingFrom = time.Time{}
		return false
	}
	if m.waitingFrom.IsZero() {
		m.waitingFrom = now
	}
	return m.due(now, m.waitingFrom.Add(m.AckTimeout))
}

func (m *machine) timeOut(now time.Time) {
	m.active.suspect = true
	if m.best(now) != nil {
		m.failOver(now, "it has stopped acknowledging")
		return
	}
	m.log.Warn("the only ready CRANE server has stopped acknowledging; sending again",
		"server", m.active.identity, "unacknowledged", m.ledger.inFlight())
	m.resend(now, unsynchronized)
	m.waitingFrom = time.Time{}
}

// failOver leaves the active server, and holds that against it if another has to step in.
func (m *machine) failOver(now time.Time, reason string) {
	alternate := m.best(now)
	if alternate != nil {
		m.strike(now)
	}
	m.switchTo(alternate, reason)
}

// strike counts a failure of the active server.
func (m *machine) strike(now time.Time) {
	h := &m.health[m.active.server]
	if !m.activeSince.IsZero() && now.Sub(m.activeSince) >= goodService+m.AckTimeout {
		h.strikes = 0
	}
	h.strikes, h.failedAt = h.strikes+1, now
}

// heldUntil is when a server may take the records from a working one.
func (m *machine) heldUntil(p *peer) time.Time {
	h := m.health[p.server]
	if h.strikes == 0 {
		return time.Time{}
	}
	hold := m.FailbackDelay
	if p.suspect { // trying it again may cost another timeout
		hold = max(hold, 2*m.AckTimeout)
	}
	return slices.MaxFunc([]time.Time{
		h.failedAt.Add(hold << min(h.strikes-1, maxDoublings)), p.startedAt.Add(m.FailbackDelay),
	}, time.Time.Compare)
}

// best returns the ready server to turn to, other than the active one. A hold-down never leaves
// records without a server: it only puts that server last, and those that timed out take turns.
func (m *machine) best(now time.Time) (best *peer) {
	standing := func(p *peer) int64 {
		switch {
		case !now.Before(m.heldUntil(p)) && !p.suspect:
			return 0
		case !p.suspect:
			return 1
		default:
			return 2 + max(0, m.health[p.server].failedAt.UnixNano())
		}
	}
	for _, p := range m.peers {
		if p == m.active || !p.ready() {
			continue
		}
		if best == nil || cmp.Or(cmp.Compare(standing(p), standing(best)), cmp.Compare(m.priority(best), m.priority(p))) < 0 {
			best = p
		}
	}
	return best
}

// successor returns a server that should take over from the active one, if there is any.
func (m *machine) successor(now time.Time) (successor *peer) {
	for _, p := range m.peers {
		if p == m.active || !p.ready() || successor != nil && m.priority(p) <= m.priority(successor) {
			continue
		}
		if m.active.suspect && !p.suspect || m.priority(p) > m.priority(m.active) && m.due(now, m.heldUntil(p)) {
			successor = p
		}
	}
	return successor
}

func (m *machine) switchTo(p *peer, reason string) {
	if m.active != nil {
		m.log.Info("a CRANE server no longer gets the records", "server", m.active.identity, "reason", reason)
	}
	if p != nil {
		m.log.Info("a CRANE server now gets the records", "server", p.identity, "priority", m.priority(p))
	}
	m.activate(p)
}

// activate starts over from the first unacknowledged record, with this server or with none.
func (m *machine) activate(p *peer) {
	m.active, m.activeSince, m.waitingFrom = p, time.Time{}, time.Time{}
	m.sending = sending{expected: unsynchronized}
	m.ledger.rewind()
	if p != nil {
		p.suspect, p.hasAcked = false, false
	}
}

// startOver answers a new START from the active server, which expects the S bit again. That restarts
// its timer, so one that keeps doing it with records unacknowledged has failed.
func (m *machine) startOver(now time.Time) {
	p := m.active
	if m.ledger.inFlight() > 0 {
		p.falseStarts++
	}
	if p.falseStarts > 1 && m.best(now) != nil {
		m.failOver(now, "it keeps starting again without acknowledging")
		return
	}
	m.activate(p)
}

// replaceTwin takes an older connection from the same server to be half-open, and closes it.
// If that server is soon back, there are two of them, and both stay.
func (m *machine) replaceTwin(now time.Time, p *peer) {
	h := &m.health[p.server]
	index := slices.IndexFunc(m.peers, func(old *peer) bool { return old != p && old.started && old.identity == p.identity })
	if index < 0 || now.Before(h.replacedAt.Add(twinTruce)) {
		return
	}
	old := m.peers[index]
	h.replacedAt = now
	m.log.Info("a new connection from a CRANE server replaces its old one", "server", p.identity)
	m.hangUp(old.link)
	m.forget(old)
	if old == m.active {
		m.activate(p)
	}
}
