package diameter

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"tallygate/platform/stall"
	"tallygate/platform/transport"
)

// sctpProtocol is Diameter's payload protocol identifier.
const sctpProtocol = 46

// peer is a configured peer and all that goes on with it. The node's lock guards it.
type peer struct {
	Peer
	machine
	name    string
	offered []*Application

	conn       *conn
	cancelDial context.CancelFunc
	timer      *stall.Timer
	timerAt    time.Time
	settled    State // the state whose consequences have been drawn
	since      time.Time

	remote     capabilities // from the last good exchange
	advertised []string
	lastCEA    Result
	problem    string
	counters   Counters
	heard      uint64 // messages of any kind
	furthest   uint32 // it has answered no request with a later Hop-by-Hop ID

	outstanding     map[uint32]*Call // by Hop-by-Hop ID
	outstandingSize int
	waiting         list.List // of *Call
	unanswered      int       // its requests that our handlers hold
	unansweredSize  int
}

func newPeer(configured Peer, options *Options) *peer {
	return &peer{
		Peer: configured, name: configured.Name(), settled: StateUnused, since: time.Now(), outstanding: make(map[uint32]*Call),
		machine: machine{
			watchdog: options.Watchdog, reconnect: options.Reconnect, connectTimeout: options.ConnectTimeout,
			dials: configured.dialled(), random: rand.Float64, state: StateUnused,
		},
	}
}

// takes reports whether the peer can be sent a request of the application now.
func (p *peer) takes(application uint32) bool {
	return p.inService() && !p.stopped && p.application(application) != nil && p.remote.supports(application)
}

func (p *peer) application(id uint32) *Application {
	if i := slices.IndexFunc(p.offered, func(a *Application) bool { return a.ID == id }); i >= 0 {
		return p.offered[i]
	}
	return nil
}

// act does what the machine asked for, and whatever follows from its new state.
func (n *Node) act(p *peer, next action) {
	switch next {
	case dial:
		ctx, cancel := context.WithCancel(n.life)
		p.cancelDial = cancel
		n.workers.Go(func() { n.dial(ctx, p) })
	case sendCER:
		n.sendBase(p, commandCapabilities, n.advertise(p, p.conn)...)
	case sendDWR:
		n.sendBase(p, commandWatchdog, OriginStateID.New(n.StateID()))
	case sendDPR:
		n.sendBase(p, commandDisconnect, disconnectCause.New(rebooting))
	case hangUp:
		n.drop(p, p.silence())
	case nothing:
	}
	n.settle(p)
}

// silence says what a deadline in the present state means.
func (p *peer) silence() error {
	switch {
	case p.state != StateConnecting:
		return errors.New("the peer does not answer the watchdog")
	case p.cerSent:
		return fmt.Errorf("no answer to our CER within %v", p.connectTimeout)
	default:
		return fmt.Errorf("no connection within %v", p.connectTimeout)
	}
}

func (n *Node) sendBase(p *peer, command uint32, avps ...AVP) {
	request := n.NewRequest(0, command, avps...)
	n.hopByHop++
	request.Flags, request.HopByHop = FlagRequest, n.hopByHop
	p.conn.send(request)
}

// drop ends the peer's connection, or the attempt at one.
func (n *Node) drop(p *peer, why error) {
	if p.state != StateClosing {
		p.problem = why.Error()
	}
	p.release()
	p.lost(time.Now())
	n.settle(p)
}

func (p *peer) release() {
	if p.cancelDial != nil {
		p.cancelDial()
	}
	if p.conn != nil {
		p.conn.close()
	}
	p.conn, p.cancelDial = nil, nil
}

// settle draws the consequences of the machine's state and deadline.
func (n *Node) settle(p *peer) {
	n.arm(p)
	was := p.settled
	if p.state == was {
		return
	}
	p.settled = p.state
	if !retrying(was) || !retrying(p.state) {
		p.since = time.Now()
	}
	switch {
	case p.state == StateSuspect:
		p.problem = p.silence().Error()
		n.failOver(p)
	case p.state == StateDown || p.state == StateClosing:
		n.failOver(p)
	case p.inService() && was != StateReopening:
		p.problem = ""
		n.noisy.Info("Diameter peer is in service", "peer", p.name, "host", p.remote.host)
		n.sendWaiting(p)
		n.announce(p)
	}
	n.updateAlarms(p)
	close(n.changed)
	n.changed = make(chan struct{})
}

func retrying(state State) bool { return state == StateDown || state == StateConnecting }

func (n *Node) announce(p *peer) {
	for _, application := range p.offered {
		if application.PeerOpened != nil && p.takes(application.ID) {
			n.mailbox(application.ID).post(func() { application.PeerOpened(p.name) })
		}
	}
}

// arm leaves a timer that is early alone, since every message moves the deadline.
func (n *Node) arm(p *peer) {
	if p.timer != nil {
		if !p.deadline.IsZero() && !p.deadline.Before(p.timerAt) {
			return
		}
		p.timer.Stop()
		p.timer = nil
	}
	if p.deadline.IsZero() {
		return
	}
	var timer *stall.Timer
	timer = stall.AfterFunc(time.Until(p.deadline), func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if p.timer == timer {
			p.timer = nil
			n.act(p, p.expire(time.Now()))
		}
	})
	p.timer, p.timerAt = timer, p.deadline
}

func (n *Node) dial(ctx context.Context, p *peer) {
	options := transport.DialOptions{TLS: n.options.ClientTLS.Clone(), PPID: sctpProtocol}
	if options.TLS != nil {
		options.TLS.ServerName = p.Host
	}
	socket, err := n.options.Dial(ctx, p.Address, options)
	var c *conn
	if err == nil {
		c = n.newConn(socket)
		defer c.close()
	}
	n.mu.Lock()
	switch {
	case ctx.Err() != nil: // whoever cancelled has moved the machine on
		err = ctx.Err()
	case err != nil:
		n.drop(p, err)
	default:
		p.conn = c
		n.act(p, p.connected())
	}
	n.mu.Unlock()
	if err == nil {
		n.readLoop(p, c)
	}
}

// readLoop runs until the connection fails or is no longer the peer's.
func (n *Node) readLoop(p *peer, c *conn) {
	for current := true; current; {
		frame, err := c.read()
		m, fault := Decode(frame)
		n.mu.Lock()
		switch {
		case p.conn != c:
		case err != nil:
			if errors.Is(err, errNotDiameter) {
				p.counters.Malformed++
			}
			n.drop(p, err)
		default:
			n.receive(p, m, fault)
		}
		current = p.conn == c
		n.mu.Unlock()
	}
}

func (n *Node) receive(p *peer, m *Message, fault error) {
	if fault != nil {
		p.counters.Malformed++
		n.noisy.Warn("malformed Diameter message", "peer", p.name, "command", m.Command, "error", fault)
	}
	if p.state == StateConnecting {
		n.receiveCEA(p, m, fault)
		return
	}
	p.heard++
	isRequest := m.Is(FlagRequest)
	if !isRequest && isLater(m.HopByHop, p.furthest) {
		p.furthest = m.HopByHop
	}
	if m.Command != commandDisconnect { // a DPR must not bring a suspect peer back, and draw what waits for it
		p.received(time.Now(), !isRequest && m.Command == commandWatchdog)
		n.settle(p)
	}
	switch {
	case isRequest:
		n.receiveRequest(p, m, fault)
	case m.Command == commandDisconnect && p.state == StateClosing:
		n.drop(p, ErrClosed)
	case m.Command != commandWatchdog:
		n.receiveAnswer(p, m, fault)
	}
}
