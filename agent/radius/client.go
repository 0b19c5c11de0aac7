package radius

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"tallygate/platform/logs"
	"tallygate/platform/stall"
)

// Client sends requests to the servers of one service. It is safe for concurrent use.
type Client struct {
	options Options
	noisy   *slog.Logger
	wake    chan struct{}

	mu       sync.Mutex
	machine  *machine
	wires    map[*link]*wire
	unopened []*wire
	finished []finished
}

// finished is an outcome that waits to be told outside the lock.
type finished struct {
	done    func(Outcome)
	outcome Outcome
}

// NewClient returns a client that opens nothing until it runs.
func NewClient(options Options) *Client {
	c := &Client{options: options, noisy: logs.Throttled(options.Log), wake: make(chan struct{}, 1), wires: make(map[*link]*wire)}
	c.machine = newMachine(&options, c, func() float64 { return rand.Float64()/5 - 0.1 }, time.Now())
	return c
}

// Send queues a request. It never blocks.
func (c *Client) Send(request Request) {
	c.event(func(now time.Time) { c.machine.submit(request, now) })
}

// Status returns the state of each server.
func (c *Client) Status() (servers []ServerStatus) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.machine.servers {
		s.status.Waiting = s.queue.Len()
		servers = append(servers, s.status)
	}
	return servers
}

// Run serves until the context ends.
func (c *Client) Run(ctx context.Context) error {
	var wires sync.WaitGroup
	defer wires.Wait()
	timer := time.NewTimer(0)
	defer timer.Stop()
	var next time.Time
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-c.wake:
		case <-timer.C:
		}
		stall.CatchUp(next)
		c.mu.Lock()
		next = c.machine.advance(time.Now())
		unopened, finished := c.unopened, c.finished
		c.unopened, c.finished = nil, nil
		c.mu.Unlock()
		for _, w := range unopened {
			wires.Go(func() { w.run(ctx) })
		}
		for _, f := range finished {
			f.done(f.outcome)
		}
		if timer.Stop(); !next.IsZero() {
			timer.Reset(time.Until(next))
		}
	}
}

// event gives the machine some news, and has Run act on it.
func (c *Client) event(tell func(now time.Time)) {
	c.mu.Lock()
	tell(time.Now())
	c.mu.Unlock()
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Client) dial(l *link) {
	w := &wire{client: c, link: l, out: make(chan []byte, wireBacklog), hungUp: make(chan struct{})}
	c.wires[l], c.unopened = w, append(c.unopened, w)
}

func (c *Client) hangUp(l *link) { close(c.wires[l].hungUp) }

func (c *Client) transmit(l *link, packet []byte) { c.wires[l].send(packet) }

func (c *Client) finish(request *Request, outcome Outcome) {
	c.finished = append(c.finished, finished{request.Done, outcome})
}

func (c *Client) dropped(s *server, why drop) {
	c.noisy.Warn("dropped a packet from a RADIUS server", "server", s.status.Address, "because", string(why))
}

func (c *Client) changed(s *server) {
	if s.status.Up {
		c.options.Alarms.Clear(AlarmServerDown, s.status.Address)
	} else {
		c.options.Alarms.Raise(AlarmServerDown, s.status.Address, s.status.Problem)
	}
}
