package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// deadPeer is how long a peer may leave data or probes unanswered.
const deadPeer = 30 * time.Second

var keepAlive = net.KeepAliveConfig{Enable: true, Idle: deadPeer / 2, Interval: deadPeer / 6, Count: 3}

var errNoTLS = errors.New("no TLS certificate, key and CA are configured")

// Listen accepts TCP, TLS or SCTP connections. Only a tls endpoint uses the configuration. Its
// handshake waits for the first Read or Write, so a caller can refuse a peer by address before
// that, and should set a deadline. 0.0.0.0 means every IPv4 address; [::] means both families.
func Listen(endpoint Endpoint, config *tls.Config) (net.Listener, error) {
	listener, err := listen(endpoint, config)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", endpoint, cause(err))
	}
	return listener, nil
}

// CanListen tries an endpoint of any transport, and lets go of it.
func CanListen(endpoint Endpoint) (err error) {
	var socket io.Closer
	switch endpoint.Scheme {
	case UDP:
		socket, err = net.ListenPacket("udp", endpoint.HostPort())
	case SCTP:
		socket, err = listenSCTP(endpoint)
	default:
		socket, err = listenTCP(endpoint)
	}
	if err != nil {
		return fmt.Errorf("listen on %s: %w", endpoint, cause(err))
	}
	return socket.Close()
}

func listen(endpoint Endpoint, config *tls.Config) (net.Listener, error) {
	switch endpoint.Scheme {
	case TCP:
		return listenTCP(endpoint)
	case SCTP:
		return listenSCTP(endpoint)
	case TLS:
		if config == nil {
			return nil, errNoTLS
		}
		listener, err := listenTCP(endpoint)
		if err != nil {
			return nil, err
		}
		return tls.NewListener(listener, config), nil
	default:
		return nil, errors.New("this transport has no connections; use tcp, tls or sctp")
	}
}

func listenTCP(endpoint Endpoint) (net.Listener, error) {
	network := "tcp"
	if addr, err := netip.ParseAddr(endpoint.Host); err == nil && addr.Is4() {
		network = "tcp4"
	}
	config := net.ListenConfig{KeepAliveConfig: keepAlive, Control: setUserTimeout}
	config.SetMultipathTCP(false) // its sockets refuse TCP_USER_TIMEOUT
	return config.Listen(context.Background(), network, endpoint.HostPort())
}

// DialOptions are the optional parts of a connection.
type DialOptions struct {
	Bind netip.Addr  // the source address
	TLS  *tls.Config // for a tls endpoint; the peer's name defaults to the endpoint's host
	PPID uint32      // the payload protocol identifier of an sctp endpoint's messages
}

// Dial connects, TLS handshake included. The context bounds that, not the connection's life.
func Dial(ctx context.Context, endpoint Endpoint, options DialOptions) (net.Conn, error) {
	conn, err := dial(ctx, endpoint, options)
	if err != nil {
		return nil, fmt.Errorf("connect to %s: %w", endpoint, cause(err))
	}
	return conn, nil
}

func dial(ctx context.Context, endpoint Endpoint, options DialOptions) (net.Conn, error) {
	source := netip.AddrPortFrom(options.Bind, 0)
	switch endpoint.Scheme {
	case SCTP:
		return dialSCTP(ctx, endpoint, options)
	case UDP:
		dialer := net.Dialer{LocalAddr: net.UDPAddrFromAddrPort(source)}
		return dialer.DialContext(ctx, "udp", endpoint.HostPort())
	case TLS:
		if options.TLS == nil {
			return nil, errNoTLS
		}
		dialer := tls.Dialer{NetDialer: tcpDialer(source), Config: options.TLS}
		return dialer.DialContext(ctx, "tcp", endpoint.HostPort())
	default:
		return tcpDialer(source).DialContext(ctx, "tcp", endpoint.HostPort())
	}
}

func tcpDialer(source netip.AddrPort) *net.Dialer {
	dialer := &net.Dialer{KeepAliveConfig: keepAlive, Control: setUserTimeout}
	if source.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(source)
	}
	return dialer
}

// setUserTimeout covers what keep-alive does not: a peer that dies with data in flight.
// Accepted sockets inherit it from their listener.
func setUserTimeout(_, _ string, raw syscall.RawConn) error {
	return controlRaw(raw, func(fd int) error {
		return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadPeer.Milliseconds()))
	})
}

// cause drops package net's repetition of the address, and explains the vaguest errno.
func cause(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok && (op.Op == "dial" || op.Op == "listen") {
		err = op.Err
	}
	if errors.Is(err, unix.EADDRNOTAVAIL) {
		return fmt.Errorf("the local address is not one of this host's: %w", err)
	}
	return err
}
