// Package diameter is the Diameter base protocol (RFC 6733) that Gy and PCN share: messages,
// peers, the watchdog, routing and failover. A node is a client, a server or both.
//
//	node, err := diameter.Open(options)
//	node.Register(diameter.Application{Name: "gy", ID: 4, Commands: ...})
//	node.Start()
//	defer node.Close()
//	node.Send(diameter.Request{Message: node.NewRequest(4, 272, avps...), Done: ...})
//
// Each application has one goroutine on which its Done and Handle functions are called, in the
// order of arrival and never from inside a method of the node. They may call the node. While
// one blocks, only that application waits.
package diameter

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/transport"
)

// The defaults of Options.
const (
	DefaultWatchdog       = 30 * time.Second
	DefaultReconnect      = 30 * time.Second
	DefaultConnectTimeout = 10 * time.Second
	DefaultMaxOutstanding = 1024
)

const defaultRequestTimeout = 120 * time.Second

// Options configures a node. Only the origin and the peers are required.
type Options struct {
	OriginHost, OriginRealm string
	// StateID is the Origin-State-Id: see StoredStateID. The default is the time of Open.
	StateID uint32
	// HostAddresses are advertised in place of each connection's own address.
	HostAddresses []netip.Addr

	Peers                []Peer
	Listen               []transport.Endpoint
	ClientTLS, ServerTLS *tls.Config
	// Dial replaces transport.Dial, to connect from another network namespace.
	Dial DialFunc

	Watchdog       time.Duration // Tw
	Reconnect      time.Duration // Tc, the longest pause between attempts
	ConnectTimeout time.Duration // for connecting and exchanging capabilities
	MaxOutstanding int           // unanswered requests on one connection; more wait their turn

	Alarms *alarm.Set
	Log    *slog.Logger
}

// Peer is a node that we talk to. It needs an address, a host or both.
type Peer struct {
	// Address is dialled, and is the only place from which the peer may dial us.
	// Without one, the peer dials us from anywhere.
	Address transport.Endpoint
	// Host is the Origin-Host that the peer must give.
	Host string
	// Applications are the Names of registered applications.
	Applications []string
	// Priority is higher for the preferred peer. Among equals the first is preferred.
	Priority int
}

// Name is what requests, outcomes and the status call the peer. It is the same after a restart.
func (p Peer) Name() string {
	if p.dialled() {
		return p.Address.String()
	}
	return p.Host
}

func (p Peer) dialled() bool { return p.Address.Host != "" }

// Application is a user of the node.
type Application struct {
	Name string
	ID   uint32
	// SupportedVendors are those whose AVPs the application uses.
	SupportedVendors []uint32
	// Commands are the requests that it serves. Others are answered with 3001.
	Commands []Command
	// PeerOpened, if set, is called whenever a peer comes into service.
	PeerOpened func(peer string)
}

// Command serves one kind of request.
type Command struct {
	Code uint32
	// Understands lists the top-level AVPs beyond the base protocol's. Any other with the M bit
	// is answered with 5001. Nil accepts all.
	Understands []Key
	// PlainFailures answers a malformed request with 5012, in place of the result that names its fault.
	PlainFailures bool
	// Required returns what the answer's grammar demands beyond Session-Id, the result and the origin.
	// The node adds what an answer lacks, also to those that it makes itself, but not to a protocol
	// error. The request may be damaged or empty. Required must not block, or call the node.
	Required func(request AVPs) AVPs
	// Handle must see to it that Answer, Fail or Drop is called, then or later, from any goroutine.
	Handle func(*Incoming)
}

// Request is a message to send, and how to route it.
type Request struct {
	// Message comes from NewRequest. The node does not change it, and the caller must not until
	// the call has ended.
	Message *Message
	// Retransmission sets the T flag: the message may have been sent before.
	Retransmission bool
	// Peer is used while it is in service, whatever its priority: give a session's last Outcome.Peer.
	Peer string
	// Avoid is used only if no other peer will do.
	Avoid string
	// MayMove lets the request go to another server (without its Destination-Host) when Peer is
	// out of service, when the path fails, or after 3002, 3004 or 3005. Without it, the only
	// other ways taken are those to the same Destination-Host: directly, or through a relay.
	MayMove bool
	// Once keeps a request that a server may have acted on from being sent a second time.
	Once bool
	// OutlivesHandover keeps the call for its answer, if the request has left by then.
	OutlivesHandover bool
	// Timeout ends the whole call with ErrTimeout. The default is two minutes.
	Timeout time.Duration
	// Sent, if set, is told of each peer that the request is handed to.
	Sent func(peer string)
	// Done is called once, unless the call is cancelled first.
	Done func(Outcome)
}

// Outcome is the end of a call.
type Outcome struct {
	// Answer may have any result. A 3xxx one means that no redirect or other peer was left to try.
	Answer *Message
	// Peer is where the request went last. It is empty if the request never left.
	Peer string
	// Err is one of the errors below, or an *Error for an answer that could be read only in part.
	Err error
}

// The ways in which a call ends without an answer. After any of them, Outcome.Peer says whether
// a server may have the request.
var (
	ErrNoPath     = errors.New("no Diameter peer is in service")
	ErrPathFailed = errors.New("the connection to the Diameter peer failed before it answered")
	ErrBusy       = errors.New("too many Diameter requests are waiting")
	ErrTimeout    = errors.New("the Diameter peer did not answer in time")
	ErrTooLarge   = errors.New("the Diameter request is too large")
	ErrClosed     = errors.New("the Diameter node is closed")
)
