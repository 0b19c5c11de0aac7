package subscriber

import (
	"time"

	"tallygate/platform/datapath"
	"tallygate/spool/record"
)

// reasonInterval is the reason of a usage record that does not end a stay. The others are causes.
const reasonInterval = "interval"

// meter is three positions on one bucket's counts.
type meter struct {
	// origin is where the stay began, recorded where its last usage record ended, and seen the checkpoint.
	origin, recorded, seen datapath.Counts
	recordedAt             instant
}

func countsSince(now, before datapath.Counts) datapath.Counts {
	return datapath.Counts{
		UplinkOctets: left(now.UplinkOctets, before.UplinkOctets), DownlinkOctets: left(now.DownlinkOctets, before.DownlinkOctets),
		UplinkPackets: left(now.UplinkPackets, before.UplinkPackets), DownlinkPackets: left(now.DownlinkPackets, before.DownlinkPackets),
		Active: max(now.Active-before.Active, 0),
	}
}

// takeCheckpoint notes the reading, for a process that finds the kernel's counts gone.
func (s *step) takeCheckpoint() {
	s.checkpoint = s.now
	for i := range s.meters {
		s.meters[i].seen = s.reading.Buckets[i].Counts
	}
}

func (a *account) checkpointReading() *datapath.Reading {
	reading := &datapath.Reading{Time: a.checkpoint.boot}
	for i := range a.meters {
		reading.Buckets[i].Counts = a.meters[i].seen
	}
	return reading
}

// placeRecords finds the uptime of the last records, of which earlier releases stored only the wall time.
func (a *account) placeRecords() {
	for i := range a.meters {
		at := &a.meters[i].recordedAt
		at.boot = max(min(a.started.boot+at.wall.Sub(a.started.wall), a.checkpoint.boot), a.started.boot)
	}
}

// nextInSeries returns the next multiple of the interval since the stay began, so that a restart delays nothing.
func (s *step) nextInSeries(interval time.Duration) time.Duration {
	if interval <= 0 {
		return 0
	}
	return s.now.boot + interval - (s.now.boot-s.started.boot)%interval
}

func (s *step) recordInterval() {
	if s.passed(s.usageAt) {
		s.recordUsage(reasonInterval, false)
	}
	s.usageAt = s.nextInSeries(s.usageInterval)
}

// recordUsage makes a record for each category with news. The last records are for every category
// that the stay used, or else for its first.
func (s *step) recordUsage(reason string, last bool) {
	unused := s.total().UplinkPackets+s.total().DownlinkPackets == 0
	for i := range s.meters {
		m, counts := &s.meters[i], s.reading.Buckets[i].Counts
		if wanted := last && (counts != m.origin || unused && i == 0); counts == m.recorded && !wanted {
			continue
		}
		used := countsSince(counts, m.recorded)
		start, end := max(s.now.dateOf(m.recordedAt).UnixMilli(), 0), s.now.wall.UnixMilli()
		// Seconds are differences of whole running totals, so that no fraction is lost.
		seconds := left(wholeSeconds(s.now.boot-s.started.boot), wholeSeconds(m.recordedAt.boot-s.started.boot))
		if s.scheme.policy.IdleGap > 0 {
			seconds = left(wholeSeconds(counts.Active), wholeSeconds(m.recorded.Active))
		}
		category := s.scheme.categories[i]
		s.records = append(s.records, record.Usage{
			Subscriber: s.subscriber.ID, Category: category.Name, RatingGroup: category.RatingGroup, Start: min(start, end), End: end,
			UplinkOctets: used.UplinkOctets, DownlinkOctets: used.DownlinkOctets,
			UplinkPackets: used.UplinkPackets, DownlinkPackets: used.DownlinkPackets, Seconds: seconds, Reason: reason,
		})
		m.recorded, m.recordedAt = counts, s.now
	}
}

// total is the stay's traffic in all categories.
func (s *step) total() (sum datapath.Counts) {
	for i := range s.meters {
		used := countsSince(s.reading.Buckets[i].Counts, s.meters[i].origin)
		sum.UplinkOctets += used.UplinkOctets
		sum.DownlinkOctets += used.DownlinkOctets
		sum.UplinkPackets += used.UplinkPackets
		sum.DownlinkPackets += used.DownlinkPackets
	}
	return sum
}

func (s *step) reportProgress() {
	if s.phase != online || s.progressAt > s.now.boot {
		return
	}
	if s.passed(s.progressAt) {
		s.announce(Progress)
	}
	s.progressAt = s.nextInSeries(s.issuer.progressInterval(s.account))
}

func (s *step) announce(kind EventKind) {
	total := s.total()
	s.events = append(s.events, Event{
		Kind: kind, Stay: s.stay(s.sessionTotal), Time: s.now.wall, Cause: s.cause, Filing: s.filing,
		Total:         Usage{total.UplinkOctets, total.DownlinkOctets, wholeSeconds(s.now.boot - s.started.boot)},
		UplinkPackets: total.UplinkPackets, DownlinkPackets: total.DownlinkPackets,
	})
}

func (s *step) sessionTotal(c *session) (total Usage) {
	quotas := s.quotasOf(c)
	for i := range quotas {
		used := s.position(&quotas[i]).usage().Minus(quotas[i].origin)
		total = Usage{total.Uplink + used.Uplink, total.Downlink + used.Downlink, max(total.Seconds, used.Seconds)}
	}
	return total
}

// stay fills in the sessions' totals if it is told how.
func (a *account) stay(total func(*session) Usage) Stay {
	stay := Stay{ID: stayID(a.serial), Subscriber: a.subscriber, Started: a.started.wall}
	for _, c := range a.sessions {
		if c.phase == closed {
			continue
		}
		described := a.describe(c)
		if total != nil {
			described.Total = total(c)
		}
		stay.Sessions = append(stay.Sessions, described)
	}
	return stay
}
