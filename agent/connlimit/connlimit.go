// Package connlimit bounds the connections to an HTTP server, so that one client cannot take them all from the others.
package connlimit

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"tallygate/platform/descriptors"
	"tallygate/platform/transport"
)

// Limits is shared by a server's listeners.
type Limits struct {
	Total     descriptors.Share
	PerClient int
	// Stale, if it is set, is the age from which any connection gives way to a client that has none.
	Stale time.Duration
	// IPv6Bits is how much of an IPv6 address tells one client from another.
	IPv6Bits int
	// Refused, if it is set, is told of each connection that is beyond a limit.
	Refused func(from netip.Addr)

	mu       sync.Mutex
	open     int
	byClient map[netip.Prefix][]*countedConn // oldest first
}

// Apply returns a listener that closes a connection beyond the limits at once, so that it holds up no other.
func (l *Limits) Apply(to net.Listener) net.Listener { return listener{to, l} }

// enter counts a connection. If every place is taken, it returns one that must be closed to make room.
func (l *Limits) enter(conn *countedConn) (admitted bool, displaced *countedConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	held := len(l.byClient[conn.client])
	if held >= l.PerClient {
		return false, nil
	}
	if !l.Total.Admits(l.open) {
		displaced = l.greediest(held)
		if displaced == nil {
			return false, nil
		}
	}
	if l.byClient == nil {
		l.byClient = make(map[netip.Prefix][]*countedConn)
	}
	l.open++
	l.byClient[conn.client] = append(l.byClient[conn.client], conn)
	return true, displaced
}

// greediest returns the oldest connection of the client with most, if that should give way to a client that holds this many.
func (l *Limits) greediest(held int) *countedConn {
	var most []*countedConn
	for _, conns := range l.byClient {
		if len(conns) > len(most) || len(conns) == len(most) && conns[0].opened.Before(most[0].opened) {
			most = conns
		}
	}
	if len(most) > held+1 || len(most) > held && l.Stale > 0 && time.Since(most[0].opened) >= l.Stale {
		return most[0]
	}
	return nil
}

// leave may be repeated.
func (l *Limits) leave(conn *countedConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	conns := l.byClient[conn.client]
	index := slices.Index(conns, conn)
	if index < 0 {
		return
	}
	l.open--
	l.byClient[conn.client] = slices.Delete(conns, index, index+1)
	if len(conns) == 1 {
		delete(l.byClient, conn.client)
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
		counted := &countedConn{conn, l.limits, client, time.Now()}
		admitted, displaced := l.limits.enter(counted)
		if displaced != nil {
			_ = displaced.Close() // its server learns of it at the next read or write
		}
		if admitted {
			return counted, nil
		}
		if l.limits.Refused != nil {
			l.limits.Refused(from)
		}
		_ = conn.Close() // nothing was written
	}
}

type countedConn struct {
	net.Conn
	limits *Limits
	client netip.Prefix
	opened time.Time
}

func (c *countedConn) Close() error {
	c.limits.leave(c)
	return c.Conn.Close()
}

// CloseWrite lets net/http deliver a refusal before it drops the rest of an oversized request.
func (c *countedConn) CloseWrite() error {
	if conn, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return nil
}
