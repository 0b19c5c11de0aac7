package subscriber

import (
	"cmp"
	"slices"
	"time"

	"tallygate/platform/datapath"
)

// maxOctets is more than any link carries, and keeps sums from overflowing.
const maxOctets = 1 << 61

// distribute gives each of a session's quotas its part of an answer.
func (s *step) distribute(c *session, grants []Grant) {
	quotas := s.quotasOf(c)
	var general *Grant
	if i := slices.IndexFunc(grants, func(g Grant) bool { return g.All }); i >= 0 {
		general = &grants[i]
	}
	for i := range quotas {
		q := &quotas[i]
		grant := s.ownGrant(q, grants)
		if grant == nil && general != nil && (!general.givesCredit() || q.wanting || len(quotas) == 1) {
			if grant = general; general.givesCredit() {
				general = nil
			}
		}
		if grant == nil && q.asking {
			grant = &Grant{Status: Later}
		}
		if grant != nil {
			s.apply(q, grant)
		}
		q.asking, q.wanting, q.unlessGranted = false, false, false
	}
}

func (s *step) ownGrant(q *quota, grants []Grant) *Grant {
	group := s.scheme.categories[q.bucket].RatingGroup
	if i := slices.IndexFunc(grants, func(g Grant) bool { return !g.All && g.RatingGroup == group }); i >= 0 && !s.shared {
		return &grants[i]
	}
	return nil
}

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

func (s *step) apply(q *quota, g *Grant) {
	if g.Holding != nil {
		q.holding = min(max(*g.Holding, 0), longestTime)
	}
	status := s.statusOf(q, g)
	// A quota that did not ask, and gets nothing new, keeps its times and its pool.
	if status != Later || q.asking {
		q.validUntil, q.reportAt = 0, 0
		s.leavePool(q)
	}
	if g.Validity > 0 {
		q.validUntil = s.after(max(g.Validity, time.Second))
	}
	if g.ReportAt.After(s.now.wall) {
		q.reportAt = s.now.bootOf(g.ReportAt)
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
		s.withdraw(q, barred, cmp.Or(brief(g.Reason), "the server denied it"))
	case Free:
		s.withdraw(q, free, "")
		q.due, q.validUntil, q.reportAt = 0, 0, 0
	}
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
	if g.Pool != nil && !s.shared {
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
	case q.standing == spent:
		q.quietUntil = s.now.boot + s.scheme.policy.Recheck
	case q.standing > spent, !q.wanting:
	case q.standing == live && !q.interim && s.scheme.terms.Counting != FromReport:
		q.lowOctets, q.lowSeconds = 0, 0
	case q.last:
		s.runOut(q, cmp.Or(brief(g.Reason), "the server gave no credit"))
	default:
		s.withdraw(q, empty, cmp.Or(brief(g.Reason), "the server has given no credit yet"))
		q.quietUntil = max(q.validUntil, s.now.boot+firstPause)
	}
	if q.standing != live && q.validUntil != 0 {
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
