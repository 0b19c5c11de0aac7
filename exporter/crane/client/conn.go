package client

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/platform/transport"
)

const (
	// maxMessage is far above a TMPL DATA ACK that lists every key, or the longest ERROR.
	maxMessage = 1 << 20
	// connectTimeout bounds the TLS handshake and the wait for CONNECT.
	connectTimeout = 10 * time.Second
	// maxLoggedText is how much of a server's ERROR goes into the log.
	maxLoggedText = 512
)

var (
	errOutOfPlace = errors.New("unexpected CRANE message")
	errStranger   = errors.New("not a configured server")
)

// conn is one connection from a server. It may carry any of that server's sessions.
type conn struct {
	client   *Client
	link     linkID
	socket   net.Conn
	out      *outbox
	reader   *wire.Reader
	source   netip.Addr
	identity netip.AddrPort // the source address, with the port from CONNECT once that is known
	members  []membership
	revision uint64 // the client's, when members was made
}

// membership is a session that a connection's server belongs to.
type membership struct {
	*driver
	origin origin
}

// serve handles the connection until it ends, and closes it.
func (c *conn) serve() {
	written := make(chan struct{})
	go func() {
		defer close(written)
		c.out.write()
	}()
	err := c.greet()
	greeted := err == nil
	for err == nil {
		err = c.receive()
	}
	for _, member := range c.members {
		member.leave(c.link)
	}
	c.report(err, greeted)
	c.out.finish()
	// Closing with input unread would reset the connection, and could lose our last message.
	_, _ = io.Copy(io.Discard, c.socket)
	select {
	case <-written:
	case <-time.After(linger):
	}
	transport.CloseNow(c.socket)
	<-written
}

func (c *conn) report(err error, greeted bool) {
	log, counts := c.client.log.With("server", c.identity), &c.client.counts
	switch {
	case errors.Is(err, wire.ErrMalformed), errors.Is(err, errOutOfPlace):
		counts.malformed.Add(1)
		log.Warn("closing a CRANE connection", "error", err)
		c.sendError(wire.RFC, 0, err.Error())
	case !greeted:
		counts.refused.Add(1)
		log.Warn("refused a CRANE connection", "error", err)
		if errors.Is(err, errStranger) {
			c.sendError(wire.RFC, 0, err.Error())
		}
	case errors.Is(err, io.EOF), c.out.finishing():
		log.Info("a CRANE connection has closed")
	default:
		log.Warn("a CRANE connection has failed", "error", err)
	}
}

func (c *conn) sendError(dialect wire.Dialect, session uint8, text string) {
	c.out.send(dialect, session, wire.Error{Time: uint32(time.Now().Unix()), Description: text})
}

// greet waits for CONNECT, which must come first (section 4.5), and finds the server's sessions.
func (c *conn) greet() error {
	tooLate := time.AfterFunc(connectTimeout, c.out.finish)
	frame, err := c.reader.Next()
	if !tooLate.Stop() {
		return fmt.Errorf("no CONNECT within %v", connectTimeout)
	}
	if err != nil {
		return err
	}
	message, err := frame.Decode(wire.RFC)
	if err != nil {
		return err
	}
	connect, ok := message.(wire.Connect)
	if !ok {
		return fmt.Errorf("%w: %v before CONNECT", errOutOfPlace, frame.ID())
	}
	c.identity = netip.AddrPortFrom(c.source, connect.Port)
	return c.findSessions()
}

func (c *conn) findSessions() error {
	c.revision, c.members = c.client.revision.Load(), nil
	for _, d := range c.client.sessions() {
		if index := d.config.serverIndex(c.identity); index >= 0 {
			c.members = append(c.members, membership{d, origin{c.link, c.identity, index}})
		}
	}
	if len(c.members) == 0 {
		return fmt.Errorf("%w: none at %v has the port %d that CONNECT gives", errStranger, c.source, c.identity.Port())
	}
	return nil
}

func (c *conn) receive() error {
	frame, err := c.reader.Next()
	if err == nil && c.revision != c.client.revision.Load() {
		err = c.findSessions()
	}
	if err != nil {
		return err
	}
	member := c.memberFor(frame)
	if frame.ID() == wire.IDDataAck && member != nil {
		member.ack(c.link, frame.DataAck())
		return nil
	}
	dialect := wire.RFC
	if member != nil {
		dialect = member.config.Dialect
	}
	message, err := frame.Decode(dialect)
	if err != nil {
		return err
	}
	switch message := message.(type) {
	case wire.Connect: // some servers repeat it for each session
	case wire.Error:
		c.client.counts.errorsReceived.Add(1)
		c.client.log.Warn("a CRANE server reports an error", "server", c.identity, "code", message.Code,
			"text", message.Description[:min(len(message.Description), maxLoggedText)])
	case wire.GetSessions:
		c.listSessions(message)
	case wire.StatusRequest:
		c.reportStatus(frame, member)
	case wire.Start, wire.Stop, wire.StartNegotiate, wire.TemplateDataAck, wire.FinalTemplateDataAck, wire.GetTemplates, wire.DataAck:
		if c.checkSession(frame, member) {
			member.handle(c.link, c.out, func(m *machine, now time.Time) { m.receive(now, member.origin, message) })
		}
	default:
		return fmt.Errorf("%w: only a client sends %v", errOutOfPlace, frame.ID())
	}
	return nil
}

// memberFor finds the session that a header names. Each dialect keeps the session ID where the other
// keeps flags, which are normally zero, so session 0 is the last guess.
func (c *conn) memberFor(frame wire.Frame) (found *membership) {
	for i := range c.members {
		member := &c.members[i]
		if frame.Session(member.config.Dialect) == member.config.ID && (found == nil || found.config.ID == 0) {
			found = member
		}
	}
	return found
}

func (c *conn) listSessions(request wire.GetSessions) {
	response := wire.GetSessionsResponse{RequestID: request.RequestID, Vendor: c.client.options.Vendor}
	for _, member := range c.members {
		response.Sessions = append(response.Sessions, wire.Session{
			ID: member.config.ID, Name: member.config.Name, Description: member.config.Description,
		})
	}
	c.out.send(wire.RFC, 0, response)
}

// xacctNoSession is the session ID in the XACCT collector's STATUS REQ until it has had DATA.
const xacctNoSession = 0xff

// reportStatus leaves the XACCT collector unanswered: it asks unprompted, and hangs up on any answer.
func (c *conn) reportStatus(frame wire.Frame, member *membership) {
	isXACCT := func(m membership) bool { return m.config.Dialect == wire.XACCT }
	if frame.Session(wire.XACCT) == xacctNoSession && frame.Session(wire.RFC) == 0 && slices.ContainsFunc(c.members, isXACCT) {
		return
	}
	if c.checkSession(frame, member) && !isXACCT(*member) {
		status := c.client.options.Status()
		member.handle(c.link, c.out, func(m *machine, now time.Time) { m.reportStatus(now, c.link, status) })
	}
}

// checkSession reports whether a message is for one of the server's sessions. If not, it answers
// with ERROR, and the server's other sessions go on. Session 0 is served even if its header looks
// swapped, since flags must be ignored (section 3).
func (c *conn) checkSession(frame wire.Frame, member *membership) bool {
	meant, swapped := c.swappedFor(frame, member)
	advice := fmt.Sprintf("set 'dialect: %v' for session %d", meant.Dialect.Other(), meant.ID)
	if swapped {
		c.client.log.Warn("a CRANE server uses the other header order", "server", c.identity, "advice", advice)
	}
	switch {
	case member != nil:
		return true
	case swapped:
		c.sendError(meant.Dialect.Other(), meant.ID, "the session ID and the flags are swapped in the header; on the client, "+advice)
	default:
		dialect := c.members[0].config.Dialect
		session := frame.Session(dialect)
		c.client.log.Warn("a CRANE server names a session that it is not configured in", "server", c.identity, "session", session)
		c.sendError(dialect, session, fmt.Sprintf("%v: this server is not configured in session %d", frame.ID(), session))
	}
	return false
}

// swappedFor finds the session that a header would name in the other order, if it has flags and no session ID.
func (c *conn) swappedFor(frame wire.Frame, member *membership) (meant Session, swapped bool) {
	if member != nil && member.config.ID != 0 {
		return Session{}, false
	}
	for _, candidate := range c.members {
		session := candidate.config
		flags := frame.Session(session.Dialect.Other())
		if frame.Session(session.Dialect) == 0 && flags != 0 && (flags == session.ID || flags == xacctNoSession && session.ID == 0) {
			return session, true
		}
	}
	return Session{}, false
}
