package subscriber

import (
	"fmt"
	"slices"

	"tallygate/agent/subscriber/compact"
	"tallygate/agent/subscriber/outbox"
)

// A server that debits every request that it gets must get none twice. So a request for it is stored
// as unsent, and that mark is taken off, on disk, before it leaves. One without the mark may have been
// debited: its usage goes to the log, and a new request without usage takes its place.

// Unrepeatable is a Protocol whose server may be such a one.
type Unrepeatable interface {
	DebitsRepeats() bool
}

// Depart must come before each copy of a request that is Once, when there is a path for it. doubt says
// that a server may have acted on an earlier copy. Depart does not block. When the ledger is ready it
// calls send with the request to use from then on, which is a new one if the old is in doubt.
func (r *Request) Depart(doubt bool, send func(*Request)) { r.flight.depart(doubt, send) }

// unconfirmed is a report that a server may or may not have debited.
type unconfirmed struct {
	credit  string
	request *Request
}

// successor returns a new request in the place of one that may have been debited. It reports zero for
// each quota that asked, since a server takes a grant that is never accounted for as used.
func (r *Request) successor(number uint32, tag uint64) *Request {
	next := *r
	next.Number, next.Tag, next.Resent, next.unsent = number, tag, false, false
	next.Reports = slices.Clone(r.Reports)
	for i := range next.Reports {
		report := &next.Reports[i]
		report.Used, report.AfterChange, report.Split = Usage{}, Usage{}, false
		report.HasUsage = report.HasUsage || report.Wants
	}
	return &next
}

// forfeit gives up the usage of the pending Update.
func (s *step) forfeit(c *session) {
	if !c.totals { // where the next report makes up for it
		s.unconfirmed = append(s.unconfirmed, unconfirmed{c.credit, c.pending})
	}
	c.pending = c.pending.successor(c.number, s.issuer.tag(c.credit))
	c.number++
	c.doubtful = false
}

// markUnsent notes that no server has had the pending request, if that will matter after a restart.
func (s *step) markUnsent(c *session) {
	c.pending.unsent = c.pending.Kind == Update && !c.doubtful && s.issuer.sendsOnce(c.credit)
}

// depart readies the pending request to leave.
func (s *step) depart(c *session, doubt bool) {
	if doubt || c.doubtful {
		s.forfeit(c)
	}
	c.pending.unsent = false
}

// tryFinal makes the next try at a closing that has only its Final request left.
func (l *line) tryFinal(c *closing, delivery *outbox.Delivery) {
	request := c.final
	request.Resent = !request.unsent && (request.Resent || delivery.Repeated)
	doubtful := request.Resent
	f := new(flight)
	f.depart = func(doubt bool, send func(*Request)) {
		if doubt || doubtful {
			l.abandon(&c.final)
			c.final = *c.final.successor(c.final.Number+1, l.Tag())
			doubtful = false
		}
		c.final.unsent = false
		next := l.board(c.final, f)
		delivery.Amend(compact.Append(nil, c.code), func() { send(next) })
	}
	f.ended = func(o outcome) {
		switch {
		case o.answer != nil && o.answer.StillOpen && c.final.MayBeBehind():
			l.log.Warn("the server did not take a final report after a reboot for the session's end, so it is closed again without usage. "+
				"If state_dir is an old copy, the usage may be billed already, and sessions that began after the copy must be closed on the server",
				"subscriber", c.final.Subscriber.ID, "session", c.final.ID, "request", c.final.Number, "octets", c.final.Used().Octets())
			c.disown(l.Tag())
			delivery.Continue(compact.Append(nil, c.code))
		case o.answer != nil:
			delivery.Done()
		case l.once && !doubtful && !c.final.unsent && o.failure.Delivery != Unanswered:
			c.final.unsent = true
			delivery.Amend(compact.Append(nil, c.code), delivery.Retry)
		default:
			delivery.Retry()
		}
	}
	l.send(request, f)
}

// abandon tells the operator of usage that the server may or may not have debited.
func (l *line) abandon(request *Request) {
	if request.Used() == (Usage{}) {
		return
	}
	l.noteUnconfirmed(request)
	l.alarms.Raise(outbox.AlarmExpired, l.credit+" updates", fmt.Sprintf(
		"%d reports were never confirmed, the last in %q; the log names each", l.abandoned.Add(1), request.ID))
}

func (l *line) noteUnconfirmed(request *Request) {
	used := request.Used()
	if used != (Usage{}) {
		l.log.Warn("the server never confirmed a report; check whether it was billed", "subscriber", request.Subscriber.ID,
			"session", request.ID, "request", request.Number, "octets", used.Octets(), "seconds", used.Seconds)
	}
}

// Used is the sum of the request's reports.
func (r *Request) Used() (used Usage) {
	for i := range r.Reports {
		used = used.Plus(r.Reports[i].Used)
	}
	return used
}

// codeSending stores Resent and unsent as one number, in the place of the flag that Resent once was.
func (r *Request) codeSending(c *compact.Coder) {
	const resent, unsent = 1, 2
	var sending uint8
	if r.unsent {
		sending = unsent
	} else if r.Resent {
		sending = resent
	}
	compact.Number(c, &sending)
	if c.Reading() {
		r.Resent, r.unsent = sending == resent, sending == unsent
	}
}
