package ipfix

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"tallygate/platform/transport"
)

const (
	connectTimeout = 10 * time.Second
	// stallTimeout is how long a collector may leave a message in our queue.
	stallTimeout = 30 * time.Second
	// stopGrace is how long the messages in flight may take to leave when the exporter stops.
	stopGrace = time.Second
)

var (
	errClosed  = errors.New("the collector closed the connection")
	errStalled = errors.New("the collector has taken nothing for " + stallTimeout.String())
	errMoved   = errors.New("the collector's name has another address")
	errBounced = errors.New("an ICMP error has come back")
)

// link is the socket of one session.
type link struct {
	conn     net.Conn
	datagram bool
	// ended has the first reason for which the link cannot go on as its cause.
	ended   context.Context
	fail    context.CancelCauseFunc
	watched chan struct{}
	timer   *time.Timer
}

func dial(ctx context.Context, settings *Collector, address transport.Endpoint) (*link, error) {
	dialing, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	conn, err := transport.Dial(dialing, address, transport.DialOptions{TLS: settings.TLS})
	if err != nil {
		return nil, err
	}
	l := &link{conn: conn, datagram: settings.overUDP(), watched: make(chan struct{}), timer: time.NewTimer(0)}
	if l.datagram {
		if err := transport.ReportBounces(conn); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	l.ended, l.fail = context.WithCancelCause(context.Background())
	context.AfterFunc(l.ended, func() { _ = conn.SetWriteDeadline(time.Now()) }) // fails only once it is closed
	go l.watch()
	return l, nil
}

// routed reports whether the link's datagrams may pass a router.
func (l *link) routed() bool {
	peer := transport.RemoteAddrPort(l.conn).Addr()
	return l.datagram && !peer.IsLoopback() && peer != transport.AddrPort(l.conn.LocalAddr()).Addr()
}

// watch reads only to learn of the end: a collector has nothing to say.
func (l *link) watch() {
	defer close(l.watched)
	ignored := make([]byte, 2048)
	for l.ended.Err() == nil {
		if _, err := l.conn.Read(ignored); errors.Is(err, io.EOF) {
			l.fail(errClosed)
		} else if err != nil {
			l.fail(err)
		}
	}
}

func (l *link) write(now time.Time, message []byte) (written int) {
	err := l.conn.SetWriteDeadline(now.Add(stallTimeout))
	if err == nil && l.ended.Err() == nil { // in this order, so that the deadline of an end stands
		written, err = l.conn.Write(message)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = errStalled
	}
	if err != nil {
		l.fail(err)
	}
	return written
}

// wait returns when the link ends, a channel is closed, or a time other than zero comes.
func (l *link) wait(until time.Time, grown, stopping <-chan struct{}) {
	var due <-chan time.Time
	if !until.IsZero() {
		l.timer.Reset(time.Until(until))
		due = l.timer.C
	}
	select {
	case <-due:
	case <-grown:
	case <-stopping:
	case <-l.ended.Done():
	}
}

// close ends the session, and returns where the next one starts.
func (l *link) close(s *session) progress {
	var bounce *transport.Bounce
	if l.datagram {
		bounce = transport.FirstBounce(l.conn, make([]byte, headerSize))
	}
	queued, err := transport.Queued(l.conn)
	if err == nil && bounce == nil {
		s.observe(time.Now(), queued)
	}
	// The socket's last errors change nothing. What is queued will be resent, so it must not leave as well.
	if err == nil && queued == 0 {
		_ = l.conn.Close()
	} else {
		_ = transport.Abort(l.conn)
	}
	<-l.watched
	return s.end(bounce)
}
