package audit

import (
	"slices"
	"testing"
	"time"

	"tallygate/lab/rig"
)

func TestGapsCoverAFaultAndDoNotOverlap(t *testing.T) {
	type span struct{ from, until time.Duration }
	for name, c := range map[string]struct {
		// All times are in seconds. Rounds run from 100 to 300, and then the agent stops.
		settled time.Duration
		faulty  span
		fault   Fault
		want    []span
	}{
		"none":                    {},
		"a fault with no gap":     {faulty: span{110, 120}},
		"a short one":             {faulty: span{110, 114}, fault: Fault{Gap: true}, want: []span{{108, 110}, {110, 116}}},
		"in the first round only": {faulty: span{100, 100}, fault: Fault{Gap: true}, want: []span{{100, 102}}},
		"until the stop":          {faulty: span{200, 300}, fault: Fault{Gap: true}, want: []span{{198, 200}, {200, 260}, {260, 300}}},
		"begun with no agent":     {settled: 40, faulty: span{100, 102}, fault: Fault{Gap: true}, want: []span{{40, 100}, {100, 104}}},
		"nothing with no agent":   {settled: 40},
		"found late":              {faulty: span{110, 110}, fault: Fault{Gap: true, Since: 104 * time.Second}, want: []span{{104, 110}, {110, 112}}},
	} {
		var now time.Duration
		var got []span
		g := gaps{settled: c.settled * time.Second, now: func() time.Duration { return now * time.Second }}
		g.report = func(length time.Duration) error {
			got = append(got, span{now - length/time.Second, now})
			return nil
		}
		for round := time.Duration(100); round <= 300; round += 2 {
			now = round
			var faults []Fault
			if c.faulty.from <= now && now <= c.faulty.until {
				faults = []Fault{c.fault}
			}
			rig.Check(t, g.advance(g.now(), faults))
		}
		rig.Check(t, g.finish())
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
