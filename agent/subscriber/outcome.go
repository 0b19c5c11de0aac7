package subscriber

import "cmp"

func (s *step) conclude(c *session, o outcome) {
	if o.answer != nil {
		s.answer(c, o.answer)
	} else {
		s.fail(c, o.failure)
	}
}

// overdue follows the pending request while it is still out.
func (s *step) overdue(c *session, failure Failure, expired bool) {
	if expired || c.outage == "" {
		c.outage = outageReason(failure.Reason)
	}
	if expired {
		s.applyHandling(c, failure.Handling)
	}
}

// answer applies the answer to the pending request.
func (s *step) answer(c *session, answer *Answer) {
	request := c.pending
	first := request.Kind == Initial
	c.void, s.overdrawn = answer.voids(c.pending.Kind), false
	c.pending, c.out, c.outage, c.answered = nil, false, "", true
	if answer.Verdict != Faulty {
		c.failures = 0
	}
	c.state = s.share(amended(c.state, answer.State))
	if !c.active() || !s.serving() {
		return
	}
	c.phase = established
	before := s.meansOf(c)
	s.followInterval()
	if answer.Verdict == Accepted || answer.Verdict == Postpaid {
		newcomer := first && s.phase == starting
		if veto := s.issuer.oversee(c, newcomer); veto != nil && newcomer {
			answer = &Answer{Verdict: Vetoed, Reason: veto.Error()}
		}
	}
	switch answer.Verdict {
	case Refused:
		s.crowded = answer.Crowded
		s.end(c, Denied, cmp.Or(brief(answer.Reason), "the server refused it"))
	case Vetoed:
		s.end(c, Declined, cmp.Or(brief(answer.Reason), "the agent declined it"))
	case Faulty:
		c.outage = outageReason(answer.Reason)
		s.applyHandling(c, Reopen)
	case MaybeOpen:
		s.reopen(c)
	case Postpaid:
		c.phase = postpaid
		s.distribute(c, []Grant{{All: true, Status: Free}})
		s.heed(c, request, answer, before)
	case Accepted:
		if first && c.only == 0 && !s.rearrange(answer) {
			s.end(c, BadAnswer, "the server chose the category map "+brief(answer.CategoryMap)+", which is not configured")
			return
		}
		s.distribute(c, answer.Grants)
		s.heed(c, request, answer, before)
		if first && s.switched {
			s.askForNewcomers()
		}
	}
}

// askForNewcomers asks at once for the categories of a map that the server chose, and gave nothing.
func (s *step) askForNewcomers() {
	for i := range s.quotas {
		if q := &s.quotas[i]; q.standing == empty && q.validUntil == 0 {
			q.demand(Needed, 0)
		}
	}
}

// rearrange lays the quotas out as the first answer wants them, while no traffic has been charged to the old ones.
func (s *step) rearrange(answer *Answer) (possible bool) {
	scheme := s.scheme
	if answer.CategoryMap != "" {
		if scheme = s.catalog.schemes[schemeKey{s.subscriber.Policy, answer.CategoryMap}]; scheme == nil {
			return false
		}
	}
	shared := s.shared || len(scheme.categories) > 1 && len(answer.Grants) == 1 && answer.Grants[0].All && answer.Grants[0].givesCredit()
	if (scheme != s.scheme || shared != s.shared) && s.total().Octets() == 0 && s.phase == starting {
		s.switched = scheme != s.scheme
		s.layOut(scheme, shared)
		for i := range s.quotas {
			s.quotas[i].asking, s.quotas[i].wanting = true, true
		}
	}
	return true
}

// fail applies the failure of the pending request.
func (s *step) fail(c *session, failure Failure) {
	c.out, c.doubtful = false, c.doubtful || failure.Delivery == Unanswered
	c.outage = outageReason(failure.Reason)
	c.wakeAt = s.now.boot + backOff(&c.failures)
	if failure.State != nil {
		c.state = s.share(amended(c.state, failure.State))
		c.pending.State = amended(c.pending.State, failure.State)
	}
	// To a server that remembers its answers, the next try after an error must be a new request.
	switch {
	case failure.Delivery != Rejected:
	case c.pending.Kind == Update:
		s.forfeit(c)
	case !c.doubtful:
		c.pending.Tag = s.issuer.tag(c.credit)
	}
	s.markUnsent(c)
	s.applyHandling(c, failure.Handling)
}

// applyHandling ends or reopens a session whose request has failed.
func (s *step) applyHandling(c *session, handling Handling) {
	switch {
	case !c.active() || !s.serving():
	case handling == EndSession, s.phase == starting && !s.mayBorrow():
		s.end(c, ServerFailure, c.outage)
	case handling == Reopen && c.phase == established:
		s.reopen(c)
	}
}

func outageReason(given string) string { return cmp.Or(brief(given), "the server does not answer") }

func (s *step) reopen(c *session) {
	c.phase, c.cause, c.reopens = sealing, ServerFailure, true
	quotas := s.quotasOf(c)
	for i := range quotas {
		switch q := &quotas[i]; {
		case q.last:
			s.runOut(q, c.outage)
		case q.standing == live && !q.interim:
			s.withdraw(q, empty, "")
		}
	}
}
