package audit

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/conntrack"
	"tallygate/platform/datapath"
	"tallygate/platform/descriptors"
	"tallygate/platform/links"
	"tallygate/platform/logs"
)

const (
	// Rounds come every interval, or less often if they would take over a twentieth of the time, but at least every longestRest.
	interval     = 2 * time.Second
	longestRest  = 5 * time.Second
	restPerRound = 20
	// shortestRest separates the rounds that changes to the firewall bring forward.
	shortestRest = 20 * time.Millisecond
	// gapInterval is how often a fault that lasts gets another gap record.
	gapInterval = time.Minute
)

// Options configures an Auditor.
type Options struct {
	Scope
	// Datapath is nil unless it is in use, and Credit unless there are subscribers.
	Datapath *datapath.Datapath
	Credit   *datapath.Credit
	// Order is needed with Credit.
	Order *Order
	// ReportGap stores a gap of this length that ends now.
	ReportGap func(length time.Duration) error
	Alarms    *alarm.Set
	Log       *slog.Logger
}

// Auditor keeps looking for faults.
type Auditor struct {
	options    Options
	rules      *conntrack.RuleWatcher
	tracking   tracking
	comparison comparison
	forwards   forwards
	gaps       gaps
	raised     map[identity]struct{}
	// took is the length of the last round.
	took time.Duration
}

type identity struct {
	name    alarm.Name
	subject string
}

// Open makes the first round, so that what is wrong at the start has its alarm by then. Run must follow.
func Open(options Options) (*Auditor, error) {
	options.Log = logs.Throttled(options.Log)
	a := &Auditor{options: options, rules: conntrack.WatchRules(), gaps: gaps{now: datapath.Now, report: options.ReportGap}}
	a.forwards.credit = options.Credit
	if options.Datapath != nil {
		a.gaps.settled = options.Datapath.Settled()
		a.comparison.datapath = options.Datapath
	}
	err := a.round()
	if err != nil {
		return nil, errors.Join(err, a.close())
	}
	return a, nil
}

// Run audits until ctx ends, and then reports what is left of a gap.
func (a *Auditor) Run(ctx context.Context) error {
	var err error
	for err == nil && a.rest(ctx) {
		err = a.round()
	}
	if err == nil {
		err = a.settle(a.gaps.finish)
	}
	return errors.Join(err, a.close())
}

func (a *Auditor) close() error { return errors.Join(a.tracking.hold.Set(0), a.rules.Close()) }

// rest waits for the next round, and reports false if ctx ends first.
func (a *Auditor) rest(ctx context.Context) bool {
	least := min(max(shortestRest, restPerRound*a.took), longestRest)
	due, cancel := context.WithTimeout(ctx, max(interval, least))
	defer cancel()
	select {
	case <-due.Done():
	case <-time.After(least):
		a.rules.Wait(due)
	}
	return ctx.Err() == nil
}

// round fails only if a gap cannot be stored. While the host cannot be read, the alarms stay as they are.
func (a *Auditor) round() error {
	if descriptors.Exhausted() {
		return nil // a setting that cannot be read would look like a fault
	}
	began := datapath.Now()
	present, linksErr := links.List()
	rules, rulesErr := a.rules.Read()
	err := errors.Join(linksErr, rulesErr)
	if err != nil {
		a.options.Log.Warn("the audit cannot read the host, and will try again", "error", err)
		return nil
	}
	faults := a.look(newView(a.options.Scope, present, rules))
	a.took = datapath.Now() - began
	a.announce(faults)
	return a.settle(func() error { return a.gaps.advance(began, faults) })
}

// look adds to the checks those that need a memory, or that mend.
func (a *Auditor) look(v *View) (faults []Fault) {
	if v.Conntrack {
		var mended bool
		faults, mended = a.tracking.check(v)
		if mended {
			a.gaps.include(a.gaps.settled)
		}
	}
	if a.options.Datapath != nil {
		attached := a.options.Datapath.Attachments()
		faults = slices.Concat(faults, a.comparison.sample(v, attached), contested(attached))
		v.compared = make(map[int]bool, len(attached))
		for _, link := range attached {
			v.compared[link.Index] = countsOnlyItsOwn(link.Link)
		}
	}
	if a.options.Credit != nil {
		err := cutShortcuts(v, a.options.Credit)
		if err != nil {
			a.options.Log.Warn("a flowtable may still forward for subscribers who have no service", "error", err)
		}
		err = a.options.Order.update(v, a.options.Credit)
		if err != nil {
			a.options.Log.Warn("dropped packets may stay in flow records", "error", err)
		}
	}
	if a.options.Credit != nil {
		forwarded, err := a.forwards.check(v)
		if err != nil {
			a.options.Log.Warn("the uplink to a forwarded port may pass free", "error", err)
		}
		faults = append(faults, forwarded...)
	}
	return append(faults, v.faults()...)
}

// announce makes the alarms those of the faults. Of two faults with one alarm and subject, the first is shown.
func (a *Auditor) announce(faults []Fault) {
	raised := make(map[identity]struct{}, len(faults))
	for _, fault := range faults {
		id := identity{fault.Alarm, fault.Subject}
		_, shown := raised[id]
		if !shown {
			raised[id] = struct{}{}
			a.options.Alarms.Raise(fault.Alarm, fault.Subject, fault.Finding().String())
		}
	}
	for id := range a.raised {
		_, lasts := raised[id]
		if !lasts {
			a.options.Alarms.Clear(id.name, id.subject)
		}
	}
	a.raised = raised
}

// settle reports the gap that is due, and leaves word for the next process of how far that goes.
func (a *Auditor) settle(report func() error) error {
	if a.options.Credit != nil {
		since, lapsed := a.options.Credit.TakeLapse()
		if lapsed {
			a.gaps.include(since)
		}
	}
	err := report()
	if err != nil || a.options.Datapath == nil {
		return err
	}
	return a.options.Datapath.SetSettled(a.gaps.settled)
}
