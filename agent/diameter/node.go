package diameter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/logs"
	"tallygate/platform/transport"
)

// DialFunc has the form of transport.Dial.
type DialFunc func(context.Context, transport.Endpoint, transport.DialOptions) (net.Conn, error)

// Node is one Diameter identity and its peers. It is safe for concurrent use.
type Node struct {
	*core
	generation int
}

// core is what a node passes on at a Handover.
type core struct {
	identity
	options   Options
	noisy     *slog.Logger // for what a peer can cause at will
	ids       endToEndIDs
	listeners []net.Listener
	workers   sync.WaitGroup
	life      context.Context
	end       context.CancelFunc

	mu         sync.Mutex // never held across I/O or a user's function
	peers      []*peer    // the highest priority first
	mailboxes  map[uint32]*mailbox
	changed    chan struct{} // closed and replaced when a peer's state changes
	hopByHop   uint32
	redirects  redirectCache
	seen       duplicates
	handshakes []netip.Addr // the sources of connections that are yet to send a CER
	refused    Refusals
	latest     int // the generation that may send
	started    bool
}

// Open binds the listeners. Nothing is dialled or accepted until Start.
func Open(options Options) (*Node, error) {
	options.setDefaults()
	n := &Node{core: &core{
		identity: identity{options.OriginHost, options.OriginRealm}, options: options, noisy: logs.Throttled(options.Log),
		mailboxes: make(map[uint32]*mailbox), changed: make(chan struct{}), hopByHop: rand.Uint32(),
	}}
	n.life, n.end = context.WithCancel(context.Background())
	for _, configured := range options.Peers {
		n.peers = append(n.peers, newPeer(configured, &options))
	}
	slices.SortStableFunc(n.peers, func(a, b *peer) int { return cmp.Compare(b.Priority, a.Priority) })
	for _, endpoint := range options.Listen {
		listener, err := transport.Listen(endpoint, options.ServerTLS)
		if err != nil {
			return nil, errors.Join(err, n.Close())
		}
		n.listeners = append(n.listeners, listener)
	}
	return n, nil
}

func (o *Options) setDefaults() {
	o.StateID = cmp.Or(o.StateID, uint32(time.Now().Unix()))
	o.Watchdog, o.Reconnect = cmp.Or(o.Watchdog, DefaultWatchdog), cmp.Or(o.Reconnect, DefaultReconnect)
	o.ConnectTimeout, o.MaxOutstanding = cmp.Or(o.ConnectTimeout, DefaultConnectTimeout), cmp.Or(o.MaxOutstanding, DefaultMaxOutstanding)
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	o.Alarms = cmp.Or(o.Alarms, alarm.NewSet(o.Log))
	if o.Dial == nil {
		o.Dial = transport.Dial
	}
}

// Handover passes the connections to a new node, for new users of the same applications. To its
// own users, this one is closed. They register with the new one, and call Start again.
func (n *Node) Handover() *Node {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.latest++
	for _, p := range n.peers {
		// Those that wait go first, so that none takes a freed place.
		for _, c := range slices.Concat(p.waitingCalls(), p.outstandingCalls()) {
			if c.request.OutlivesHandover && c.place == nil {
				continue
			}
			n.withdraw(c)
			n.finish(c, nil, ErrClosed)
		}
	}
	return &Node{n.core, n.latest}
}

// Register adds an application, or after a Handover, replaces it. It must come before Start.
func (n *Node) Register(application Application) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range n.peers {
		if slices.Contains(p.Applications, application.Name) {
			p.offered = slices.DeleteFunc(p.offered, func(a *Application) bool { return a.ID == application.ID })
			p.offered = append(p.offered, &application)
		}
	}
}

// Start dials the peers that have a registered application, and accepts connections.
func (n *Node) Start() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.started {
		for _, p := range n.peers {
			n.announce(p)
		}
		return
	}
	n.started = true
	for _, p := range n.peers {
		if len(p.offered) > 0 {
			n.act(p, p.start(time.Now()))
		}
	}
	for _, listener := range n.listeners {
		n.workers.Go(func() { n.acceptLoop(listener) })
	}
}

// Close takes leave of the peers, within about two seconds, and ends every call with ErrClosed.
func (n *Node) Close() error {
	n.mu.Lock()
	if n.life.Err() != nil {
		n.mu.Unlock()
		return nil
	}
	n.end()
	for _, p := range n.peers {
		p.stopped = true // first all, so that no request fails over to the next
	}
	for _, p := range n.peers {
		n.act(p, p.stop(time.Now()))
	}
	n.mu.Unlock()
	var errs []error
	for _, listener := range n.listeners {
		errs = append(errs, listener.Close())
	}
	n.workers.Wait()
	return errors.Join(errs...)
}

// OriginHost returns our identity, with which a Session-Id starts.
func (n *Node) OriginHost() string { return n.host }

// StateID returns our Origin-State-Id.
func (n *Node) StateID() uint32 { return n.options.StateID }

// Listeners returns where the node listens, with the ports that it was given.
func (n *Node) Listeners() []transport.Endpoint {
	endpoints := slices.Clone(n.options.Listen)
	for i, listener := range n.listeners {
		endpoints[i].Port = transport.AddrPort(listener.Addr()).Port()
	}
	return endpoints
}

// NewRequest returns a proxiable request with a fresh End-to-End ID. Origin-Host and
// Origin-Realm are put in front of the AVPs, but behind a leading Session-Id.
func (n *Node) NewRequest(application, command uint32, avps ...AVP) *Message {
	lead := 0
	if len(avps) > 0 && SessionID.is(avps[0]) {
		lead = 1
	}
	return &Message{
		Flags: FlagRequest | FlagProxiable, Command: command, Application: application, EndToEnd: n.ids.next(time.Now()),
		AVPs: slices.Concat(avps[:lead], AVPs{OriginHost.New(n.host), OriginRealm.New(n.realm)}, avps[lead:]),
	}
}

// Prompt says that a request of the application waits for a path, for so long. Its peers that are
// down are dialled at once, and then every second for that time.
func (n *Node) Prompt(application uint32, waiting time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.prompt(application, waiting)
}

func (n *Node) prompt(application uint32, waiting time.Duration) {
	now := time.Now()
	for _, p := range n.peers {
		if p.application(application) != nil {
			p.wanted(now.Add(waiting))
			n.arm(p)
		}
	}
}

// Ready reports whether a peer of the application is in service.
func (n *Node) Ready(application uint32) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.ready(application)
}

func (n *Node) ready(application uint32) bool {
	return slices.ContainsFunc(n.peers, func(p *peer) bool { return p.takes(application) })
}

// WaitReady waits until a peer of the application is in service. It may be called before Start.
func (n *Node) WaitReady(ctx context.Context, application uint32) error {
	for {
		n.mu.Lock()
		ready, changed := n.ready(application), n.changed
		n.mu.Unlock()
		if ready {
			return nil
		}
		select {
		case <-changed:
		case <-n.life.Done():
			return ErrClosed
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", ErrNoPath, ctx.Err())
		}
	}
}
