package gy

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
	"tallygate/platform/logs"
	"tallygate/platform/stall"
)

// stragglerWait is how long the other peers get to open after the first, so that a restart
// does not move sessions to whichever server is quickest.
const stragglerWait = time.Second

// Ledger is the part of subscriber.Ledger that takes a server's own requests.
type Ledger interface {
	Lacks(session string, group uint32) bool
	Order(ctx context.Context, id string, order subscriber.Order) (subscriber.Effect, error)
}

// Client is the ledger's subscriber.Protocol for Gy.
type Client struct {
	format
	node   *diameter.Node
	ledger Ledger
	log    *slog.Logger
	// moneyLog is not throttled: an operator settles from its lines.
	moneyLog *slog.Logger

	mu      sync.Mutex // also guards every exchange
	closed  bool
	gateway []netip.Addr
	// starting ends the wait for the peers after a start. It is nil afterwards.
	starting *stall.Timer
	// parked wait for a path, or for the answer to their server's own request to leave first.
	parked map[*exchange]struct{}
	// underWay are with the node, or about to be. drained is set by Drain, and closed when there are none.
	underWay map[*exchange]struct{}
	drained  chan struct{}
	ordering map[string]int // RARs and ASRs in progress, by Session-Id
	counts   counts

	overtaking overtaking
}

// New registers a client with a node that has not started. The caller registers it with the ledger.
func New(options Options, node *diameter.Node, ledger Ledger, log *slog.Logger) *Client {
	options.Succession = cmp.Or(options.Succession, new(Succession))
	c := &Client{
		format: format{Options: options, optional: includedAVPs(options.Include), originHost: node.OriginHost(), stateID: node.StateID()},
		node:   node, ledger: ledger, log: logs.Throttled(log), moneyLog: log, gateway: options.GatewayAddresses,
		parked: make(map[*exchange]struct{}), underWay: make(map[*exchange]struct{}), ordering: make(map[string]int),
		overtaking: overtaking{began: time.Now(), repeats: &options.Succession.repeats},
	}
	vendors := []uint32{diameter.Vendor3GPP}
	if slices.Contains(options.Include, alcIPv6Address) {
		vendors = append(vendors, vendorNokia)
	}
	node.Register(diameter.Application{
		Name: Name, ID: application, SupportedVendors: vendors, PeerOpened: c.peerOpened,
		Commands: []diameter.Command{ // as in the guide's tables 26 and 30
			{Code: diameter.CommandReAuth, Handle: c.serve, PlainFailures: options.Profile == Nokia},
			{Code: diameter.CommandAbortSession, Handle: c.serve, PlainFailures: options.Profile == Nokia},
		},
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	c.starting = stall.AfterFunc(options.StartWait, c.locked(c.started))
	return c
}

// Terms implements subscriber.Protocol.
func (c *Client) Terms(string) subscriber.Terms {
	return subscriber.Terms{Scope: subscriber.QuotaPerCategory, Counting: subscriber.FromReport}
}

// Name implements subscriber.Protocol with the Session-Id of RFC 6733, section 8.8.
func (c *Client) Name(session *subscriber.Session) string {
	return fmt.Sprintf("%s;%d;%d", c.originHost, session.Serial>>32, uint32(session.Serial))
}

// Tag implements subscriber.Protocol with an End-to-End identifier.
func (c *Client) Tag() uint64 {
	return uint64(c.node.NewRequest(application, commandCreditControl).EndToEnd)
}

// DebitsRepeats implements subscriber.Unrepeatable.
func (c *Client) DebitsRepeats() bool { return c.DebitsDuplicates }

// Send implements subscriber.Protocol.
func (c *Client) Send(request *subscriber.Request) {
	e := &exchange{client: c, request: request, server: decodeServer(request.State)}
	e.attempt = newAttempt(&c.Options, request, &e.server)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts.begin(request, time.Now())
	if e.inherit() {
		return
	}
	if request.Kind == subscriber.Initial && !request.Resent { // somebody is waiting for it
		e.startTx()
	}
	e.transmit()
}

func (c *Client) locked(work func()) func() {
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if !c.closed {
			work()
		}
	}
}

func (c *Client) peerOpened(name string) {
	peers := c.peers()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.overtaking.connections++
	if c.gateway == nil {
		for _, text := range first(peers, func(p diameter.PeerStatus) bool { return p.Name == name }).Advertised {
			if address, err := netip.ParseAddr(text); err == nil {
				c.gateway = append(c.gateway, address)
			}
		}
	}
	if c.starting != nil && slices.ContainsFunc(peers, func(p diameter.PeerStatus) bool { return p.State != diameter.StateOpen && p.Problem == "" }) {
		c.starting.Reset(min(stragglerWait, c.Tx/4))
		return
	}
	c.started()
}

// started ends the wait after a start, if it is still on, and tries every parked request.
func (c *Client) started() {
	if c.starting != nil {
		c.starting.Stop()
		c.starting = nil
	}
	c.unpark(func(*exchange) bool { return true })
}

func (c *Client) unpark(match func(*exchange) bool) {
	var due []*exchange
	for e := range c.parked {
		if match(e) {
			due = append(due, e)
		}
	}
	slices.SortFunc(due, func(a, b *exchange) int { return a.request.Time.Compare(b.request.Time) })
	for _, e := range due {
		delete(c.parked, e)
		e.transmit()
	}
}

func (c *Client) peers() []diameter.PeerStatus {
	return slices.DeleteFunc(c.node.Status().Peers, func(p diameter.PeerStatus) bool { return !slices.Contains(p.Applications, Name) })
}
