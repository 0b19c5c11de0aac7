package subscriber

import (
	"slices"
	"sync"

	"tallygate/agent/subscriber/compact"
	"tallygate/agent/subscriber/outbox"
)

// patience is how often a server may ignore an Update before the Final request goes out behind it.
const patience = 1

// closing is the end of a session, as the outbox keeps it.
type closing struct {
	credit string
	// first, if set, is a request that must get through before the Final one.
	first *Request
	final Request
	// silences counts the tries of first that a server in service has ignored.
	silences uint8
}

// closing returns what the server must still be told.
func (c *session) closing() (last closing, needed bool) {
	last = closing{credit: c.credit, final: *c.final}
	last.final.Number, last.final.State = c.number, c.state
	switch pending := c.pending; {
	case pending == nil:
	case pending.Kind == Initial && !last.final.carriesOctets():
		return last, c.doubtful
	case pending.Kind == Update && !c.doubtful:
		last.final.Number = pending.Number
		last.final.takeOver(pending)
	case pending.Kind == Update && c.totals:
		last.final.takeOver(pending)
	default:
		last.first = new(*pending)
		last.first.Resent = c.doubtful
	}
	return last, !c.void
}

func (r *Request) carriesOctets() bool {
	return slices.ContainsFunc(r.Reports, func(report Report) bool { return report.Used.Octets() > 0 })
}

// takeOver adds the usage of an earlier request that no server has taken.
func (r *Request) takeOver(earlier *Request) {
	r.Reports = slices.Clone(r.Reports)
	for _, old := range earlier.Reports {
		if !old.HasUsage {
			continue
		}
		i := slices.IndexFunc(r.Reports, func(report Report) bool { return report.Category == old.Category })
		if i < 0 {
			old.Wants, old.Reason, old.Trigger = false, Closing, 0
			r.Reports = append(r.Reports, old)
			continue
		}
		report := &r.Reports[i]
		if old.Split && !report.Split {
			report.Split, report.AfterChange = true, old.AfterChange.Plus(report.Used)
		}
		report.Used, report.HasUsage = report.Used.Plus(old.Used), true
	}
}

// deliver makes the next try at a closing.
//
// The usage of an Update that a server may have debited never moves to another request, where it
// could be billed twice. The Update is repeated until it has an answer, or the session is closed.
// A server that would debit the repeat gets only the Final request.
func (l *line) deliver(delivery *outbox.Delivery) {
	var c closing
	if compact.Read(delivery.Payload, c.code) != nil {
		delivery.Retry() // another version's: it waits for that one, or expires with the alarm
		return
	}
	switch {
	case c.first == nil:
		l.tryFinal(&c, delivery)
	case l.once && c.first.Kind == Update:
		l.abandon(c.first)
		c.final.takeOver(c.first.successor(c.first.Number, c.first.Tag)) // its quotas, and none of its usage
		c.first = nil
		c.final.Resent = c.final.Resent || c.silences >= patience
		c.final.unsent = !c.final.Resent
		delivery.Continue(compact.Append(nil, c.code))
	case c.silences < patience:
		l.try(*c.first, delivery, func(o outcome) { l.afterFirst(&c, delivery, o) })
	default:
		l.tryBoth(&c, delivery)
	}
}

// noteExpired leaves the operator what a closing that is given up had to report.
func (l *line) noteExpired(payload []byte) {
	var c closing
	err := compact.Read(payload, c.code)
	if err != nil {
		return
	}
	if c.first != nil {
		l.noteUnconfirmed(c.first)
	}
	l.noteUnconfirmed(&c.final)
}

func (l *line) try(request Request, delivery *outbox.Delivery, ended func(outcome)) {
	request.Resent, request.PrecedesFinal = request.Resent || delivery.Repeated, request.Kind != Final
	request.unsent = false
	l.send(request, &flight{ended: ended})
}

// tryBoth closes the session at a server that drops duplicates, and keeps the order for one that was only stalled.
func (l *line) tryBoth(c *closing, delivery *outbox.Delivery) {
	var mu sync.Mutex
	var first, final *outcome
	note := func(into **outcome) func(outcome) {
		return func(o outcome) {
			mu.Lock()
			defer mu.Unlock()
			switch *into = &o; {
			case first == nil || final == nil:
			case final.answer == nil:
				c.final.Resent = true
				l.afterFirst(c, delivery, *first)
			case first.answer == nil:
				l.abandon(c.first)
				fallthrough
			default:
				delivery.Done()
			}
		}
	}
	l.try(*c.first, delivery, note(&first))
	l.try(c.final, delivery, note(&final))
}

// afterFirst moves a closing on when its first request has had an outcome.
func (l *line) afterFirst(c *closing, delivery *outbox.Delivery, o outcome) {
	switch {
	case o.answer != nil:
		if o.answer.voids(c.first.Kind) {
			delivery.Done()
			return
		}
		if c.first = nil; !c.final.Resent { // or else it has left already, and must stay the same request
			c.final.State = amended(c.final.State, o.answer.State)
		}
	case o.failure.Delivery == Rejected:
		l.abandon(c.first)
		c.first = nil
	// Without its Initial request a Final one means nothing, so silence does not count against that.
	case o.failure.Delivery == Unanswered && c.first.Kind == Update && c.silences < patience:
		c.silences++
		c.final.unsent = false // it now goes out behind each try
	default:
		delivery.Retry()
		return
	}
	delivery.Continue(compact.Append(nil, c.code))
}
