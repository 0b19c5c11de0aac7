package audit

import (
	"maps"
	"slices"
)

// Span is a time, in Unix milliseconds.
type Span struct{ Start, End int64 }

// checkSilence requires each gap to have been recorded while the campaign gave cause for one.
func (f *findings) checkSilence(records bill, e Evidence) {
	for _, line := range e.FalseAlarms {
		f.add(NoFalseAlarm, "the agent logged %s", line)
	}
	for _, id := range slices.Sorted(maps.Keys(records)) {
		r := records[id]
		due := slices.ContainsFunc(e.Unmetered, func(s Span) bool { return s.Start <= r.End && r.End <= s.End })
		if r.Unmeasured > 0 && !due {
			f.add(NoFalseAlarm, "record %d has a gap of %d ms until %d, with the cause %s", id, r.Unmeasured, r.End, r.Cause)
		}
	}
}
