package diameter

import (
	"errors"
	"slices"
	"strconv"
	"time"
)

// The bounds of one watchdog period (RFC 3539, section 3.4.1).
const shortestTw, longestTw = DefaultWatchdog - 2*time.Second, DefaultWatchdog + 2*time.Second

// job is a request of the simulation, and all that has been seen of it.
type job struct {
	Request
	call  *Call
	began time.Time

	link     *link // of its latest copy
	hopByHop uint32
	answered bool // that copy
	// doubtful says that a server may have acted on an earlier copy.
	doubtful, redirected, over bool
}

// ending is a call of Done.
type ending struct {
	job *job
	Outcome
	at time.Time
}

// settle judges all that the node has done since the last time.
func (s *simulation) settle() {
	for _, seen := range s.take() {
		l := seen.link
		if !l.greeted && !l.inbound {
			s.links = append(s.links, l)
		}
		switch m := seen.message; {
		case m == nil:
			s.judgeHangUp(l, seen.at)
		case m.Is(FlagRequest):
			s.judgeRequest(l, m, seen.at)
		default:
			s.judgeAnswer(l, m)
		}
		l.greeted = true
	}
	for len(s.endings) > 0 {
		s.judgeEnding(<-s.endings)
	}
	s.links = slices.DeleteFunc(s.links, func(l *link) bool { return l.ended })
	for _, l := range s.links {
		s.require(!l.open || time.Since(l.heard) <= 3*longestTw, "a connection outlasts three silent watchdog periods")
		s.require(!l.open || s.openLink(l.peer) == l, "a peer has two open connections")
		s.require(l.awaited == 0, "a peer's request got no answer")
	}
}

func (s *simulation) openLink(peer *modelPeer) *link {
	return s.findLink(func(l *link) bool { return l.peer == peer && l.open })
}

func (s *simulation) findLink(fits func(*link) bool) *link {
	if i := slices.IndexFunc(s.links, fits); i >= 0 {
		return s.links[i]
	}
	return nil
}

func (s *simulation) judgeHangUp(l *link, at time.Time) {
	if l.ended = true; l.open && !l.excused && !l.leaving && !s.closed {
		s.require(!l.probed.IsZero() && at.Sub(l.probed) >= shortestTw, "the node hung up on a peer that did no wrong")
		s.events.Add("watchdog closings")
	}
}

func (s *simulation) judgeRequest(l *link, m *Message, at time.Time) {
	l.unread = append(l.unread, m)
	s.require((m.Command == commandCapabilities) == (!l.greeted && !l.inbound), "a CER is first on a dialled connection, and nowhere else")
	s.require(m.Command == commandCapabilities || l.open, "a request went out before the capabilities exchange")
	s.require(!s.hopByHops[m.HopByHop], "a Hop-by-Hop ID came twice")
	s.hopByHops[m.HopByHop] = true
	switch m.Command {
	case commandWatchdog:
		s.require(l.probed.IsZero(), "a DWR went out while another was unanswered")
		l.probed, l.everProbed = at, true
	case commandDisconnect:
		s.require(s.closed, "a running node sent a DPR")
		l.leaving = true
	case simulatedCommand:
		s.require(!l.leaving, "a request followed a DPR")
		s.require(at.Sub(l.heard) <= 2*longestTw, "a request went to a peer that is silent for two watchdog periods")
		s.judgeCopy(l, m)
	}
}

func (s *simulation) jobOf(m *Message) *job {
	number, err := strconv.Atoi(SessionID.Or(m.AVPs, ""))
	s.require(err == nil, "a message lost its Session-Id")
	return s.jobs[number]
}

// judgeCopy holds a request to RFC 6733, section 5.5.4, and to the promises of Request.
func (s *simulation) judgeCopy(l *link, m *Message) {
	j := s.jobOf(m)
	s.require(!j.over, "a request went out after its call had ended")
	s.require(m.EndToEnd == j.Message.EndToEnd, "an End-to-End ID changed")
	if j.link != nil && !j.answered {
		s.require(j.link.ended || j.link.everProbed || j.link.excused || j.link.leaving, "a request left a peer that did no wrong")
		j.doubtful = true
		s.events.Add("failovers with the T flag")
	}
	s.require(m.Is(FlagRetransmitted) == (j.doubtful || j.Retransmission), "the T flag is wrong")
	if server := DestinationHost.Or(j.Message.AVPs, ""); !j.MayMove && !j.redirected {
		named := DestinationHost.Or(m.AVPs, "") == server
		s.require(server == "" || named && (l.peer.Host == server || l.peer.relay), "a request left its Destination-Host")
		s.require(server != "" || j.link == nil || j.link.peer == l.peer, "a request moved that may not")
	}
	j.link, j.hopByHop, j.answered = l, m.HopByHop, false
}

func (s *simulation) judgeAnswer(l *link, m *Message) {
	l.awaited--
	if m.Command == commandCapabilities && !l.greeted {
		l.open = ResultCode.Or(m.AVPs, 0) == Success
	} else {
		s.require(ResultCode.Or(m.AVPs, 0) == Success, "a peer's request was refused")
	}
}

func (s *simulation) judgeEnding(e ending) {
	j := e.job
	s.require(!j.over, "a call ended twice, or after it was cancelled")
	j.over = true
	s.require(j.link == nil && e.Peer == "" || j.link != nil && e.Peer == j.link.peer.Name(), "an outcome does not say where the request went last")
	s.require(errors.Is(e.Err, ErrTimeout) == (e.at.Sub(j.began) >= j.Timeout), "a call did not end at its timeout")
	if e.Err != nil {
		s.require(!errors.Is(e.Err, ErrTimeout) || j.Timeout < forever, "a call was forgotten")
		s.events.Add(e.Err.Error())
		return
	}
	s.require(j.answered && s.jobOf(e.Answer) == j && e.Answer.HopByHop == j.hopByHop, "a call got another's answer")
	s.events.Add("answers")
}

// judgeCall holds the answer to a peer's CER to RFC 6733, section 5.6.4, given the peer's other connection.
func (s *simulation) judgeCall(l, other *link, wasOpen bool) {
	switch {
	case other == nil:
		s.require(l.open, "a peer without a connection was refused")
	case !wasOpen:
		s.require(l.open == (simulatedHost > l.peer.Host), "the election had the wrong winner")
		s.events.Add(map[bool]string{true: "elections won", false: "elections lost"}[l.open])
	case l.open:
		s.require(other.leaving || !other.probed.IsZero(), "a connection that works was replaced")
		s.events.Add("connections replaced")
	}
	s.require(l.open != l.ended && (other == nil || other.ended == l.open), "not exactly one connection is left")
}
