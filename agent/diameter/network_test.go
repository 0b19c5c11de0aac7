package diameter

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing/synctest"
	"time"

	"tallygate/platform/transport"
)

// modelPeer is a server or a relay in the simulation.
type modelPeer struct {
	Peer
	relay    bool
	refusing bool // its port is closed
	slow     bool // a connection takes a second to open
}

// link is a connection: a net.Conn to the node, and what the model peer knows at the other end.
type link struct {
	net.Conn // nil: it has the methods that the node does not call
	network  *network
	peer     *modelPeer
	incoming chan []byte // nil resets the connection
	closed   chan struct{}
	closing  sync.Once

	inbound bool
	unread  []*Message // requests that the peer has not answered
	spent   [][]byte   // its answers so far
	// dead says that the peer is gone without a word, and excused that the node has a reason to hang up.
	greeted, open, leaving, dead, excused, ended bool

	heard, probed time.Time // when the node last heard the peer, and sent the DWR that is unanswered
	everProbed    bool
	awaited       int // the peer's requests that have no answer yet
}

// sighting is a message that the node wrote or, without one, its closing of a link.
type sighting struct {
	link    *link
	message *Message
	at      time.Time
}

// network gathers what the node's goroutines do, for the schedule to judge when they have come to rest.
type network struct {
	peers []*modelPeer

	mu        sync.Mutex
	sightings []sighting
}

func (n *network) newLink(peer *modelPeer) *link {
	return &link{network: n, peer: peer, incoming: make(chan []byte, 1), closed: make(chan struct{})}
}

func (n *network) dial(ctx context.Context, to transport.Endpoint, _ transport.DialOptions) (net.Conn, error) {
	n.mu.Lock()
	peer := n.peers[slices.IndexFunc(n.peers, func(p *modelPeer) bool { return p.Address == to })]
	refusing, slow := peer.refusing, peer.slow
	n.mu.Unlock()
	if slow {
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if refusing {
		return nil, errors.New("connection refused")
	}
	return n.newLink(peer), nil
}

func (n *network) setPort(peer *modelPeer, refusing, slow bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	peer.refusing, peer.slow = refusing, slow
}

func (n *network) note(l *link, message *Message) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sightings = append(n.sightings, sighting{l, message, time.Now()})
}

// take lets the node come to rest, and returns what it did meanwhile.
func (n *network) take() (sightings []sighting) {
	synctest.Wait()
	n.mu.Lock()
	defer n.mu.Unlock()
	sightings, n.sightings = n.sightings, nil
	return sightings
}

func (l *link) Read(into []byte) (int, error) {
	select {
	case frame := <-l.incoming:
		if frame != nil {
			return copy(into, frame), nil
		}
	case <-l.closed:
	}
	return 0, io.EOF
}

func (l *link) Write(batch []byte) (int, error) {
	for rest := slices.Clone(batch); len(rest) > 0; rest = rest[declaredSize(rest):] {
		message, err := Decode(rest[:declaredSize(rest)])
		if err != nil {
			panic(err)
		}
		l.network.note(l, message)
	}
	return len(batch), nil
}

func (l *link) Close() error {
	l.closing.Do(func() {
		l.network.note(l, nil)
		close(l.closed)
	})
	return nil
}

func (l *link) source() netip.Addr { return netip.MustParseAddr(l.peer.Address.Host) }

func (l *link) RemoteAddr() net.Addr           { return &net.TCPAddr{IP: l.source().AsSlice()} }
func (l *link) LocalAddr() net.Addr            { return &net.TCPAddr{IP: net.IPv6loopback} }
func (*link) SetDeadline(time.Time) error      { return nil }
func (*link) SetWriteDeadline(time.Time) error { return nil }

// usable reports whether the peer can still say something.
func (l *link) usable() bool { return !l.dead && !l.ended }

// message makes one of the peer's. The IDs are those of the request that it answers, or is.
func (p *modelPeer) message(flags Flags, like *Message, avps ...AVP) *Message {
	return &Message{
		Flags: flags, Command: like.Command, Application: like.Application, HopByHop: like.HopByHop, EndToEnd: like.EndToEnd,
		AVPs: append(avps, OriginHost.New(p.Host), OriginRealm.New("example.com")),
	}
}

func (p *modelPeer) offer() AVP {
	if p.relay {
		return AuthApplicationID.New(relayApplication)
	}
	return AuthApplicationID.New(simulatedApplication)
}
