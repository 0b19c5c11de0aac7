package subscriber

import (
	"slices"
	"strings"
	"time"

	"tallygate/platform/filter"
)

// confinement is what a server imposes on a subscriber who has no balance. It lies over the stay's
// own filter and timeouts, which apply again after a top-up.
type confinement struct {
	// filter, unless it is nil, replaces the stay's own. What it permits also passes without credit, and is then free.
	filter *Restriction
	// exhausted says that the filter found a grant used up, and its refill outstanding.
	exhausted bool
	// timeout is the session timeout as the server last gave it, and deadline is when it ends.
	timeout, deadline time.Duration
	idleTimeout       *time.Duration
}

func (a *account) portalFilter() *Restriction {
	if a.confinement == nil {
		return nil
	}
	return a.confinement.filter
}

func (a *account) filterInForce() *Restriction {
	portal := a.portalFilter()
	if portal != nil {
		return portal
	}
	return a.filter
}

func (a *account) deadlineInForce() time.Duration {
	first := earliest(a.deadline)
	if a.confinement != nil {
		first.of(a.confinement.deadline)
	}
	return time.Duration(first)
}

func (a *account) idleTimeoutInForce() time.Duration {
	if a.confinement != nil && a.confinement.idleTimeout != nil {
		return *a.confinement.idleTimeout
	}
	return a.idleTimeout
}

// fallsOnPortal says that the portal's filter is what a quota's traffic gets when it has no credit.
// A quota that only waits for its next refill is blocked, so that no paying traffic goes uncharged.
func (a *account) fallsOnPortal(q *quota) bool {
	return a.portalFilter() != nil && (q.standing != live || q.last || a.confinement.exhausted)
}

// bucketsConfine says that the buckets alone enforce the portal's filter as the subscriber's filter
// would. They must then see all traffic, since it is what makes the ledger ask for a top-up.
func (a *account) bucketsConfine(c *catalog) bool {
	served := func(q quota) bool { return q.standing == live || q.standing == free }
	if a.portalFilter() == nil || !a.serving() || len(a.quotas) == 0 || slices.ContainsFunc(a.quotas, served) {
		return false
	}
	return a.scheme.kernelMap == "" || c.resolve(a.portalFilter()).URL != "" // a redirect spares free categories anyway
}

// withReplies completes a portal's filter that has rules only for what the subscriber sends. As a
// RADIUS filter it lets all else through, but without credit that would be nothing, or too much.
func (c *catalog) withReplies(portal Filter) Filter {
	if portal.Rules == nil || slices.ContainsFunc(portal.Rules.Rules(), func(r filter.Rule) bool { return r.Out }) {
		return portal
	}
	rules := slices.Clone(portal.Rules.Rules())
	for _, r := range portal.Rules.Rules() {
		rules = append(rules, filter.Rule{Permit: r.Permit, Out: true, Protocol: r.Protocol, AnyProtocol: r.AnyProtocol, Source: r.Destination, Destination: r.Source})
	}
	both, err := filter.New(rules)
	if err == nil { // otherwise there are too many rules
		portal.Rules = c.parse(strings.Join(both.Lines(), "\n"))
	}
	return portal
}

// means is how well off a session is.
type means uint8

const (
	penniless means = iota
	onLastGrant
	solvent
)

// meansOf goes by a session's best quota.
func (s *step) meansOf(c *session) (best means) {
	quotas := s.quotasOf(c)
	for i := range quotas {
		q := &quotas[i]
		switch {
		case q.standing == free, q.standing == empty && q.granted != 0:
			return solvent
		case q.standing != live, q.last && s.exhausted(q), q.interim && q.granted == 0:
		case q.last, q.lastUnits != 0:
			best = onLastGrant
		default:
			return solvent
		}
	}
	return best
}

func (a *account) awaitsTopUp() bool {
	return slices.ContainsFunc(a.quotas, func(q quota) bool { return q.standing == spent })
}

// heed applies the controls of an answer, after its grants. before is the session's means without those.
func (s *step) heed(c *session, request *Request, answer *Answer, before means) {
	first, after := request.Kind == Initial, s.meansOf(c)
	if first {
		s.defaultIdleTimeout(c, answer.DefaultIdleTimeout)
	}
	if answer.Portal || after == penniless && !first {
		s.withhold(c, request, answer.Controls)
		return
	}
	refilled := slices.ContainsFunc(request.Reports, func(r Report) bool { return r.Reason <= PoolExhausted })
	switch {
	case first:
	case after > before:
		s.release()
	case answer.Filter != nil:
		s.liftPortalFilter()
	case after == solvent && refilled && s.portalFilter() != nil && !s.awaitsTopUp():
		// The server goes on giving credit, so its filter is an access list, whose traffic is never free.
		s.filter, s.confinement.filter = s.confinement.filter, nil
	}
	s.control(answer.Controls)
}

// defaultIdleTimeout yields to whatever the answer for another category has set.
func (s *step) defaultIdleTimeout(c *session, timeout time.Duration) {
	accepted := func(other *session) bool {
		return other != c && (other.phase == established || other.phase == postpaid)
	}
	if timeout > 0 && !slices.ContainsFunc(s.sessions, accepted) {
		s.control(Controls{IdleTimeout: &timeout})
	}
}

// withhold applies the controls of an answer that brings no credit.
func (s *step) withhold(c *session, request *Request, controls Controls) {
	forced := slices.ContainsFunc(request.Reports, func(r Report) bool { return r.Reason == Forced })
	if !forced && s.confinement != nil && controls.SessionTimeout != nil && *controls.SessionTimeout == s.confinement.timeout {
		controls.SessionTimeout = nil // the server repeats it to a recheck, which must not buy time
	}
	if !controls.Portal {
		s.control(Controls{Filter: controls.Filter})
	}
	// The grant's ending enforces the portal's filter. Here it only displaces one that could bar the way there.
	if !controls.Portal || c.only != 0 || s.filterInForce() == nil {
		controls.Filter = nil
	}
	s.confine(controls)
}

// command applies the controls of an order.
func (s *step) command(controls Controls) {
	if controls.Portal {
		s.confine(controls)
		s.confinement.exhausted = slices.ContainsFunc(s.quotas, func(q quota) bool { return q.standing == live && s.exhausted(&q) })
		return
	}
	if controls.Filter != nil {
		s.liftPortalFilter()
	}
	// An order's timeout replaces every earlier one of its kind (RFC 5176 section 2.3).
	if controls.SessionTimeout != nil && s.confinement != nil {
		s.confinement.deadline = 0
	}
	if controls.IdleTimeout != nil && s.confinement != nil {
		s.confinement.idleTimeout = nil
	}
	s.control(controls)
}

// control sets the stay's own filter and timeouts.
func (s *step) control(controls Controls) {
	if controls.Filter != nil {
		s.filter = controls.Filter
		if s.filter.empty() {
			s.filter = nil
		}
	}
	if controls.SessionTimeout != nil {
		s.deadline = s.after(*controls.SessionTimeout)
	}
	if controls.IdleTimeout != nil {
		s.idleTimeout = s.startIdleClock(*controls.IdleTimeout)
	}
}

// confine sets the filter and the timeouts that last until a top-up.
func (s *step) confine(controls Controls) {
	if controls.Filter == nil && controls.SessionTimeout == nil && controls.IdleTimeout == nil {
		return
	}
	if s.confinement == nil {
		s.confinement = new(confinement)
	}
	if controls.Filter != nil {
		s.confinement.filter = controls.Filter
	}
	if controls.SessionTimeout != nil {
		s.confinement.timeout, s.confinement.deadline = *controls.SessionTimeout, s.after(*controls.SessionTimeout)
	}
	if controls.IdleTimeout != nil {
		s.confinement.idleTimeout = new(s.startIdleClock(*controls.IdleTimeout))
	}
}

// startIdleClock returns a new idle timeout within its bounds. A clock that runs already is not set back.
func (s *step) startIdleClock(timeout time.Duration) time.Duration {
	if s.idleTimeoutInForce() == 0 || s.phase == starting {
		s.idleSince = s.now.boot
	}
	return min(max(timeout, 0), longestTime)
}

// liftPortalFilter makes way for another filter. A subscriber who is still without credit keeps the portal's timeouts.
func (s *step) liftPortalFilter() {
	if s.confinement != nil && s.awaitsTopUp() {
		s.confinement.filter = nil
		return
	}
	s.release()
}

// release ends the confinement.
func (s *step) release() {
	if s.idleTimeoutInForce() != s.idleTimeout {
		s.idleSince = s.now.boot // or a long wait at the portal would end the session that was just paid for
	}
	s.confinement = nil
}

// followInterval lets a new interval between Progress events apply without waiting out the old one.
func (s *step) followInterval() {
	if !s.passed(s.progressAt) {
		s.progressAt = 0
	}
}
