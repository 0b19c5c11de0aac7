package pcn

import (
	"time"

	"tallygate/collectors/marks"
)

// avoidFor is how long a peer that failed is used only if there is no other.
const avoidFor = 30 * time.Second

// state is what PCN-Congestion-Info says.
type state struct {
	aggregate int
	congested bool
}

// entry is what a report says of one aggregate.
type entry struct {
	state
	withState  bool
	cle        float64
	excessRate uint64
	flows      []marks.Flow
	// flowNumbers is empty, or has the number of each of flows.
	flowNumbers []uint32
}

// everyReport is a period's report to a decision point that has heard all those before it.
func everyReport(levels []marks.Level, flows map[int][]marks.Flow) (due []entry) {
	for i := range levels {
		level := &levels[i]
		if level.IsNews() || level.Rates.Excess > 0 {
			due = append(due, newEntry(i, level, level.IsNews(), flows[i]))
		}
	}
	return due
}

func newEntry(aggregate int, level *marks.Level, withState bool, flows []marks.Flow) entry {
	return entry{state{aggregate, level.Congested}, withState, level.CLE, level.Rates.Excess, flows, nil}
}

// reporter decides what to tell the decision point. It keeps no backlog: what could not be told
// is only owed, and is told as it is by then. It does no I/O.
type reporter struct {
	// owed says that the decision point may not have an aggregate's state, and changed that it may
	// have one other than the first. Only those are ever repeated.
	owed, changed []bool
	// carrier is the number of the last request that had an aggregate's state.
	carrier []uint64

	path     string // the connection that reports take; empty during an outage
	listener string // who answered last

	sent, answered uint64 // the numbers of the last request, and of the latest that succeeded
	// While failing, one request at a time is under way: the probe.
	failing bool
	probe   uint64

	avoid      string
	avoidUntil time.Time
}

func newReporter(aggregates int) *reporter {
	return &reporter{owed: make([]bool, aggregates), changed: make([]bool, aggregates), carrier: make([]uint64, aggregates)}
}

func (r *reporter) owe(aggregate int) { r.owed[aggregate], r.changed[aggregate] = true, true }

// usePath notes the way to the decision point. A new one may lead to a server that knows nothing.
func (r *reporter) usePath(path string) {
	if path != r.path {
		r.path, r.listener, r.avoid, r.failing, r.probe = path, "", "", false, 0
		copy(r.owed, r.changed)
	}
}

// due returns a period's report (sections 4.5.1 and 4.5.2), or nothing if it cannot be sent now.
func (r *reporter) due(levels []marks.Level, flows map[int][]marks.Flow) (due []entry) {
	held := r.path == "" || r.probe != 0
	for i := range levels {
		level := &levels[i]
		if level.IsNews() {
			r.owe(i)
		}
		if !held && (r.owed[i] || level.Rates.Excess > 0) {
			due = append(due, newEntry(i, level, r.owed[i], flows[i]))
			r.owed[i] = false
		}
	}
	return due
}

// send numbers a request, and names the peer that it should avoid.
func (r *reporter) send(states []state, now time.Time) (number uint64, avoid string) {
	r.sent++
	for _, s := range states {
		r.carrier[s.aggregate] = r.sent
	}
	if r.failing {
		r.probe = r.sent
	}
	if now.Before(r.avoidUntil) {
		avoid = r.avoid
	}
	return r.sent, avoid
}

// succeeded notes an acknowledgement, and returns the aggregates whose end the decision point has
// now heard as the last word on them.
func (r *reporter) succeeded(number uint64, states []state, listener string) (ended []int) {
	if r.listener != "" && r.listener != listener {
		if number < r.answered { // it went to a server that has since been replaced
			r.oweAgain(states)
			return nil
		}
		r.oweAllBut(states)
	}
	r.listener, r.answered, r.failing, r.probe = listener, max(r.answered, number), false, 0
	for _, s := range states {
		if !s.congested && !r.owed[s.aggregate] && r.carrier[s.aggregate] == number {
			ended = append(ended, s.aggregate)
		}
	}
	return ended
}

func (r *reporter) oweAgain(states []state) {
	for _, s := range states {
		r.owe(s.aggregate)
	}
}

// oweAllBut is for a new listener, which has heard only these.
func (r *reporter) oweAllBut(states []state) {
	told := make(map[int]bool, len(states))
	for _, s := range states {
		told[s.aggregate] = true
	}
	for i, changed := range r.changed {
		r.owed[i] = r.owed[i] || changed && !told[i]
	}
}

// failed notes that a request was refused or not answered.
func (r *reporter) failed(number uint64, states []state, peer string, now time.Time) {
	r.oweAgain(states)
	if number == r.probe {
		r.probe = 0
	}
	if number > r.answered {
		r.failing, r.avoid, r.avoidUntil = true, peer, now.Add(avoidFor)
	}
}
