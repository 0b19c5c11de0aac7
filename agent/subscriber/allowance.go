package subscriber

import "tallygate/platform/datapath"

// mayBorrow keeps a subscriber whose stays start again and again from having the allowance in each.
// A candidate gets none: only a server's word can change who is billed.
func (a *account) mayBorrow() bool {
	return a.scheme.policy.Allowance.exists() && !a.overdrawn && a.candidacy == noCandidate
}

// lend gives a quota that is waiting in vain its next portion of the allowance.
func (s *step) lend(q *quota) (lent bool) {
	allowance := s.scheme.policy.Allowance
	lacking := q.standing == empty && (q.wanting || q.due.wants()) || q.standing == live && !q.last && s.exhausted(q)
	if !lacking || !s.mayBorrow() || q.portions >= max(allowance.Attempts, 1) {
		return false
	}
	p, limits := s.position(q), datapath.NoLimits()
	if allowance.Octets > 0 {
		limits.Total = p.uplink + p.downlink + min(allowance.Octets, maxOctets)
	}
	if allowance.Time > 0 {
		limits.Active = p.time + min(allowance.Time, longestTime)
	}
	s.serve(q, keeping(limits, q.ceiling, q.lastUnits), 0)
	q.portions++
	q.interim, q.lowOctets, q.lowSeconds = true, 0, 0
	if q.tariff != nil {
		q.tariff.after = nil
	}
	return true
}
