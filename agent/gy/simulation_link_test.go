package gy_test

import (
	"bytes"
	"io"
	"net"
	"sync"
	"time"

	"tallygate/agent/diameter"
	"tallygate/lab/ocs"
)

// link is a connection to a model server. It answers the base protocol by itself, and leaves it
// to the schedule when a credit-control message arrives, if ever.
type link struct {
	host    string
	toAgent chan []byte
	unread  []byte
	broken  chan struct{}
	once    sync.Once

	mu      sync.Mutex
	written []*diameter.Message
}

func newLink(host string) *link {
	return &link{host: host, toAgent: make(chan []byte, 64), broken: make(chan struct{})}
}

func (l *link) Read(into []byte) (int, error) {
	if len(l.unread) == 0 {
		select {
		case l.unread = <-l.toAgent:
		case <-l.broken:
			return 0, io.EOF
		}
	}
	n := copy(into, l.unread)
	l.unread = l.unread[n:]
	return n, nil
}

func (l *link) Write(wire []byte) (int, error) {
	if l.isBroken() {
		return 0, io.ErrClosedPipe
	}
	for rest := bytes.Clone(wire); len(rest) > 0; {
		size := int(rest[1])<<16 | int(rest[2])<<8 | int(rest[3])
		m, err := diameter.Decode(rest[:size])
		if err != nil {
			return 0, err
		}
		if rest = rest[size:]; m.Application == 0 {
			l.send(l.answer(m, ocs.Success, diameter.AuthApplicationID.New(creditControlApplication)))
			continue
		}
		l.mu.Lock()
		l.written = append(l.written, m)
		l.mu.Unlock()
	}
	return len(wire), nil
}

// take returns what the agent has written since the last call.
func (l *link) take() (written []*diameter.Message) {
	l.mu.Lock()
	defer l.mu.Unlock()
	written, l.written = l.written, nil
	return written
}

func (l *link) answer(to *diameter.Message, result diameter.Result, body ...diameter.AVP) *diameter.Message {
	answer := &diameter.Message{Command: to.Command, Application: to.Application, HopByHop: to.HopByHop, EndToEnd: to.EndToEnd}
	if result.IsProtocolError() {
		answer.Flags = diameter.FlagError
	}
	if id := diameter.SessionID.Or(to.AVPs, ""); id != "" {
		answer.Add(diameter.SessionID.New(id))
	}
	answer.Add(diameter.ResultCode.New(result), diameter.OriginHost.New(l.host), diameter.OriginRealm.New(ocs.Realm))
	answer.Add(body...)
	return answer
}

func (l *link) send(m *diameter.Message) {
	if !l.isBroken() {
		l.toAgent <- m.Encode()
	}
}

func (l *link) isBroken() bool {
	select {
	case <-l.broken:
		return true
	default:
		return false
	}
}

func (l *link) Close() error {
	l.once.Do(func() { close(l.broken) })
	return nil
}

func (*link) LocalAddr() net.Addr              { return &net.TCPAddr{IP: net.IPv4(198, 18, 0, 1)} }
func (*link) RemoteAddr() net.Addr             { return &net.TCPAddr{IP: net.IPv4(198, 18, 0, 2)} }
func (*link) SetDeadline(time.Time) error      { return nil }
func (*link) SetReadDeadline(time.Time) error  { return nil }
func (*link) SetWriteDeadline(time.Time) error { return nil }
