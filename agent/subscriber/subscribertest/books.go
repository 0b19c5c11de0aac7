package subscribertest

import (
	"fmt"
	"slices"

	"tallygate/agent/subscriber"
)

// Groups are the rating groups of a Schedule's two buckets.
var Groups = [2]uint32{1, 20}

// Claim is one copy of a request, as a server sees it.
type Claim struct {
	Session string
	Kind    subscriber.Kind
	Number  uint32
	Tag     uint64
	Resent  bool
	// Used is by bucket. A shared quota has the first.
	Used [2]subscriber.Usage
	// Content is the rest of what a repeat must say again.
	Content string
}

func (c *Claim) String() string {
	return fmt.Sprintf("%s %c%d tag %d resent %t %v", c.Session, " IUT"[c.Kind], c.Number, c.Tag, c.Resent, c.Used)
}

func (c *Claim) octets() uint64 { return c.Used[0].Octets() + c.Used[1].Octets() }

// Books are what a model server remembers. They know nothing of the ledger's logic, and fail the
// schedule when a request breaks RFC 8506 or reports more than was granted.
type Books struct {
	// Totals says that a claim has its session's running totals, and Pooled that the buckets share their grants.
	Totals, Pooled bool
	// Lenient takes usage even for a session that has ended.
	Lenient bool
	// DebitsDuplicates says that the server knows no request again, so that none with usage may come twice.
	DebitsDuplicates bool

	schedule  *Schedule
	allowance subscriber.Allowance
	sessions  map[string]*booked
	// debited is by bucket.
	debited [2]uint64
	// sent counts every copy of every request.
	sent int
}

// booked is one session.
type booked struct {
	// requests has each number's latest version.
	requests      []*exchange
	opened, ended bool
	// rejected says that its Initial request has had an error.
	rejected bool
	used     [2]subscriber.Usage
	granted  [2]subscriber.Amount
	// everGranted is the sum of its grants.
	everGranted uint64
}

type exchange struct {
	Claim
	// declined says that it was turned down for good, and named that the agent's log calls it unconfirmed.
	debited, declined, named bool
}

func (b *Books) session(id string) *booked {
	if b.sessions[id] == nil {
		b.sessions[id] = new(booked)
	}
	return b.sessions[id]
}

func (s *booked) find(number uint32) *exchange {
	if i := slices.IndexFunc(s.requests, func(e *exchange) bool { return e.Number == number }); i >= 0 {
		return s.requests[i]
	}
	return nil
}

// Sent judges a copy as it leaves the agent.
func (b *Books) Sent(c *Claim) {
	b.schedule.Note("request", c)
	b.sent++
	s := b.session(c.Session)
	switch first := s.find(c.Number); {
	case first == nil:
		b.checkNumber(s, c)
		s.requests = append(s.requests, &exchange{Claim: *c})
	case first.Tag != c.Tag:
		if first.debited {
			b.schedule.Failf("%v takes the number of %v, which was debited", c, &first.Claim)
		}
		*first = exchange{Claim: *c}
	case first.Kind != c.Kind || first.Used != c.Used || first.Content != c.Content:
		b.schedule.Failf("%v %q came again as %v %q", &first.Claim, first.Content, c, c.Content)
	case first.debited && !c.Resent:
		b.schedule.Failf("%v came again without its mark", c)
	default:
		b.schedule.Note("repeat")
	}
}

// checkNumber holds a new request to RFC 8506, section 8.2.
func (b *Books) checkNumber(s *booked, c *Claim) {
	if (c.Number == 0) != (c.Kind == subscriber.Initial) {
		b.schedule.Failf("%v has the wrong number for its kind", c)
	}
	if b.DebitsDuplicates { // where a request that may have left gives way to the next number, even if it is the last
		return
	}
	// With totals, a Final request supersedes an Update that a kill may have kept from leaving.
	if c.Number > 1 && s.find(c.Number-1) == nil && (!b.Totals || c.Kind != subscriber.Final) {
		b.schedule.Failf("%v skips a number", c)
	}
	for _, e := range s.requests {
		if e.Kind == subscriber.Final && e.Number < c.Number {
			b.schedule.Failf("%v follows the session's last request", c)
		}
	}
}

// Fate is what a server made of a claim.
type Fate uint8

// The fates.
const (
	Taken Fate = iota
	Duplicate
	UnknownSession
)

// Take debits a claim, unless it has done so before or has no session for it.
func (b *Books) Take(c *Claim) Fate {
	s := b.session(c.Session)
	e := s.find(c.Number)
	switch {
	case e.Tag != c.Tag:
		b.schedule.Failf("%v was still on its way when %v took its number", c, &e.Claim)
	case e.debited && b.DebitsDuplicates && c.Kind != subscriber.Initial:
		b.schedule.Failf("%v was debited twice", c)
	case e.debited:
		b.schedule.Note("duplicate", c)
		return Duplicate
	case c.Kind != subscriber.Initial && (!s.opened || s.ended && !b.Lenient):
		b.schedule.Note("unknown session", c)
		e.declined = c.Kind == subscriber.Final && !s.opened && s.rejected
		return UnknownSession
	}
	b.schedule.Note("debit", c)
	e.debited, s.opened, s.ended = true, true, s.ended || c.Kind == subscriber.Final
	b.debit(s, c)
	return Taken
}

func (b *Books) debit(s *booked, c *Claim) {
	before := s.used
	overtaken := slices.ContainsFunc(s.requests, func(e *exchange) bool { return e.debited && e.Number > c.Number })
	for i, used := range c.Used {
		if b.Totals {
			used = used.Minus(s.used[i])
		}
		s.used[i] = s.used[i].Plus(used)
		b.debited[i] += used.Octets()
		if overtaken && b.DebitsDuplicates { // the grants since then count from after this usage
			s.granted[i].Total += used.Octets()
			if s.granted[i].Seconds > 0 {
				s.granted[i].Seconds += used.Seconds
			}
		}
	}
	b.checkGrants(s, c, before)
}

// checkGrants allows the usage between two reports to go beyond the grants by one outage's allowance,
// and by the rest of the portion that was being served when the first of them was made.
func (b *Books) checkGrants(s *booked, c *Claim, before [2]subscriber.Usage) {
	portions := uint64(b.allowance.Attempts)
	if c.Kind == subscriber.Final { // which may carry an Update's usage too
		portions *= 2
	}
	slack := (portions + 1) * b.allowance.Octets
	exceeds := func(used, before, granted, slack uint64) bool {
		if used > granted && slack > 0 {
			b.schedule.Note("allowance used")
		}
		return used > max(granted, before)+slack
	}
	var beyond bool
	for i, limit := range s.granted {
		beyond = beyond || !b.Pooled && exceeds(s.used[i].Octets(), before[i].Octets(), limit.Total, slack) ||
			slack == 0 && limit.Seconds > 0 && s.used[i].Seconds > limit.Seconds
	}
	// A pool serves until it is replaced, so any member may have used any grant.
	if beyond || b.Pooled && exceeds(s.used[0].Plus(s.used[1]).Octets(), before[0].Plus(before[1]).Octets(), s.everGranted, 2*slack) {
		b.schedule.Failf("%v brings the session to %v, beyond its grants of %v", c, s.used, s.granted)
	}
}

// Grant gives a bucket more octets, and maybe time: beyond what its session has reported or, with
// Totals, beyond its earlier grants. It returns how far the session's usage may now go.
func (b *Books) Grant(session string, bucket int, more subscriber.Amount) subscriber.Amount {
	s := b.session(session)
	limit := &s.granted[bucket]
	s.everGranted += more.Total
	octets, seconds := s.used[bucket].Octets(), s.used[bucket].Seconds
	if b.Totals {
		octets, seconds = limit.Total, limit.Seconds
	}
	limit.Units, limit.Total = more.Units, max(limit.Total, octets+more.Total)
	if more.Seconds > 0 {
		limit.Seconds = max(limit.Seconds, seconds+more.Seconds)
	}
	return *limit
}

// Reject notes that a server has answered a claim with an error, and done nothing about it.
func (b *Books) Reject(c *Claim) {
	if c.Kind == subscriber.Initial {
		b.session(c.Session).rejected = true
	}
}

// Refuse ends a session at its Initial request, as a server does that has no such user.
func (b *Books) Refuse(session string) {
	b.schedule.Note("refusal")
	b.session(session).ended = true
}

// Open returns the sessions that have begun and not ended, in order.
func (b *Books) Open() (ids []string) {
	for id, s := range b.sessions {
		if s.opened && !s.ended {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// excused adds up the usage that was not debited, for one of the two reasons that the manual gives:
// an Update was never confirmed, and the log names it; or the server would not open the session.
func (b *Books) excused() (octets [2]uint64) {
	for _, s := range b.sessions {
		for _, e := range s.requests {
			if e.debited || !e.named && !e.declined || e.octets() == 0 {
				continue
			}
			if e.named {
				b.schedule.Note("unbilled update")
			} else {
				b.schedule.Note("unbilled final report")
			}
			octets[0], octets[1] = octets[0]+e.Used[0].Octets(), octets[1]+e.Used[1].Octets()
		}
	}
	return octets
}
