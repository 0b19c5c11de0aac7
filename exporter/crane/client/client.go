// Package client is the agent's side of CRANE (RFC 3423): it listens for servers, and delivers the
// spool's records to one server of each session until they are acknowledged.
//
// Each session is a machine, which holds the protocol and does no I/O, inside a driver, which gives it
// the spool and the time. A conn reads one server's messages, and its outbox writes them.
package client

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"tallygate/platform/logs"
	"tallygate/platform/transport"
)

// Client delivers records to the servers of its sessions.
type Client struct {
	options   Options
	log       *slog.Logger
	listeners []*listener
	counts    struct{ accepted, refused, malformed, errorsReceived, versionQueries atomic.Uint64 }
	workers   sync.WaitGroup
	changes   chan change
	stopped   chan struct{}

	mu      sync.Mutex
	drivers []*driver // replaced, never changed
	// revision counts the replacements of drivers.
	revision atomic.Uint64
	conns    map[linkID]*conn // nil once the client has stopped
	lastLink linkID
}

// Open loads the sessions and starts listening. Run must follow.
func Open(options Options) (*Client, error) {
	c := &Client{
		options: options, log: logs.Throttled(options.Log),
		changes: make(chan change), stopped: make(chan struct{}), conns: make(map[linkID]*conn),
	}
	if _, err := c.addSessions(options.Sessions); err != nil {
		return nil, err
	}
	if err := c.listen(); err != nil {
		c.release()
		return nil, fmt.Errorf("CRANE: %w", err)
	}
	return c, nil
}

// Run serves until the context ends or the spool fails. It then gives records in flight a moment
// to be acknowledged, saves every cursor, and releases all that Open took.
func (c *Client) Run(ctx context.Context) error {
	defer close(c.stopped)
	defer c.release()
	for _, l := range c.listeners {
		c.workers.Go(func() { c.accept(l) })
		if l.queries != nil {
			c.workers.Go(func() { c.answerQueries(l) })
		}
	}
	return c.runSessions(ctx)
}

func (c *Client) release() {
	c.stopListening()
	c.mu.Lock()
	for _, conn := range c.conns {
		conn.out.finish()
		transport.CloseNow(conn.socket)
	}
	c.conns = nil
	c.mu.Unlock()
	c.workers.Wait()
}

// Drained returns once every session has had all that is now in the spool acknowledged, and has saved its cursor.
func (c *Client) Drained(ctx context.Context) error {
	head, _ := c.options.Spool.Head()
	for _, d := range c.sessions() {
		if err := d.cursor.Await(ctx, head, c.stopped); err != nil {
			return err
		}
	}
	return nil
}

// Status returns the client's state now.
func (c *Client) Status() Status {
	c.mu.Lock()
	connections := len(c.conns)
	c.mu.Unlock()
	status := Status{
		Connections: connections, Accepted: c.counts.accepted.Load(), Refused: c.counts.refused.Load(),
		Malformed: c.counts.malformed.Load(), ErrorsReceived: c.counts.errorsReceived.Load(),
		VersionQueries: c.counts.versionQueries.Load(),
	}
	for _, l := range c.listeners {
		status.Listeners = append(status.Listeners, l.endpoint.String())
	}
	for _, d := range c.sessions() {
		status.Sessions = append(status.Sessions, d.status())
	}
	return status
}
