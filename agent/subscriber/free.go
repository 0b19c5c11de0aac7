package subscriber

import "tallygate/platform/datapath"

// setFree serves a quota without limit. Its ceiling becomes the position up to which it is charged.
func (s *step) setFree(q *quota) {
	q.validUntil, q.reportAt = 0, 0
	if q.standing == free {
		return
	}
	charged := q.reported
	q.due = 0
	if !q.asking && q.held { // the server has yet to hear what became of its grant
		charged = s.position(q).usage()
		q.due = LastUnits
	}
	s.withdraw(q, free, "")
	q.ceiling = datapath.Limits{Uplink: charged.Uplink, Downlink: charged.Downlink, Active: secondsOf(charged.Seconds)}
}

// chargeAgain moves the baseline past the traffic that was free.
func (s *step) chargeAgain(q *quota) {
	q.reported = s.position(q).usage().Minus(s.unreported(q))
}

// unreported is the usage that a server has still to be told of.
func (s *step) unreported(q *quota) Usage {
	if q.standing != free {
		return s.position(q).usage().Minus(q.reported)
	}
	if q.due != LastUnits && q.due != Closing {
		return Usage{}
	}
	return Usage{q.ceiling.Uplink, q.ceiling.Downlink, wholeSeconds(q.ceiling.Active)}.Minus(q.reported)
}
