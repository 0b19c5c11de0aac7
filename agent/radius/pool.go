package radius

import (
	"container/list"
	"net/netip"
	"time"

	"tallygate/platform/transport"
)

// linkLoad is how many of a link's 256 identifiers are in use at once. The others rest, so that
// a server never takes a new request for a repeat of the last one.
const linkLoad = 128

// server is a Server with its pool of links and the calls that wait for room in it.
type server struct {
	Server
	status ServerStatus
	links  []*link
	queue  list.List

	heard      time.Time // the last verified reply
	lastDrop   drop      // since then
	probeAt    time.Time // zero if no probe is planned
	probe      *call
	redialAt   time.Time // zero unless dialling has to pause
	redialWait time.Duration
}

func (s *server) stream() bool { return s.Address.Scheme == transport.TLS }

// named reports whether the server goes by a host name, which is looked up for each new link.
func (s *server) named() bool {
	_, err := netip.ParseAddr(s.Address.Host)
	return err != nil
}

// freeLink returns an open link with room, or nil. A link that is still opening is worth waiting for.
func (s *server) freeLink() (free *link, opening bool) {
	for _, l := range s.links {
		if l.open && l.load < linkLoad {
			return l, false
		}
		opening = opening || !l.open
	}
	return nil, opening
}

// outstandingRequests leaves out the probe. Unanswered, it would keep out the requests whose silence takes the server down.
func (s *server) outstandingRequests() int {
	if s.probe != nil && s.probe.link != nil {
		return s.status.Outstanding - 1
	}
	return s.status.Outstanding
}

// sent returns the calls that hold identifiers.
func (s *server) sent() (calls []*call) {
	for _, l := range s.links {
		calls = append(calls, l.held()...)
	}
	return calls
}

// link is a UDP socket or a TLS connection, with its own identifiers.
type link struct {
	server *server
	open   bool
	proven bool      // a verified reply came over it
	heard  time.Time // that reply's time, or else when it was dialled
	calls  [256]*call
	load   int
	nextID byte
}

// freeID returns the next identifier in turn that is not in use.
func (l *link) freeID() byte {
	for l.nextID++; l.calls[l.nextID] != nil; {
		l.nextID++
	}
	return l.nextID
}

func (l *link) held() (calls []*call) {
	for _, c := range l.calls {
		if c != nil {
			calls = append(calls, c)
		}
	}
	return calls
}

// hold gives a call the identifier that its packet has.
func (l *link) hold(c *call, wire []byte) {
	c.link, c.wire, l.calls[wire[1]] = l, wire, c
	l.load++
	l.server.status.Outstanding++
}

// detach takes a call off its link or out of its queue.
func (c *call) detach() {
	if c.queued != nil {
		c.server.queue.Remove(c.queued)
	}
	if c.link != nil {
		c.link.calls[c.wire[1]] = nil
		c.link.load--
		c.server.status.Outstanding--
	}
	c.queued, c.link, c.wire, c.lastSent, c.transmissions, c.wait = nil, nil, nil, time.Time{}, 0, 0
}
