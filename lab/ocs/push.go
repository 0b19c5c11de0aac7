package ocs

import (
	"errors"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/lab/rig"
)

// Reauthorize sends a RAR, and returns the Result-Code of its answer.
func (s *Server) Reauthorize(session string, more ...*diam.AVP) (uint32, error) {
	return s.ask(diam.ReAuth, session, append(AVPs{Uint32(avp.ReAuthRequestType, 0)}, more...))
}

// Abort sends an ASR, and returns the Result-Code of its answer.
func (s *Server) Abort(session string, more ...*diam.AVP) (uint32, error) {
	return s.ask(diam.AbortSession, session, more)
}

// ask uses the newest connection.
func (s *Server) ask(command uint32, session string, more AVPs) (uint32, error) {
	s.mu.Lock()
	if len(s.links) == 0 || s.client == nil {
		s.mu.Unlock()
		return 0, errors.New("the OCS has no client to ask")
	}
	s.lastID++
	id, answers, newest, client := s.lastID, make(chan AVPs, 1), s.links[len(s.links)-1], s.client
	s.waiting[id] = answers
	s.mu.Unlock()

	header := diam.Header{
		CommandFlags: diam.RequestFlag | diam.ProxiableFlag, CommandCode: command, ApplicationID: application, HopByHopID: id, EndToEndID: id,
	}
	newest.send(encode(header, append(AVPs{
		Text(avp.SessionID, session), Text(avp.OriginHost, s.Host), Text(avp.OriginRealm, Realm),
		Text(avp.DestinationRealm, client.Text(avp.OriginRealm)), Text(avp.DestinationHost, client.Text(avp.OriginHost)),
		Uint32(avp.AuthApplicationID, application),
	}, more...)))
	select {
	case answer := <-answers:
		return uint32(answer.Number(avp.ResultCode)), nil
	case <-time.After(rig.Patience):
		return 0, errors.New("the gateway did not answer the OCS")
	}
}

func (s *Server) answered(m *diam.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if answers, ok := s.waiting[m.Header.HopByHopID]; ok {
		delete(s.waiting, m.Header.HopByHopID)
		answers <- m.AVP
	}
}
