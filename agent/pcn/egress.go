package pcn

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"tallygate/agent/diameter"
	"tallygate/collectors/marks"
	"tallygate/platform/alarm"
	"tallygate/platform/logs"
	"tallygate/spool"
	"tallygate/spool/record"
)

// The alarms of an egress node.
const (
	AlarmReportsFailing alarm.Name = "pcn_reports_failing"
	AlarmMisencoded     alarm.Name = "pcn_unexpected_marks"
)

// misencodedHold keeps AlarmMisencoded from following every period.
const misencodedHold = time.Minute

// EgressOptions configures an Egress.
type EgressOptions struct {
	marks.Rules
	Aggregates []marks.Aggregate
	Codes      Codes
	// Node is nil if there is no decision point. Only records are made then.
	Node                              *diameter.Node
	DestinationRealm, DestinationHost string
	AnswerTimeout, SummaryInterval    time.Duration
	// MaxReportSize is 0 for the most that the peers are known to take.
	MaxReportSize int
	// FlowNumbers gives each listed flow a Flow-Number.
	FlowNumbers bool

	Store  spool.Store
	Alarms *alarm.Set
	Log    *slog.Logger
}

// Egress turns periods into reports and records. It is safe for concurrent use.
type Egress struct {
	options EgressOptions
	log     *slog.Logger
	client  *client
	journal *journal
	// These are the replay's own. It avoids the peer that last failed it.
	replayAvoids   string
	replayPatience patience

	mu             sync.Mutex
	estimator      *marks.Estimator
	reporter       *reporter
	numbering      flowNumbering
	periodEnd      time.Time
	summaryStart   time.Time
	lastMisencoded time.Time
	counters       ReportCounters
}

// NewEgress returns an egress node with no aggregate congested.
func NewEgress(options EgressOptions) *Egress {
	e := &Egress{
		options: options, log: logs.Throttled(options.Log), journal: newJournal(options.Store), replayPatience: patience{least: options.AnswerTimeout},
		estimator: marks.NewEstimator(options.Rules, len(options.Aggregates)), reporter: newReporter(len(options.Aggregates)),
	}
	e.client = newClient(newDictionary(options.Codes), options.Node, &e.options)
	return e
}

// Resume carries on from the state that the last process reported. It comes before the first live period.
func (e *Egress) Resume() error {
	remembered, err := e.journal.remembered()
	numbers := numbersOf(e.options.Aggregates)
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, id := range remembered {
		if aggregate, configured := numbers[id]; configured {
			e.estimator.Resume(aggregate)
			e.reporter.owe(aggregate)
		} else {
			e.journal.forget(id)
		}
	}
	return err
}

func numbersOf(aggregates []marks.Aggregate) map[string]int {
	numbers := make(map[string]int, len(aggregates))
	for i, aggregate := range aggregates {
		numbers[aggregate.ID] = i
	}
	return numbers
}

// Run stores the records until ctx ends.
func (e *Egress) Run(ctx context.Context) error { return e.journal.run(ctx) }

// Live reports a period that has just ended, and never waits. It says whether empty periods from
// now on would change nothing.
func (e *Egress) Live(period *marks.Period) (settled bool) {
	path, limit := e.client.path()
	e.mu.Lock()
	defer e.mu.Unlock()
	settled = e.measureLocked(period)
	for i := range e.estimator.Levels {
		if level := &e.estimator.Levels[i]; level.Crossed && level.Congested && e.options.Node != nil {
			e.journal.remember(e.options.Aggregates[i].ID)
		}
	}
	e.reporter.usePath(path)
	due := e.reporter.due(e.estimator.Levels, period.Flows)
	e.numberLocked(due)
	for _, report := range e.client.encode(period.End, due, e.options.Aggregates, limit) {
		number, avoid := e.reporter.send(report.states, time.Now())
		request := e.client.request(report)
		request.Avoid, request.Done = avoid, func(outcome diameter.Outcome) { e.done(number, report.states, outcome) }
		e.counters.Sent++
		e.options.Node.Send(request)
	}
	return settled
}

func (e *Egress) numberLocked(due []entry) {
	if !e.options.FlowNumbers {
		return
	}
	for i := range due {
		for _, flow := range due[i].flows {
			due[i].flowNumbers = append(due[i].flowNumbers, e.numbering.numberOf(due[i].aggregate, flow))
		}
	}
}

func (e *Egress) done(number uint64, states []state, outcome diameter.Outcome) {
	listener, err := judge(outcome)
	e.mu.Lock()
	defer e.mu.Unlock()
	if err != nil {
		e.reporter.failed(number, states, outcome.Peer, time.Now())
		e.noteFailureLocked(err, e.reporter.failing)
		return
	}
	e.noteSuccessLocked()
	for _, aggregate := range e.reporter.succeeded(number, states, listener) {
		e.journal.forget(e.options.Aggregates[aggregate].ID)
	}
}

func (e *Egress) noteSuccessLocked() {
	e.counters.Acknowledged++
	e.options.Alarms.Clear(AlarmReportsFailing, "")
}

func (e *Egress) noteFailureLocked(err error, standing bool) {
	e.counters.Failed++
	if standing {
		e.options.Alarms.Raise(AlarmReportsFailing, "", "the decision point is not taking congestion reports: "+err.Error())
	}
}

// measureLocked moves the estimates on, and makes the period's records.
func (e *Egress) measureLocked(period *marks.Period) (settled bool) {
	start := period.End.Add(-e.options.Period)
	if e.summaryStart.IsZero() || start.Before(e.summaryStart) {
		e.summaryStart = start
	}
	e.periodEnd, settled = period.End, e.estimator.Step(period.Received)
	e.counters.Periods++
	for i := range e.estimator.Levels {
		if level := &e.estimator.Levels[i]; level.Crossed {
			e.recordLocked(i, level.Rates)
			e.log.Info("pre-congestion changed", "aggregate", e.options.Aggregates[i].ID, "congested", level.Congested, "cle", level.CLE)
		}
	}
	if elapsed := period.End.Sub(e.summaryStart); elapsed >= e.options.SummaryInterval {
		e.estimator.Summarise(elapsed, e.recordLocked)
		e.summaryStart = period.End
	}
	if e.estimator.Misencoded {
		e.lastMisencoded = period.End
		e.options.Alarms.Raise(AlarmMisencoded, "", "threshold marks arrive though pcn.behaviour is sm, and count as excess; "+
			"give every node of the domain the same behaviour")
	} else if period.End.Sub(e.lastMisencoded) >= misencodedHold {
		e.options.Alarms.Clear(AlarmMisencoded, "")
	}
	return settled
}

func (e *Egress) recordLocked(aggregate int, rates marks.Marked) {
	e.journal.record(&record.PCN{
		Aggregate: e.options.Aggregates[aggregate].ID, PeriodEnd: e.periodEnd.UnixMilli(), CongestionLevel: e.estimator.Levels[aggregate].CLE,
		UnmarkedRate: rates.Unmarked, ThresholdRate: rates.Threshold, ExcessRate: rates.Excess,
	})
}
