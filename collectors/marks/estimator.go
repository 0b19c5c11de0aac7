package marks

import (
	"math"
	"time"
)

// Behaviour is the domain's edge behaviour.
type Behaviour string

// The behaviours: RFC 6661 and RFC 6662.
const (
	ControlledLoad Behaviour = "cl"
	SingleMarking  Behaviour = "sm"
)

// converged is how near its target a level must come to be set to it, so that it reaches 0 and 1.
const converged = 1e-9

// DefaultWeight gives the last second four fifths of the weight in the estimate.
func DefaultWeight(period time.Duration) float64 { return 1 - math.Pow(0.2, period.Seconds()) }

// Rules say how marks become a state.
type Rules struct {
	Behaviour Behaviour
	Period    time.Duration
	// Weight is that of the newest period in the estimate. With 1 nothing is smoothed.
	Weight float64
	// Pre-congestion begins when the estimate reaches Onset, and ends when it is below End.
	Onset, End float64
	// Change, unless it is 0, is how far the estimate must move in one period for that to count as a jump.
	Change float64
}

// Level is an aggregate's state after a period.
type Level struct {
	// Rates are of that period alone.
	Rates Marked
	// CLE is the smoothed share of marked octets.
	CLE       float64
	Congested bool
	// Crossed says that this period changed Congested.
	Crossed bool
	// Jumped says that this period moved CLE by more than Rules.Change.
	Jumped bool
}

// Estimator keeps the congestion level estimate of each aggregate. It is not safe for concurrent use.
type Estimator struct {
	Rules
	Levels []Level
	// Misencoded says that the last period had threshold marks, which a single-marking domain has not.
	Misencoded bool

	sinceSummary []Marked
}

// NewEstimator starts every aggregate at 0.
func NewEstimator(rules Rules, aggregates int) *Estimator {
	return &Estimator{Rules: rules, Levels: make([]Level, aggregates), sinceSummary: make([]Marked, aggregates)}
}

// Resume takes an aggregate to be congested, as an earlier process left it.
func (e *Estimator) Resume(aggregate int) { e.Levels[aggregate] = Level{CLE: e.Onset, Congested: true} }

// Step takes a period's octets, and says whether empty periods from now on would change nothing.
func (e *Estimator) Step(received []Marked) (settled bool) {
	settled, e.Misencoded = true, false
	for i, octets := range received {
		level := &e.Levels[i]
		if octets == (Marked{}) && *level == (Level{}) {
			continue
		}
		if e.Behaviour == SingleMarking && octets.Threshold > 0 { // RFC 6660, section 5.3
			octets.Threshold, octets.Excess, e.Misencoded = 0, saturatingAdd(octets.Excess, octets.Threshold), true
		}
		e.sinceSummary[i] = sum(e.sinceSummary[i], octets)
		*level = e.next(*level, octets)
		settled = settled && *level == Level{}
	}
	return settled
}

func (r *Rules) next(before Level, octets Marked) Level {
	var share float64
	if marked := float64(octets.Threshold) + float64(octets.Excess); marked > 0 {
		share = marked / (marked + float64(octets.Unmarked))
	}
	level := Level{Rates: rates(octets, r.Period), CLE: r.Weight*share + (1-r.Weight)*before.CLE}
	if math.Abs(level.CLE-share) < converged {
		level.CLE = share
	}
	level.Congested = level.CLE >= r.Onset || before.Congested && level.CLE >= r.End
	level.Crossed = level.Congested != before.Congested
	level.Jumped = r.Change > 0 && math.Abs(level.CLE-before.CLE) > r.Change+converged // rounding must not make equal more
	return level
}

// IsNews reports whether a decision point is to be told of the level.
func (l *Level) IsNews() bool { return l.Crossed || l.Jumped }

// Summarise visits the aggregates that have had traffic since the last call, which was this long
// ago, with their mean rates.
func (e *Estimator) Summarise(over time.Duration, visit func(aggregate int, mean Marked)) {
	for i, octets := range e.sinceSummary {
		if octets != (Marked{}) {
			visit(i, rates(octets, over))
		}
	}
	clear(e.sinceSummary)
}
