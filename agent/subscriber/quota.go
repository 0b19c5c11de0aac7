package subscriber

import (
	"time"

	"tallygate/platform/datapath"
)

// standing is whether a quota has credit, and if not, why.
type standing uint8

const (
	// empty drops the traffic, and asks when there is some.
	empty standing = iota
	live
	// spent applies the ending, and may be topped up.
	spent
	barred
	terminated
	free
)

// quota is the credit of one bucket, or of all the buckets of a shared account.
type quota struct {
	reason string // why there is no credit
	// ending is what the server said will follow the last grant, or has followed.
	ending *Ending

	// limits are positions, with Active for time of either kind. ceiling is the server's own, which interim credit leaves alone.
	limits, ceiling       datapath.Limits
	lowOctets, lowSeconds uint64
	pool                  *poolShare

	// idleGap makes the kernel keep the time. Otherwise it is clock, which runs from since until deadline at most.
	idleGap                time.Duration
	clock, since, deadline time.Duration

	holding, servedAt    time.Duration
	validUntil, reportAt time.Duration
	// quietUntil keeps traffic from causing a request.
	quietUntil time.Duration
	tariff     *tariff
	pace

	// origin is the position at which the session began.
	origin, reported Usage

	// portions counts the allowances since the last answer, and interim says that one is being served.
	portions uint32
	interim  bool
	bucket   uint8
	standing standing
	granted  Units
	// sought is the unit that the last report asked for, and lastUnits those that will get no more. See refill.go.
	sought, lastUnits Units
	// last says that the grant is the last, and held that there is one which no report has accounted for.
	last, held bool
	due        Reason
	trigger    Units
	// asking says that the quota is in the request that is out, and wanting that it asked for credit there.
	asking, wanting bool
	// refilling says that it asked for lack of credit.
	refilling bool
	// unlessGranted withdraws what is due if that request brings credit.
	unlessGranted bool
}

// position is how far a quota's buckets have counted.
type position struct {
	uplink, downlink uint64
	time             time.Duration
}

func (p position) usage() Usage { return Usage{p.uplink, p.downlink, wholeSeconds(p.time)} }

func (s *step) buckets(q *quota) []datapath.Usage {
	if s.shared {
		return s.reading.Buckets[:len(s.meters)]
	}
	return s.reading.Buckets[q.bucket : q.bucket+1]
}

func (s *step) position(q *quota) position {
	return s.sum(q, s.now.boot, func(u *datapath.Usage) datapath.Counts { return u.Counts })
}

func (s *step) sum(q *quota, at time.Duration, pick func(*datapath.Usage) datapath.Counts) position {
	p := position{time: q.clockAt(at)}
	buckets := s.buckets(q)
	for i := range buckets {
		counts := pick(&buckets[i])
		p.uplink += counts.UplinkOctets
		p.downlink += counts.DownlinkOctets
		p.time += counts.Active
	}
	return p
}

func (q *quota) clockAt(at time.Duration) time.Duration {
	if q.since == 0 {
		return q.clock
	}
	if q.deadline != 0 {
		at = min(at, q.deadline)
	}
	return q.clock + max(at-q.since, 0)
}

func (s *step) stopClock(q *quota) {
	q.clock, q.since, q.deadline = q.clockAt(s.now.boot), 0, 0
}

// serve gives a quota credit up to the limits.
func (s *step) serve(q *quota, limits datapath.Limits, idleGap time.Duration) {
	s.stopClock(q)
	if len(s.buckets(q)) > 1 {
		idleGap = 0
	}
	q.standing, q.reason, q.limits, q.idleGap = live, "", limits, min(idleGap, datapath.MaxIdleGap)
	q.servedAt, q.held, s.stale = s.now.boot, true, true
	if q.idleGap == 0 {
		if limits.Active != datapath.NoTimeLimit {
			q.deadline = s.now.boot + max(limits.Active-s.position(q).time, 0)
		}
		q.since = s.now.boot
	}
}

// withdraw takes a quota's credit away. Its usage is final once the account is settled.
func (s *step) withdraw(q *quota, standing standing, reason string) {
	s.stopClock(q)
	s.unsettled = s.unsettled || q.standing == live
	q.standing, q.reason, q.last, q.interim, s.stale = standing, reason, false, false, true
	if q.tariff != nil {
		q.tariff.at, q.tariff.after = 0, nil
	}
}

// runOut applies the ending that follows the last grant.
func (s *step) runOut(q *quota, reason string) {
	standing := spent
	// A prepaid server's portal keeps the session open for a top-up.
	confined := s.portalFilter() != nil && s.scheme.terms.Counting != FromReport
	if q.ending != nil && q.ending.Action == Terminate && !confined {
		standing = terminated
	}
	s.withdraw(q, standing, reason)
	q.quietUntil = s.now.boot + s.scheme.policy.Recheck
}

func (s *step) signals(q *quota) (all datapath.Signals) {
	buckets := s.buckets(q)
	for i := 0; i < len(buckets) && !s.stale; i++ {
		all |= buckets[i].Signals
	}
	return all
}

// remainder returns what a live quota has left under its tightest octet limit, and of time.
func (s *step) remainder(q *quota) (octets uint64, unit Units, remaining time.Duration) {
	p := s.position(q)
	octets, remaining = datapath.NoLimit, datapath.NoTimeLimit
	consider := func(limit, used uint64, of Units) {
		if limit != datapath.NoLimit && left(limit, used) < octets {
			octets, unit = left(limit, used), of
		}
	}
	consider(q.limits.Total, p.uplink+p.downlink, TotalOctets)
	consider(q.limits.Uplink, p.uplink, UplinkOctets)
	consider(q.limits.Downlink, p.downlink, DownlinkOctets)
	if q.limits.Active != datapath.NoTimeLimit {
		remaining = max(q.limits.Active-p.time, 0)
	}
	return octets, unit, remaining
}

// level says whether a live quota has run out or is low, and of what. The reason is 0 if it is neither.
func (s *step) level(q *quota) (Reason, Units) {
	octets, unit, remaining := s.remainder(q)
	signals := s.signals(q)
	switch {
	case q.pool != nil && signals&datapath.OutOfPool != 0:
		return PoolExhausted, q.granted
	case octets == 0, signals&(datapath.OutOfOctets|datapath.OutOfPool) != 0:
		return Exhausted, unit
	case remaining == 0, signals&datapath.OutOfTime != 0 && q.idleGap > 0:
		return Exhausted, Seconds
	case q.pool != nil && signals&datapath.PoolLow != 0:
		return Threshold, q.granted
	case octets <= q.lowOctets:
		return Threshold, unit
	case remaining <= secondsOf(q.lowSeconds):
		return Threshold, Seconds
	}
	return 0, 0
}

func (s *step) exhausted(q *quota) bool {
	reason, _ := s.level(q)
	return reason == Exhausted || reason == PoolExhausted
}

// watch finds what is due for a quota that is not waiting for an answer.
func (s *step) watch(q *quota) {
	if q.standing == live {
		s.watchGrant(q)
	} else if q.standing != free {
		s.watchTraffic(q)
	}
	if s.passed(q.validUntil) {
		q.validUntil, q.notBefore = 0, 0
		q.demand(Validity, 0)
	}
	if s.passed(q.reportAt) {
		q.reportAt = 0
		q.demand(TariffUpdate, 0)
	}
}

func (s *step) watchGrant(q *quota) {
	reason, unit := s.level(q)
	switch {
	case reason == PoolExhausted:
		s.exhaustPool(q.pool.ID)
	case reason == Exhausted && q.last:
		s.useUp(q, unit)
	case reason != 0:
		q.demand(reason, unit)
	case q.interim:
		q.demand(Needed, 0)
	case q.due == 0 && s.passed(s.holdingDeadline(q)):
		s.withdraw(q, empty, "")
		q.due, q.validUntil, q.quietUntil = Holding, 0, 0
	}
}

// useUp ends a last grant, and makes its report due.
func (s *step) useUp(q *quota, unit Units) {
	s.runOut(q, "its credit is used up")
	if q.due != Forced {
		q.due, q.trigger = LastUnits, unit
	}
}

func (s *step) watchTraffic(q *quota) {
	switch {
	case s.signals(q)&datapath.Wanted != 0 && q.quietUntil <= s.now.boot:
		if q.regranted && q.due == LastUnits { // which waits for its pace, and would ask for nothing
			q.due = 0
		}
		q.demand(Needed, 0)
	case s.position(q).usage().Octets() <= q.reported.Octets() || s.continues(q):
	// What passed between the last report and the end of the grant is still to be reported.
	case q.standing == empty:
		q.demand(Needed, 0)
	default:
		q.demand(LastUnits, 0)
	}
}

func (s *step) continues(q *quota) bool {
	return q.standing == spent && s.treatment(s.catalog, q, int(q.bucket)).action == datapath.Continue
}

// demand makes a report due. The first reason stands, but running out says more than being low.
func (q *quota) demand(reason Reason, trigger Units) {
	if q.due == 0 || q.due == Threshold {
		q.due, q.trigger = reason, trigger
	}
}

func (r Reason) wants() bool { return r != 0 && r != Holding && r != LastUnits && r != Closing }

func (s *step) holdingDeadline(q *quota) time.Duration {
	if q.holding == 0 {
		return 0
	}
	return max(q.servedAt, lastPacket(s.buckets(q))) + q.holding
}

// activePoll is the least time between looks at active time, which runs out with no event.
const activePoll = 50 * time.Millisecond

func (s *step) quotaTimers(q *quota, next *earliest) {
	future := func(at time.Duration) {
		if at > s.now.boot {
			next.of(at)
		}
	}
	future(q.validUntil)
	future(q.reportAt)
	if q.tariff != nil {
		next.of(q.tariff.at)
	}
	if q.standing != live {
		if s.reading.Buckets[q.bucket].Signals != 0 || s.shared {
			future(q.quietUntil)
		}
		return
	}
	future(s.holdingDeadline(q))
	if _, _, remaining := s.remainder(q); remaining != datapath.NoTimeLimit && remaining > 0 {
		if low := secondsOf(q.lowSeconds); remaining > low {
			remaining -= low
		}
		if q.idleGap > 0 {
			remaining = max(remaining, activePoll)
			if lastPacket(s.buckets(q))+q.idleGap < s.now.boot {
				remaining = max(remaining, time.Second)
			}
		}
		next.of(s.now.boot + remaining)
	}
}

// report moves the baseline. An Initial request leaves it, so that interim usage is reported later.
func (s *step) report(q *quota, kind Kind) Report {
	s.seek(q)
	r := Report{Shared: s.shared, Wants: q.due.wants(), Reason: q.due, Trigger: q.trigger, Granted: q.granted}
	if !s.shared {
		r.Category = s.scheme.categories[q.bucket]
	}
	used := s.unreported(q)
	q.asking, q.wanting, q.due, q.trigger, q.unlessGranted = true, r.Wants, 0, 0, false
	q.refilling = r.Reason <= PoolExhausted
	if kind == Initial {
		return r
	}
	r.Used = used
	before := q.reported
	q.reported = q.reported.Plus(r.Used)
	r.Total = q.reported.Minus(q.origin)
	r.HasUsage, q.held = q.held || r.Used != Usage{}, q.standing == live
	if t := q.tariff; t != nil && t.passed {
		r.Split, r.AfterChange, t.passed = true, r.Used.Minus(t.before.Minus(before)), false
	}
	if q.tariff != nil && q.tariff.at == 0 {
		q.tariff = nil
	}
	return r
}
