package subscriber

import "slices"

// distribute gives each of a session's quotas its part of an answer.
func (s *step) distribute(c *session, grants []Grant) {
	quotas := s.quotasOf(c)
	general := s.generalGrant(grants)
	for i := range quotas {
		q := &quotas[i]
		grant := s.ownGrant(q, grants)
		if grant == nil && general != nil && general.reaches(q, len(quotas)) {
			grant = general
			if general.givesCredit() {
				general = nil
			}
		}
		if grant == nil && q.asking {
			grant = &Grant{Status: Later}
		}
		if grant != nil {
			s.offer(q, grant, grants)
		}
		q.asking, q.wanting, q.unlessGranted = false, false, false
	}
}

// generalGrant returns the grant for all. A shared quota has no rating group, so failing that it takes any group's credit.
func (s *step) generalGrant(grants []Grant) *Grant {
	i := slices.IndexFunc(grants, func(g Grant) bool { return g.All })
	if i < 0 && s.shared {
		i = slices.IndexFunc(grants, func(g Grant) bool { return g.givesCredit() && s.scheme.hasGroup(g.RatingGroup) })
	}
	if i < 0 {
		return nil
	}
	return &grants[i]
}

func (s *step) ownGrant(q *quota, grants []Grant) *Grant {
	group := s.scheme.categories[q.bucket].RatingGroup
	i := slices.IndexFunc(grants, func(g Grant) bool { return !g.All && g.RatingGroup == group })
	if i < 0 || s.shared {
		return nil
	}
	return &grants[i]
}

// reaches says whether a grant for all concerns one of a session's quotas.
func (g *Grant) reaches(q *quota, quotas int) bool {
	switch {
	case q.standing == free:
		return false
	case quotas == 1:
		return true
	case g.givesCredit():
		return q.wanting
	case g.Final == nil && (g.Status == Granted || g.Status == Later):
		return q.asking
	}
	return true
}

// offer applies a grant, one of those in an answer. It guards a quota against credit that it did not ask for.
func (s *step) offer(q *quota, g *Grant, answer []Grant) {
	if g.Holding != nil {
		q.holding = min(max(*g.Holding, 0), longestTime)
	}
	status := s.statusOf(q, g)
	if s.scheme.terms.Counting != FromReport {
		s.apply(q, g, status)
		return
	}
	grantsZero := status == OutOfCredit && g.givesCredit()
	switch {
	case grantsZero && !q.wanting && g.Final == nil: // it refuses nothing, since nothing was asked for
		status = Later
	case grantsZero && s.poolHasCredit(g.Pool, answer):
		status = Granted
	}
	switch {
	case status == Granted && q.handedBack():
		// Taken, it would be handed back in a loop, and its time charged. The next report returns it unused.
		q.held = true
		s.apply(q, g, Later)
	case status == Granted && !q.asking && q.conflictsWith(g):
		q.demand(Threshold, q.granted)
	case status == Later && q.standing == free:
		if q.asking {
			q.pool = nil
		}
	default:
		s.apply(q, g, status)
	}
}

// handedBack says that the quota gave up its grant for being idle, and has had no traffic since.
func (q *quota) handedBack() bool {
	return q.standing == empty && q.reason == "" && q.holding > 0 && !q.wanting && !q.due.wants()
}

// conflictsWith says that what the quota has used must be reported before it can have this grant,
// because that would be measured in other units, or be forgotten by its pool.
func (q *quota) conflictsWith(g *Grant) bool {
	if q.standing != live || q.interim {
		return false
	}
	leavesPool := q.pool != nil && (g.Pool == nil || *g.Pool != q.pool.Pool || g.AfterChange != nil)
	return leavesPool || g.Amount.Units != q.granted
}

func (l *layout) hasGroup(group uint32) bool {
	return slices.ContainsFunc(l.categories, func(c Category) bool { return c.RatingGroup == group })
}

// Lacks reports whether the subscriber who has this session is without a rating group.
func (l *Ledger) Lacks(session string, group uint32) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	a := l.named(session)
	return a != nil && !a.scheme.hasGroup(group)
}
