package radius

import (
	"fmt"
	"time"

	codec "layeh.com/radius"

	"tallygate/agent/agenda"
)

// actions is what the machine asks of the world. None of them may call the machine.
type actions interface {
	dial(*link)
	hangUp(*link) // broken follows
	transmit(l *link, wire []byte)
	finish(*Request, Outcome)
	dropped(*server, drop)
	changed(*server) // it went down or came up
}

// machine is a client without sockets or clock. Each event is followed by advance.
type machine struct {
	Timing
	do       actions
	jitter   func() float64
	identity codec.Attributes
	servers  []*server
	timers   agenda.Agenda[*call]
	leaders  map[string]*call
	turn     int // among servers that are all down
}

func newMachine(options *Options, do actions, jitter func() float64, now time.Time) *machine {
	m := &machine{Timing: options.Timing, do: do, jitter: jitter, identity: options.Identity, leaders: make(map[string]*call)}
	for _, configured := range options.Servers {
		s := &server{Server: configured, status: ServerStatus{Address: configured.Address.String(), Up: true}}
		if s.stream() {
			s.Secret, s.AllowUnsigned, s.probeAt = []byte(tlsSecret), true, now
		}
		m.servers = append(m.servers, s)
	}
	return m
}

func (m *machine) submit(request Request, now time.Time) {
	m.enqueue(m.newCall(request, now), m.choose(request.Server))
}

func (m *machine) newCall(request Request, now time.Time) *call {
	c := &call{Request: request, deadline: now.Add(m.Timeout), due: now.Add(m.Timeout)}
	m.timers.Set(c)
	if c.Leads != "" {
		m.leaders[c.Leads] = c
	}
	return c
}

func (m *machine) enqueue(c *call, s *server) {
	c.detach()
	c.server, c.queued = s, s.queue.PushBack(c)
	m.setTimer(c, c.deadline)
}

// advance does all that is due, and returns when to call it again. Zero means after the next event.
func (m *machine) advance(now time.Time) (next time.Time) {
	for len(m.timers) > 0 && !m.timers[0].due.After(now) {
		m.expire(m.timers[0], now)
	}
	for _, s := range m.servers {
		m.watch(s, now)
	}
	for _, s := range m.servers {
		m.drain(s, now)
		next = sooner(next, sooner(s.probeAt, s.redialAt))
	}
	if len(m.timers) > 0 {
		next = sooner(next, m.timers[0].due)
	}
	return next
}

func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// drain sends a server's waiting calls while there is room, and grows its pool if that makes more.
func (m *machine) drain(s *server, now time.Time) {
	for s.queue.Len() > 0 {
		c := s.queue.Front().Value.(*call)
		if s.outstandingRequests() >= m.MaxOutstanding && c != s.probe {
			return
		}
		l, opening := s.freeLink()
		if l == nil {
			if !opening {
				m.grow(s, now)
			}
			return
		}
		m.send(c, l, now)
	}
}

func (m *machine) grow(s *server, now time.Time) {
	if s.redialAt.IsZero() {
		l := &link{server: s, heard: now}
		s.links = append(s.links, l)
		m.do.dial(l)
	}
}

func (m *machine) send(c *call, l *link, now time.Time) {
	c.detach()
	wire, err := encodeRequest(&c.Request, l.freeID(), l.server.Secret)
	if err != nil {
		m.end(c, Outcome{Err: fmt.Errorf("the request does not fit a RADIUS packet: %w", err)})
		return
	}
	l.hold(c, wire)
	c.firstSent = now
	if c == l.server.probe {
		m.do.transmit(l, wire) // only once: RFC 5997 section 4.1
		return
	}
	l.server.status.Requests++
	m.transmit(c, now)
}

// transmit sends a call's packet behind its leader's, and starts the wait for an answer.
func (m *machine) transmit(c *call, now time.Time) {
	if leader := m.leaders[c.Follows]; leader != nil {
		if leader.link == nil {
			m.enqueue(c, leader.server)
			return
		}
		m.emit(leader, now)
	}
	m.emit(c, now)
	c.transmissions++
	c.wait = backOff(c.wait, m.Retransmit, m.jitter())
	m.setTimer(c, now.Add(c.wait))
}

// emit repeats a packet unchanged, but never on a connection (RFC 6613 section 2.6.1).
func (m *machine) emit(c *call, now time.Time) {
	if !c.lastSent.IsZero() {
		if c.server.stream() || c.lastSent.Equal(now) {
			return
		}
		c.server.status.Retransmissions++
	}
	c.lastSent = now
	m.do.transmit(c.link, c.wire)
}

func (m *machine) expire(c *call, now time.Time) {
	s := c.server
	if c == s.probe {
		m.end(c, Outcome{})
		return
	}
	over := !now.Before(c.deadline) || c.transmissions >= maxTransmissions
	if c.link != nil && (over || c.transmissions >= silentTransmissions) && s.heard.Before(c.firstSent) {
		m.markDown(s, s.silence(), now)
	}
	if over {
		s.status.Timeouts++
		m.end(c, Outcome{Err: s.noAnswer()})
	} else if c.link != nil { // unless it has just moved to another server
		m.transmit(c, now)
	}
}

func (m *machine) end(c *call, outcome Outcome) {
	c.detach()
	m.timers.Remove(c)
	delete(m.leaders, c.Leads)
	if c == c.server.probe {
		c.server.probe = nil
		return
	}
	outcome.Server = c.server.status.Address
	m.do.finish(&c.Request, outcome)
}

// receive takes a packet from a link. One that fails a check changes only a counter.
func (m *machine) receive(l *link, datagram []byte, now time.Time) {
	s := l.server
	c, reply, why := l.match(datagram)
	s.status.Dropped.count(why)
	if why == "" && c.Check != nil {
		if err := c.Check(reply); err != nil {
			s.status.Dropped.count(dropMalformed)
			why = dropMalformed + drop(": "+err.Error())
		}
	}
	if why != "" {
		if why != dropUnexpected {
			s.lastDrop = why
		}
		m.do.dropped(s, why)
		return
	}
	if c != s.probe {
		s.status.Replies++
	}
	l.proven, l.heard, s.heard, s.lastDrop, s.redialWait = true, now, now, "", 0
	m.end(c, Outcome{Reply: reply})
	m.markUp(s, now)
}

func (l *link) match(datagram []byte) (*call, *codec.Packet, drop) {
	reply, err := parse(datagram)
	if err != nil {
		return nil, nil, dropMalformed
	}
	c := l.calls[reply.Identifier]
	switch {
	case c == nil || !answers(reply.Code, c.Code):
		return nil, nil, dropUnexpected
	case !reply.authentic(authenticator(c.wire[4:headerSize]), l.server.Secret):
		return nil, nil, dropForged
	case c.Code == codec.CodeAccessRequest && !reply.signed() && !l.server.AllowUnsigned:
		return nil, nil, dropUnsigned
	default:
		return c, reply.Packet, ""
	}
}
