package subscriber

import (
	"math/rand/v2"
	"slices"

	"tallygate/agent/subscriber/compact"
	"tallygate/spool"
)

// staleKey is in marksTable from Disown until the ledger has closed the stored sessions.
const staleKey = "stale"

// numberJump is more requests than a session makes, and small enough for a server that reads the number as signed.
const numberJump = 1 << 29

// Disown tells the next ledger that the stored subscribers are an old copy. Their original went on,
// and may have reported all that they have yet to.
func Disown(update *spool.Update) { update.Put(marksTable, []byte(staleKey), []byte{1}) }

func isStale(store spool.Store) (bool, error) {
	value, err := store.Get(marksTable, []byte(staleKey))
	return value != nil, err
}

// StoredEpoch returns that of the kernel's counts which the stored subscribers go by, or 0.
func StoredEpoch(store spool.Store) (uint64, error) {
	stored, err := readMarks(store)
	return stored.epoch, err
}

// firstSerial is the clock with a random low half, since clones may start in the same second.
func firstSerial(unixSeconds int64) uint64 { return uint64(unixSeconds)<<32 + rand.Uint64N(1<<31) }

// skipSerials passes over those that another copy of the state may have used. It makes a difference
// only if the clock is behind them, and then adds up to 18 hours to their time.
func (m *marks) skipSerials(clock uint64) {
	const neverSet = 1 << 62 // a time in 2004
	if m.serial >= clock&^(1<<32-1) || clock < neverSet {
		m.serial = max(m.serial, clock) + 1<<40 + rand.Uint64N(1<<48)
	}
}

// noteUnsettled gives the operator what the kernel has counted since the copy was made, before that is removed.
func (l *Ledger) noteUnsettled(a *account) {
	reading, err := l.host.Read(a.handle)
	var octets uint64
	for i := range a.meters {
		since := countsSince(reading.Buckets[i].Counts, a.meters[i].seen)
		octets += since.UplinkOctets + since.DownlinkOctets
	}
	if err == nil && octets > 0 {
		l.options.Log.Warn("a subscriber has had traffic since the restored copy was made; check that all of it was billed",
			"subscriber", a.subscriber.ID, "since", a.checkpoint.wall, "octets", octets)
	}
}

// resumeAllStale takes up accounts of which the kernel has none. outlived tells those whose stay
// the original has ended already.
func (l *Ledger) resumeAllStale(accounts []*account, outlived func(*account) bool) {
	l.disownClosings()
	for _, a := range accounts {
		l.step(a, func(s *step) { l.resumeStale(s, outlived(a)) })
	}
}

// resumeStale closes an account's sessions, and reports nothing that a server adds up.
func (l *Ledger) resumeStale(s *step, outlived bool) {
	for i := range s.meters {
		m := &s.meters[i]
		m.recorded, m.recordedAt = m.seen, s.checkpoint
	}
	for _, c := range s.sessions {
		if c.pending != nil && !c.totals {
			l.noteWithheld(c.pending)
		}
		c.pending = nil
	}
	s.resume(true)
	for _, c := range s.sessions {
		if !c.totals {
			l.noteWithheld(c.final)
		}
		c.final.withholdUsage()
		c.number = beyond(c.number)
	}
	if outlived { // a second end would put the copy's lower totals in the place of the true ones
		s.events = slices.DeleteFunc(s.events, func(e Event) bool { return e.Kind != SessionClosed })
	}
}

// disownClosings does the same for the sessions that had ended when the copy was made.
func (l *Ledger) disownClosings() {
	l.round.commit.Delete(marksTable, []byte(staleKey))
	for _, line := range l.lines {
		err := line.outbox.Rewrite(&l.round.commit, func(payload []byte) []byte {
			var c closing
			if compact.Read(payload, c.code) != nil {
				return payload
			}
			if c.first != nil {
				l.noteWithheld(c.first)
			}
			l.noteWithheld(&c.final)
			c.disown(line.Tag())
			return compact.Append(nil, c.code)
		})
		if err != nil {
			l.round.err = err
		}
	}
}

// disown leaves only the end of the session, under a number that no copy of the state has used.
func (c *closing) disown(tag uint64) {
	c.first = nil
	c.final.Tag, c.final.Resent = tag, false
	c.final.withholdUsage()
	c.final.Number = beyond(c.final.Number)
}

// MayBeBehind reports whether this is a Final request whose number the server may have had, from
// a copy of the state that a reboot has hidden.
func (r *Request) MayBeBehind() bool {
	return r.Kind == Final && r.Cause == CountsLost && r.Number < numberJump
}

// beyond is random, so that a copy which is restored twice does not repeat a request.
func beyond(number uint32) uint32 { return number%numberJump + numberJump + rand.Uint32N(numberJump) }

// withholdUsage keeps the running totals, which add nothing when a server gets them again.
func (r *Request) withholdUsage() {
	r.Reports = slices.Clone(r.Reports)
	for i := range r.Reports {
		report := &r.Reports[i]
		report.Used, report.AfterChange, report.Split = Usage{}, Usage{}, false
	}
}

func (l *Ledger) noteWithheld(request *Request) {
	var used Usage
	for i := range request.Reports {
		used = used.Plus(request.Reports[i].Used)
	}
	if used != (Usage{}) {
		l.options.Log.Warn("restored state has usage that may be reported already, so it is not reported again; check whether it was billed",
			"subscriber", request.Subscriber.ID, "session", request.ID, "request", request.Number, "octets", used.Octets(), "seconds", used.Seconds)
	}
}
