package subscriber

import (
	"time"

	"tallygate/platform/datapath"
)

// tariff is a change of tariff that is coming, or that has passed and is not reported yet.
type tariff struct {
	at    time.Duration
	after *Amount
	// passed says that before is the position at a change.
	passed bool
	before Usage
}

// serviceEnd is when the kernel stops serving, or 0. The first of two quotas must not be used at the second tariff.
func (q *quota) serviceEnd() time.Duration {
	end := earliest(q.deadline)
	if q.tariff != nil && q.tariff.after != nil {
		end.of(q.tariff.at)
	}
	return time.Duration(end)
}

// noteTariffChanges must come first in a step: new terms make the kernel forget the counts at a change.
func (s *step) noteTariffChanges() {
	for i := range s.quotas {
		q := &s.quotas[i]
		t := q.tariff
		if t == nil || !s.passed(t.at) {
			continue
		}
		before := s.sum(q, t.at, func(u *datapath.Usage) datapath.Counts {
			if u.TariffChanged {
				return u.BeforeTariff
			}
			return u.Counts
		}).usage()
		if !t.passed {
			t.passed, t.before = true, before
		}
		if t.after != nil && s.serving() {
			q.granted, q.pool, q.deadline = t.after.Units, nil, q.serviceEnd()
			q.ceiling = s.limitsFrom(q, before, *t.after)
			s.serve(q, q.ceiling, q.idleGap)
			q.dropIdleThresholds(*t.after)
		}
		t.at, t.after = 0, nil
	}
}
