package forecast

import (
	"cmp"
	"slices"
	"time"
)

// overlapHorizon is how far ahead the windows of a series are compared.
const overlapHorizon = 366 * day

func (c *condition) sameZone(d *condition) bool { return c.local == d.local && c.offset == d.offset }

// yieldSharedSeconds keeps the second that two back-to-back windows share from counting twice.
func yieldSharedSeconds(series []entry) {
	for i := range series {
		e := &series[i]
		for j := 0; j < len(series) && !e.yields && e.when.start != e.when.end; j++ {
			e.yields = series[j].units&octetUnits != 0 && series[j].when.start == e.when.end && series[j].when.sameZone(&e.when)
		}
	}
}

// overlaps reports whether two entries with a unit of load in common hold together for more than one
// second. Ends are inclusive, so windows that follow each other share one.
func overlaps(series []entry, now int64, zone *time.Location) bool {
	for i := range series {
		for j := range i {
			if series[i].units&series[j].units&loadUnits != 0 && mayOverlap(&series[i].when, &series[j].when) {
				return overlapsWithin(series, span{now, now + overlapHorizon}, zone)
			}
		}
	}
	return false
}

// mayOverlap clears the usual series without going through a calendar.
func mayOverlap(a, b *condition) bool {
	switch {
	case a.bounds.within(b.bounds).empty():
		return false
	case !a.sameZone(b):
		return true
	case a.weekdays&b.weekdays == 0, a.monthDays&b.monthDays == 0, a.months&b.months == 0:
		return false
	}
	for _, x := range a.hours() {
		for _, y := range b.hours() {
			if shared := x.within(y); shared.until-shared.from > 1 {
				return true
			}
		}
	}
	return false
}

func overlapsWithin(series []entry, period span, zone *time.Location) bool {
	type occurrence struct {
		span
		of *entry
	}
	var all []occurrence
	for i := range series {
		for s := range series[i].when.spans(period, zone) {
			all = append(all, occurrence{s, &series[i]})
		}
	}
	slices.SortFunc(all, func(a, b occurrence) int { return cmp.Compare(a.from, b.from) })
	var busyUntil [unitCount]int64
	for _, next := range all {
		for u := range unitCount {
			if next.of.units&loadUnits&(1<<u) == 0 {
				continue
			}
			if min(busyUntil[u], next.until)-next.from > 1 {
				return true
			}
			busyUntil[u] = max(busyUntil[u], next.until)
		}
	}
	return false
}
