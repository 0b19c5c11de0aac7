package subscriber

import "tallygate/platform/datapath"

// A server that goes by running totals says "no more" by not raising a limit. Volume and time are
// refilled apart, so each has its own last grant. In this file a unit is Volume or Seconds.

// whole takes any kind of octets for Volume.
func (u Units) whole() Units {
	if u&Volume != 0 {
		return u | Volume
	}
	return u
}

// raisedUnits returns the units in which limits allow more than old.
func raisedUnits(limits, old datapath.Limits) (raised Units) {
	if limits.Total > old.Total || limits.Uplink > old.Uplink || limits.Downlink > old.Downlink {
		raised = Volume
	}
	if limits.Active > old.Active {
		raised |= Seconds
	}
	return raised
}

// limitedUnits returns the units that limits bound.
func limitedUnits(limits datapath.Limits) Units { return raisedUnits(datapath.NoLimits(), limits) }

// keeping returns limits with those of old in some units.
func keeping(limits, old datapath.Limits, units Units) datapath.Limits {
	if units&Volume != 0 {
		limits.Total, limits.Uplink, limits.Downlink = old.Total, old.Uplink, old.Downlink
	}
	if units&Seconds != 0 {
		limits.Active = old.Active
	}
	return limits
}

// seek notes which unit a report asks for. A quota without credit goes on seeking the one that it lacked.
func (s *step) seek(q *quota) {
	if s.scheme.terms.Counting == FromReport {
		return
	}
	if q.trigger == 0 && q.standing != live {
		q.trigger = q.sought
		return
	}
	q.sought = q.trigger.whole() & limitedUnits(q.ceiling)
}

// refill is what an amount means beside the grant that a quota has had.
type refill struct {
	// raised is the units that get more, last those that will get no more, and kept those whose limit stays.
	raised, last, kept Units
}

// refillable says that the quota's next grant is measured against an earlier one.
func (s *step) refillable(q *quota) bool {
	return s.scheme.terms.Counting != FromReport && q.granted != 0
}

func (s *step) refillOf(q *quota, amount Amount) refill {
	r := refill{raised: raisedUnits(s.limitsOf(q, amount), q.ceiling)}
	if q.standing != live {
		return r
	}
	r.last = (q.lastUnits | q.sought) &^ r.raised
	switch {
	case !q.refilling: // the server asked, and may take credit back
	case r.raised == 0:
		r.kept = Volume | Seconds
	default:
		r.kept = r.last
	}
	return r
}

// statusOfRefill is statusOf, for a refillable quota that is given an amount.
func (s *step) statusOfRefill(q *quota, amount Amount) Status {
	r := s.refillOf(q, amount)
	if s.endsRefills(q, r) {
		return NoMore
	}
	amount.Units &^= r.kept
	if s.scheme.terms.Counting == Cumulative && amount.allowsNothing() {
		return OutOfCredit
	}
	return Granted
}

// endsRefills reports whether there is no point in asking again.
func (s *step) endsRefills(q *quota, r refill) bool {
	switch {
	case q.standing != live:
		return r.raised == 0 || q.sought&^r.raised != 0
	case !q.interim && s.usedUp(q, r.last):
		return true // more of the other unit is no help
	case r.raised != 0:
		return false
	case q.last:
		return true
	default:
		return q.refilling && (q.sought == 0 || limitedUnits(q.ceiling)&^r.last == 0)
	}
}

// usedUp reports whether a live quota has run out of one of these units.
func (s *step) usedUp(q *quota, units Units) bool {
	reason, unit := s.level(q)
	return reason == Exhausted && unit&units != 0
}

// grantRefill is grant for a refillable quota. A unit at its last grant has no threshold, and one
// that gets nothing new keeps the threshold that it had.
func (s *step) grantRefill(q *quota, g *Grant) {
	r := s.refillOf(q, g.Amount)
	old := *q
	s.grant(q, g)
	q.ceiling, q.lastUnits, q.sought = keeping(q.ceiling, old.ceiling, r.kept), r.last, 0
	s.serve(q, q.ceiling, q.idleGap)
	unchanged := limitedUnits(q.ceiling) &^ raisedUnits(old.ceiling, q.ceiling) &^ r.raised
	if q.lowOctets == 0 && unchanged&Volume != 0 {
		q.lowOctets = old.lowOctets
	}
	if q.lowSeconds == 0 && unchanged&Seconds != 0 {
		q.lowSeconds = old.lowSeconds
	}
	if q.last || r.last&Volume != 0 {
		q.lowOctets = 0
	}
	if q.last || r.last&Seconds != 0 {
		q.lowSeconds = 0
	}
}

// watchLastUnits makes a grant the last when a unit runs out that will get no more.
func (s *step) watchLastUnits(q *quota) {
	if q.lastUnits != 0 && q.standing == live && !q.last && s.usedUp(q, q.lastUnits) {
		s.makeLast(q, &Grant{})
	}
}
