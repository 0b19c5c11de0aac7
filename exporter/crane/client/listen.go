package client

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/platform/descriptors"
	"tallygate/platform/transport"
)

const (
	// spareConnections is how many an address may have beyond one for each entry that lists it.
	// The limit is per address, so that no server can crowd out another.
	spareConnections = 64
	// retryPause follows a failure to accept, such as for want of file descriptors.
	retryPause = 100 * time.Millisecond
)

type listener struct {
	net.Listener
	endpoint transport.Endpoint // with the real port
	address  netip.AddrPort
	queries  *net.UDPConn // nil if another listener answers at this address
}

func (c *Client) listen() error {
	for _, endpoint := range c.options.Listen {
		socket, err := transport.Listen(endpoint, c.options.TLS)
		if err != nil {
			return err
		}
		l := &listener{Listener: socket, endpoint: endpoint, address: transport.AddrPort(socket.Addr())}
		l.endpoint.Port = l.address.Port()
		if !slices.ContainsFunc(c.listeners, func(other *listener) bool { return other.address == l.address }) {
			// Version negotiation is optional, and servers fall back to their configured port.
			if l.queries, err = listenForQueries(l.address); err != nil {
				c.log.Warn("CRANE version queries will go unanswered", "error", err)
			}
		}
		c.listeners = append(c.listeners, l)
	}
	return nil
}

func (c *Client) stopListening() {
	for _, l := range c.listeners {
		_ = l.Close() // it may be closed already
		if l.queries != nil {
			_ = l.queries.Close()
		}
	}
}

func (c *Client) accept(l *listener) {
	for {
		socket, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			c.log.Warn("cannot accept a CRANE connection", "listener", l.endpoint.String(), "error", err)
			time.Sleep(retryPause)
			continue
		}
		source := transport.RemoteAddrPort(socket)
		if err := c.admit(socket, source); err != nil {
			c.counts.refused.Add(1)
			c.log.Warn("refused a CRANE connection", "server", source, "error", err)
			transport.CloseNow(socket)
		}
	}
}

// admit starts serving a connection, judging by its source address alone: nothing has been read yet.
func (c *Client) admit(socket net.Conn, source netip.AddrPort) error {
	entries := 0
	for _, d := range c.sessions() {
		entries += d.config.entriesFor(source.Addr())
	}
	if entries == 0 {
		return fmt.Errorf("%w: no session lists the address %v", errStranger, source.Addr())
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conns == nil {
		return errors.New("the agent is stopping")
	}
	open := 0
	for _, other := range c.conns {
		if other.source == source.Addr() {
			open++
		}
	}
	if open >= entries+spareConnections {
		return fmt.Errorf("this address has %d connections already", open)
	}
	if open > entries && !descriptors.CRANE.Admits(len(c.conns)) { // each address keeps one spare, to replace a dead connection
		return fmt.Errorf("this address has %d connections already, and file descriptors are scarce", open)
	}
	c.lastLink++
	admitted := &conn{
		client: c, link: c.lastLink, source: source.Addr(), identity: source,
		socket: socket, out: newOutbox(socket), reader: wire.NewReader(socket, maxMessage),
	}
	c.conns[admitted.link] = admitted
	c.counts.accepted.Add(1)
	c.workers.Go(func() {
		admitted.serve()
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.conns, admitted.link)
	})
	return nil
}
