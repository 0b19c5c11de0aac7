package subscriber

import (
	"slices"
	"time"
)

// pace spaces out the requests of a quota that come to nothing. Each quota has its own, so that
// one whose grants are useless does not keep another waiting. It is not stored.
type pace struct {
	// notBefore is when the quota may next cause such a request, and pauses counts those in a row.
	notBefore time.Duration
	pauses    uint8
	// regranted says that the last grant came unasked, after another had been used up.
	regranted bool
}

// renew makes an Update of all that is due, as soon as one quota's pace allows it.
func (s *step) renew(c *session) {
	quotas := s.quotasOf(c)
	var next earliest
	for i := range quotas {
		q := &quotas[i]
		if q.due == 0 {
			continue
		}
		if s.justified(q) {
			q.notBefore, q.pauses = 0, 0
		}
		next.of(max(q.notBefore, s.now.boot))
	}
	c.wakeAt = time.Duration(next)
	if !s.passed(c.wakeAt) {
		return
	}
	for i := range quotas {
		q := &quotas[i]
		if q.due != 0 && !s.justified(q) {
			q.notBefore = s.now.boot + backOff(&q.pauses)
		}
	}
	involvePools(quotas)
	s.ask(c, Update)
}

// justified says that a quota's report need not wait: the server's own timer or order calls for it, or its grant was of use.
func (s *step) justified(q *quota) bool {
	switch {
	case q.due == Forced, q.due == Validity, q.due == Holding:
		return true
	case q.due == LastUnits && q.regranted:
		return false
	case q.pool == nil:
		return s.madeUse(q)
	}
	return slices.ContainsFunc(s.members(q.pool.ID), s.madeUse)
}

func (s *step) madeUse(q *quota) bool {
	used := s.unreported(q)
	if q.trigger == UplinkOctets && used.Uplink == 0 || q.trigger == DownlinkOctets && used.Downlink == 0 {
		// One direction's limit let no packet through. The trickle in the other would renew without end.
		return used.Octets() > 0 && s.usedHalf(q)
	}
	return used.Octets() > 0 || used.Seconds > 0 && q.trigger == Seconds
}

// usedHalf says whether half of one of a grant's octet limits is gone.
func (s *step) usedHalf(q *quota) bool {
	now, used := s.position(q).usage(), s.unreported(q)
	half := func(limit, position, used uint64) bool { return used > 0 && used >= left(limit, position) }
	return half(q.limits.Total, now.Octets(), used.Octets()) ||
		half(q.limits.Uplink, now.Uplink, used.Uplink) || half(q.limits.Downlink, now.Downlink, used.Downlink)
}
