package ipfix

import (
	"time"

	"tallygate/platform/transport"
	"tallygate/spool/record"
)

const (
	// maxQueued bounds the octets in the kernel's queue, which a kill would have sent twice.
	maxQueued = 256 << 10
	// maxBurst is how much lost time the pacing makes up for at once.
	maxBurst = 10 * time.Millisecond
)

// source is the records to send, in order.
type source interface {
	peek() (r record.Record, ok bool)
	advance()
}

// session is one transport session of RFC 7011, without its I/O. It opens with the templates alone,
// and sends records once those have drawn no objection.
type session struct {
	*Collector
	flight
	domain   uint32
	message  message
	composed composition // of the message that compose last returned
	next     place       // after the last message written

	// How long the opening templates, and the messages after them, wait for an objection.
	openingPatience, patience time.Duration
	// doubted is where a killed process's last datagrams began, until a message after the opening is settled.
	// The opening is no proof: the router may have spent its ration of errors on those datagrams.
	doubted *place
	// hostInDoubt holds from a quick opening until a message has had the whole time for a late error. A router that
	// finds the host while it looks reports nothing, though it has dropped what its queue did not hold.
	hostInDoubt bool

	accepted bool // the opening templates are settled
	caughtUp bool // the source had nothing when last asked
	full     bool // the kernel's queue is at maxQueued, or the router's may be full
	sendAt   time.Time

	owed           []*record.Template // to send before any record
	templatesAt    time.Time
	sinceTemplates int // data messages
}

type composition struct {
	after              place
	records, shortened uint32
}

// newSession starts at a place. Only UDP carries its sequence on: collectors such as nfcapd
// cannot tell one UDP session from the next.
func newSession(settings *Collector, domain uint32, from place) *session {
	patience := objectionTime
	if !settings.overUDP() {
		from.sequence, patience = 0, 0
	}
	return &session{
		Collector: settings, domain: domain, message: message{limit: settings.MessageSize},
		flight: flight{settled: from}, next: from, owed: templates,
		openingPatience: objectionTime, patience: patience,
	}
}

// expectLateErrors is for a UDP collector on another host. Records stay in doubt for longer, and so do those
// that the spool has kept from keepFrom on. With those, or if it is wary, the opening waits as long.
func (s *session) expectLateErrors(keepFrom uint64, wary bool) {
	s.patience = lateObjectionTime
	if keepFrom < s.next.record {
		s.doubted = &place{record: keepFrom, sequence: s.next.sequence}
	}
	s.hostInDoubt = !wary && s.doubted == nil
	if !s.hostInDoubt {
		s.openingPatience = lateObjectionTime
	}
}

// observe takes the size of the kernel's queue.
func (s *session) observe(now time.Time, queued int) {
	if s.flight.observe(now, queued) {
		s.noteSettled()
	}
	routerFull := s.hostInDoubt && (len(s.messages) >= routerQueueMessages || s.written >= routerQueueOctets)
	s.full = queued >= maxQueued || routerFull
}

func (s *session) noteSettled() {
	if s.accepted {
		s.doubted, s.hostInDoubt = nil, false
	} else if len(s.owed) == 0 && len(s.messages) == 0 {
		s.accepted = true
		if s.overUDP() {
			s.owed = templates // section 8.4 asks for more than one copy
		}
	}
}

// compose returns the message to write now, or nil. The caller must report the write to wrote.
func (s *session) compose(now time.Time, records source) []byte {
	if s.full || now.Before(s.sendAt) || !s.accepted && len(s.owed) == 0 {
		return nil
	}
	_, hasRecords := records.peek()
	if len(s.owed) == 0 && s.refreshDue(now, hasRecords) {
		s.owed = templates
	}
	s.caughtUp = !hasRecords
	s.message.begin(now, s.next.sequence, s.domain)
	s.composed = composition{after: s.next}
	switch {
	case len(s.owed) > 0:
		s.addTemplates(now)
	case hasRecords:
		s.addRecords(records)
	default:
		return nil
	}
	return s.message.data
}

// refreshDue also holds after every pause, since a collector may have restarted in it unnoticed.
func (s *session) refreshDue(now time.Time, hasRecords bool) bool {
	return s.overUDP() && (now.Sub(s.templatesAt) >= s.TemplateInterval && (!hasRecords || s.sinceTemplates > 0) ||
		hasRecords && (s.caughtUp || s.sinceTemplates >= s.TemplateMessages))
}

func (s *session) addTemplates(now time.Time) {
	for len(s.owed) > 0 && s.message.addTemplate(s.owed[0], s.Enterprise) {
		s.owed = s.owed[1:]
	}
	s.templatesAt, s.sinceTemplates = now, 0
}

func (s *session) addRecords(records source) {
	for r, ok := records.peek(); ok; r, ok = records.peek() {
		if !s.message.addRecord(r, record.MaxText) {
			if !s.message.empty() {
				break
			}
			s.message.addShortened(r)
			s.composed.shortened++
		}
		records.advance()
		s.composed.records++
		s.composed.after = place{record: r.ID + 1, sequence: s.next.sequence + s.composed.records}
	}
	s.sinceTemplates++
}

// wrote takes how much of the composed message was written. Less than all must end the session.
func (s *session) wrote(now time.Time, octets int) {
	s.written += uint64(octets)
	if octets < len(s.message.data) {
		return
	}
	s.next = s.composed.after
	sent := sentMessage{after: s.next, end: s.written, sent: now, patience: s.patience}
	if !s.accepted {
		sent.patience = s.openingPatience
	}
	s.messages = append(s.messages, sent)
	if s.Rate > 0 {
		if earliest := now.Add(-maxBurst); s.sendAt.Before(earliest) {
			s.sendAt = earliest
		}
		s.sendAt = s.sendAt.Add(time.Duration(uint64(octets) * 8 * uint64(time.Second) / s.Rate))
	}
}

// wake is when observe or compose next has something to do without new records, or the zero time.
func (s *session) wake(now time.Time) time.Time {
	at := s.nextLook(now)
	switch {
	case now.Before(s.sendAt):
		return earlier(at, s.sendAt)
	case s.overUDP() && s.accepted && !s.full:
		return earlier(at, s.templatesAt.Add(s.TemplateInterval))
	default:
		return at
	}
}

// progress is what to store. A kill is no reason to doubt the datagrams that have left, so the
// next process starts after them, though the spool keeps their records until they are settled.
func (s *session) progress() progress {
	p := progress{keepFrom: s.settled.record, resume: s.settled}
	if s.overUDP() && s.departed > 0 {
		p.resume = s.messages[s.departed-1].after
	}
	if s.doubted != nil {
		p.keepFrom = s.doubted.record
	}
	return p
}

// end settles what can be, and returns where the next session starts. If a datagram bounced,
// that is at the one which the ICMP error quotes or else at the first in doubt.
func (s *session) end(bounce *transport.Bounce) progress {
	switch {
	case bounce == nil:
		s.settle(s.departed)
		return s.progress()
	case bounce.HostUnreachable && s.doubted != nil:
		return progressAt(*s.doubted)
	default:
		s.settleBefore(bounce)
		return progressAt(s.settled)
	}
}

// passOver moves a session with no records in flight on to a later record, when those before it are
// gone from the spool. It reports whether it did.
func (s *session) passOver(id uint64) bool {
	if s.settled != s.next || id <= s.next.record {
		return false
	}
	s.next.record, s.settled.record = id, id
	for i := range s.messages { // templates, of which some may always be in flight
		s.messages[i].after = s.next
	}
	return true
}
