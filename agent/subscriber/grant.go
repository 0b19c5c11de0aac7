package subscriber

import (
	"cmp"
	"time"

	"tallygate/platform/datapath"
)

// maxOctets is more than any link carries, and keeps sums from overflowing.
const maxOctets = 1 << 61

func (g *Grant) givesCredit() bool { return g.Status == Granted && g.Amount.Units != 0 }

func (a Amount) allowsNothing() bool {
	none := func(unit Units, n uint64) bool { return a.Units&unit != 0 && n == 0 }
	return none(TotalOctets, a.Total) || none(Seconds, a.Seconds) || none(UplinkOctets, a.Uplink) && none(DownlinkOctets, a.Downlink)
}

// statusOf is what a grant comes to for this quota.
func (s *step) statusOf(q *quota, g *Grant) Status {
	counting := s.scheme.terms.Counting
	switch {
	case g.Final != nil && (g.Status == Later || g.Status == Granted && g.Amount.Units == 0):
		return OutOfCredit
	case g.Status != Granted:
		return g.Status
	case g.Amount.Units == 0:
		return Later
	case s.refillable(q):
		return s.statusOfRefill(q, g.Amount)
	case counting != Incremental && g.Amount.allowsNothing():
		return OutOfCredit
	}
	return Granted
}

func (s *step) apply(q *quota, g *Grant, status Status) {
	// A server that lists every group repeats its refusals. That must not put off the time to ask again.
	repeated := !q.asking && q.reason != "" && status != Granted
	quietUntil := q.quietUntil
	if q.asking || status != Later && !repeated {
		q.validUntil, q.reportAt = 0, 0
	}
	if g.Validity > 0 && (!repeated || q.validUntil == 0) {
		q.validUntil = s.after(max(g.Validity, time.Second))
	}
	if g.ReportAt.After(s.now.wall) {
		q.reportAt = s.now.bootOf(g.ReportAt)
	}
	if q.asking || status == Granted || status == NoMore {
		s.leavePool(q)
	}
	if q.standing == free && status != Free {
		s.chargeAgain(q)
	}
	if status != Later {
		q.portions = 0
	}
	switch status {
	case Granted:
		if s.refillable(q) {
			s.grantRefill(q, g)
		} else {
			s.grant(q, g)
		}
	case Later:
		s.postpone(q, g)
	case OutOfCredit:
		q.ending = cmp.Or(g.Final, q.endingIfSpent())
		s.runOut(q, cmp.Or(brief(g.Reason), "the server gave no credit"))
	case NoMore:
		s.makeLast(q, g)
	case Barred:
		s.bar(q, g)
	case Free:
		s.setFree(q)
	}
	if repeated && quietUntil != 0 {
		q.quietUntil = quietUntil
	}
	// A member that loses its credit stays in the pool, with what it drew, until all are reported.
	if q.pool != nil && q.standing != live {
		q.demand(LastUnits, 0)
	}
}

func (s *step) bar(q *quota, g *Grant) {
	reason := cmp.Or(brief(g.Reason), "the server denied it")
	if !g.Temporary {
		s.withdraw(q, barred, reason)
		return
	}
	s.withdraw(q, empty, reason)
	q.quietUntil = s.now.boot + s.scheme.policy.Recheck
}

// endingIfSpent keeps a redirect in place while the server goes on saying that there is no credit.
func (q *quota) endingIfSpent() *Ending {
	if q.standing == live && !q.last {
		return nil
	}
	return q.ending
}

func (s *step) grant(q *quota, g *Grant) {
	// Service in an outage is reported as soon as the server is back.
	owing := q.interim && g.Final == nil && s.scheme.terms.Counting == FromReport && s.position(q).usage().Octets() > q.reported.Octets()
	q.regranted = !q.wanting && (q.standing == spent || q.standing == terminated)
	q.ceiling = s.limitsOf(q, g.Amount)
	q.granted, q.last, q.ending, q.interim = g.Amount.Units, g.Final != nil, g.Final, false
	s.serve(q, q.ceiling, cmp.Or(max(g.Consumption, 0), s.scheme.policy.IdleGap))
	q.lowOctets, q.lowSeconds = g.LowOctets, g.LowSeconds
	q.dropIdleThresholds(g.Amount)
	if q.due != Forced || q.unlessGranted && !q.last {
		q.due = 0
	}
	if owing {
		q.demand(Needed, 0)
	}
	// The second of two quotas would take the member out of its pool with nothing reported.
	if g.Pool != nil && !s.shared && g.AfterChange == nil {
		s.join(q, g)
	}
	if !g.TariffChange.IsZero() {
		q.tariff = cmp.Or(q.tariff, new(tariff))
		q.tariff.at, q.tariff.after = s.now.bootOf(g.TariffChange), g.AfterChange
	} else if q.tariff != nil {
		q.tariff.at, q.tariff.after = 0, nil
	}
}

// dropIdleThresholds removes the thresholds that would ask in vain, or in a loop.
func (q *quota) dropIdleThresholds(amount Amount) {
	reached := func(unit Units, n, low uint64) bool { return amount.Units&unit != 0 && n <= low }
	if q.last || amount.Units&Volume == 0 || reached(TotalOctets, amount.Total, q.lowOctets) ||
		reached(UplinkOctets, amount.Uplink, q.lowOctets) || reached(DownlinkOctets, amount.Downlink, q.lowOctets) {
		q.lowOctets = 0
	}
	if q.last || amount.Units&Seconds == 0 || reached(Seconds, amount.Seconds, q.lowSeconds) {
		q.lowSeconds = 0
	}
}

// limitsOf turns an amount into positions.
func (s *step) limitsOf(q *quota, amount Amount) datapath.Limits {
	counting := s.scheme.terms.Counting
	if counting == FromReport {
		return s.limitsFrom(q, q.reported, amount)
	}
	limits := s.limitsFrom(q, q.origin, amount)
	if counting == Cumulative {
		return limits
	}
	// An increment that leaves a unit out leaves its limit as it is.
	raise := func(unit Units, limit *uint64, old, more uint64) {
		if old != datapath.NoLimit && q.granted != 0 {
			if *limit = old; amount.Units&unit != 0 {
				*limit = min(old+min(more, maxOctets), maxOctets)
			}
		}
	}
	raise(TotalOctets, &limits.Total, q.ceiling.Total, amount.Total)
	raise(UplinkOctets, &limits.Uplink, q.ceiling.Uplink, amount.Uplink)
	raise(DownlinkOctets, &limits.Downlink, q.ceiling.Downlink, amount.Downlink)
	if q.ceiling.Active != datapath.NoTimeLimit && q.granted != 0 {
		if limits.Active = q.ceiling.Active; amount.Units&Seconds != 0 {
			limits.Active = min(limits.Active+secondsOf(amount.Seconds), longestTime)
		}
	}
	return limits
}

func (s *step) limitsFrom(q *quota, base Usage, amount Amount) datapath.Limits {
	limits := datapath.NoLimits()
	set := func(unit Units, limit *uint64, from, n uint64) {
		if amount.Units&unit == 0 {
			return
		}
		// Several buckets can share only a total, so the tightest limit stands for all.
		if len(s.buckets(q)) > 1 {
			limit, from = &limits.Total, base.Octets()
		}
		*limit = min(*limit, from+min(n, maxOctets))
	}
	set(TotalOctets, &limits.Total, base.Octets(), amount.Total)
	set(UplinkOctets, &limits.Uplink, base.Uplink, amount.Uplink)
	set(DownlinkOctets, &limits.Downlink, base.Downlink, amount.Downlink)
	if amount.Units&Seconds != 0 {
		limits.Active = secondsOf(base.Seconds) + secondsOf(amount.Seconds)
	}
	return limits
}

// postpone handles an answer that neither gives nor refuses.
func (s *step) postpone(q *quota, g *Grant) {
	switch {
	case !q.asking, q.standing > spent:
	case q.standing == spent && q.wanting:
		s.keepQuiet(q, s.scheme.policy.Recheck)
	case q.standing == spent:
		s.keepQuiet(q, q.quietUntil-s.now.boot)
	case !q.wanting:
	case q.standing == live && !q.interim && s.scheme.terms.Counting != FromReport:
		q.lowOctets, q.lowSeconds = 0, 0
	case q.last && s.exhausted(q):
		s.runOut(q, cmp.Or(brief(g.Reason), "the server gave no credit"))
		s.keepQuiet(q, s.scheme.policy.Recheck)
	default:
		s.withdraw(q, empty, cmp.Or(brief(g.Reason), "the server has given no credit yet"))
		s.keepQuiet(q, firstPause)
	}
}

// keepQuiet keeps traffic from asking for a pause, or until the validity ends if that is soon.
// A long validity only says how long the server keeps the session, and must not hold up a subscriber who can pay.
func (s *step) keepQuiet(q *quota, pause time.Duration) {
	q.quietUntil = s.now.boot + pause
	if q.validUntil != 0 && q.validUntil <= s.now.boot+max(s.scheme.policy.Recheck, longestPause) {
		q.quietUntil = q.validUntil
	}
}

// makeLast lets what is left of the server's grant be used.
func (s *step) makeLast(q *quota, g *Grant) {
	q.ending = cmp.Or(g.Final, q.endingIfSpent())
	if q.ending == nil && s.scheme.configuredEnding(int(q.bucket)).Action == Block {
		q.ending = &Ending{Action: Terminate}
	}
	if q.standing != live || q.granted == 0 {
		s.runOut(q, cmp.Or(brief(g.Reason), "the server gave no more credit"))
		return
	}
	if q.interim {
		s.serve(q, q.ceiling, s.scheme.policy.IdleGap)
	}
	q.last, q.interim, q.lowOctets, q.lowSeconds = true, false, 0, 0
}

// brief bounds what a server can make the ledger store.
func brief(reason string) string { return reason[:min(len(reason), 512)] }
