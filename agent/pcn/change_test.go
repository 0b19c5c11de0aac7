package pcn_test

import (
	"testing"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/pcn"
	"tallygate/collectors/marks"
	"tallygate/lab/decision"
)

func TestALargeChangeOfTheCLEIsReportedWithThePresentState(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(o *pcn.EgressOptions) { o.Change = 0.1 })
	start := n.clock
	percent := func(marked uint64) { n.live(marks.Marked{Unmarked: 100 - marked, Threshold: marked}, clean) }
	for _, marked := range []uint64{10, 30, 40, 50, 80, 75, 40} { // 30 to 40 is no more than the range, and 50 is the onset
		percent(marked)
	}
	n.primary.AnswerWith(diameter.UnableToComply)
	percent(90)
	percent(95) // what was refused is owed
	report := func(second time.Duration, cle float32, onset bool) decision.Report {
		return decision.Report{Time: start.Add(second * time.Second), Crossings: []decision.Crossing{{Aggregate: "a", CLE: cle, Onset: onset}}}
	}
	n.expect(n.primary, report(2, 0.3, false), report(4, 0.5, true), report(5, 0.8, true), report(7, 0.4, true))
	n.expect(n.backup, report(9, 0.95, true))
}
