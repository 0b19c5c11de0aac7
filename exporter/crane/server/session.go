package server

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"tallygate/exporter/crane/wire"
)

// How long the agent may take to answer.
const (
	answerPatience = 10 * time.Second
	namesPatience  = 2 * time.Second
)

// errProtocol is wrapped by every error that blames the order or sense of the agent's messages.
var errProtocol = errors.New("the agent broke the protocol")

// session is the server's side of one CRANE session on one connection. It has no socket or clock:
// messages and timeouts go in; messages come out in outbox, and records in a group.
type session struct {
	dialect wire.Dialect
	wishes  wishes
	log     *slog.Logger
	outbox  []wire.Message

	stream   stream
	identity []byte // stream.identityPrefix(); nil until START ACK

	names     names
	requestID uint16
	asking    bool // a GET TMPL is unanswered
	held      *offer
	history   []templateSet

	synchronized bool
	next         uint32 // the DSN that is in sequence
	configID     uint8  // of the latest DATA in sequence
}

// newSession asks for the names ahead of START without waiting, so that an agent that
// ignores queries still delivers.
func newSession(options *Options, connect wire.Connect, log *slog.Logger) *session {
	s := &session{
		dialect: options.Dialect,
		wishes:  wishes{options.Disable, options.Enable},
		log:     log,
		stream:  stream{Agent: options.Agent.Host, Session: options.Session},
	}
	s.send(connect)
	s.send(wire.GetSessions{})
	s.askForNames()
	s.send(wire.Start{})
	return s
}

func (s *session) send(message wire.Message) { s.outbox = append(s.outbox, message) }

func (s *session) started() bool { return s.identity != nil }

// patience is how long a silence may last before timeout is due, or 0 for ever.
func (s *session) patience() time.Duration {
	switch {
	case s.held != nil:
		return namesPatience
	case !s.started():
		return answerPatience
	default:
		return 0
	}
}

func (s *session) timeout() error {
	if s.held == nil {
		return fmt.Errorf("the agent did not answer START for session %d within %v", s.stream.Session, answerPatience)
	}
	return s.answerOffer()
}

// receive takes one message. After an error the connection must end; the group stays valid.
func (s *session) receive(frame wire.Frame, into *group) error {
	if err := checkSession(frame, s.dialect, s.stream.Session); err != nil {
		return err
	}
	if frame.ID() == wire.IDData {
		return s.receiveData(frame.Data(), into)
	}
	message, err := frame.Decode(s.dialect)
	if err != nil {
		return err
	}
	switch m := message.(type) {
	case wire.StartAck:
		s.stream.BootTime, s.synchronized = m.BootTime, false
		s.identity = s.stream.identityPrefix()
		s.log.Info("session started", "session", s.stream.Session, "bootTime", m.BootTime)
	case wire.GetSessionsResponse:
		s.names.vendor = m.Vendor
	case wire.GetTemplatesResponse:
		s.names.learn(m.Templates)
		return s.stopAsking()
	case wire.TemplateData:
		return s.receiveOffer(offer{m, false})
	case wire.FinalTemplateData:
		return s.receiveOffer(offer{wire.TemplateData(m), true})
	case wire.Error:
		s.log.Warn("the agent reports an error", "description", m.Description, "code", m.Code)
		return s.stopAsking() // ERROR does not say which request it answers
	case wire.StopAck, wire.StartNegotiateAck, wire.StatusResponse:
	default:
		return fmt.Errorf("%w: it sent %v, which only a server may", errProtocol, frame.ID())
	}
	return nil
}

func checkSession(frame wire.Frame, dialect wire.Dialect, want uint8) error {
	switch got := frame.Session(dialect); {
	case got == want || frame.ID() == wire.IDGetSessionsResponse || frame.ID() == wire.IDError:
		return nil
	case got == 0 && frame.Session(dialect.Other()) == want:
		return fmt.Errorf("%w: its headers are those of the %v dialect", errProtocol, dialect.Other())
	default:
		return fmt.Errorf("%w: it sent %v for session %d, not %d", errProtocol, frame.ID(), got, want)
	}
}

// receiveData follows section 2.7. Every record is checked for being a duplicate, with the D bit or without.
func (s *session) receiveData(data wire.Data, into *group) error {
	switch {
	case !s.started():
		return fmt.Errorf("%w: DATA before START ACK", errProtocol)
	case data.Synchronize:
	case !s.synchronized:
		return fmt.Errorf("%w: the first DATA lacks the S bit", errProtocol)
	case data.DSN != s.next:
		if !into.endsInRepeat() { // each repeated ack may start a resend, so a burst shares one
			s.log.Warn("discarding DATA that is out of sequence", "dsn", data.DSN, "expected", s.next)
			into.repeatAck(s.stream, s.next, s.configID)
		}
		return nil
	}
	format, err := s.formatter(data.ConfigID, data.TemplateID)
	if err != nil {
		return err
	}
	lines, err := format.appendRecord(into.lines, data.Record)
	if err != nil {
		return fmt.Errorf("DSN %d, template %d: %w", data.DSN, data.TemplateID, err)
	}
	into.lines = appendIdentity(lines, s.identity, data.DSN)
	into.endLine(s.stream, data.DSN, data.ConfigID, traits{format.keys, data.Duplicate})
	s.synchronized, s.next, s.configID = true, data.DSN+1, data.ConfigID
	return nil
}
