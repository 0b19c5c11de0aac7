// Package connlimit bounds the connections to an HTTP server, so that one client cannot take them all from the others.
package connlimit

import (
	"net"
	"net/netip"
	"sync"

	"tallygate/platform/transport"
)

// Limits is shared by a server's listeners.
type Limits struct {
	Total, PerClient int
	// IPv6Bits is how much of an IPv6 address tells one client from another.
	IPv6Bits int
	// Refused, if it is set, is told of each connection that is beyond a limit.
	Refused func(from netip.Addr)

	mu       sync.Mutex
	open     int
	byClient map[netip.Prefix]int
}

// Apply returns a listener that closes a connection beyond the limits at once, so that it holds up no other.
func (l *Limits) Apply(to net.Listener) net.Listener { return listener{to, l} }

func (l *Limits) enter(client netip.Prefix) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open >= l.Total || l.byClient[client] >= l.PerClient {
		return false
	}
	if l.byClient == nil {
		l.byClient = make(map[netip.Prefix]int)
	}
	l.open++
	l.byClient[client]++
	return true
}

func (l *Limits) leave(client netip.Prefix) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open--
	if l.byClient[client]--; l.byClient[client] == 0 {
		delete(l.byClient, client)
	}
}

type listener struct {
	net.Listener
	limits *Limits
}

func (l listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		from := transport.RemoteAddrPort(conn).Addr().Unmap()
		client := netip.PrefixFrom(from, min(from.BitLen(), l.limits.IPv6Bits)).Masked()
		if l.limits.enter(client) {
			return &countedConn{conn, sync.OnceFunc(func() { l.limits.leave(client) })}, nil
		}
		if l.limits.Refused != nil {
			l.limits.Refused(from)
		}
		_ = conn.Close() // nothing was written
	}
}

type countedConn struct {
	net.Conn
	leave func()
}

func (c *countedConn) Close() error {
	c.leave()
	return c.Conn.Close()
}

// CloseWrite lets net/http deliver a refusal before it drops the rest of an oversized request.
func (c *countedConn) CloseWrite() error {
	if conn, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return nil
}
