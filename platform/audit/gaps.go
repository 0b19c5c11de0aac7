package audit

import "time"

// gaps turns the rounds' faults into gaps that do not overlap. Its times are on the clock of datapath.Now.
type gaps struct {
	now    func() time.Duration
	report func(length time.Duration) error
	// settled is the time up to which all was well, or is in a gap. It is 0 before the first round on a host.
	settled time.Duration
	// reported is the end of the last gap.
	reported time.Duration
	// lasting says that a fault went on beyond the last gap, and due that a gap must not wait.
	lasting, due bool
}

// include makes the next gap start no later than this.
func (g *gaps) include(since time.Duration) {
	since = max(since, g.reported)
	if g.settled == 0 || since < g.settled {
		g.settled = since
	}
	g.due = true
}

// advance reports a gap when a fault is found, every gapInterval while it lasts, and when it has gone.
// It takes the time at which the round began to look.
func (g *gaps) advance(looked time.Duration, faults []Fault) error {
	missing := false
	for _, fault := range faults {
		missing = missing || fault.Gap
		if fault.Gap && fault.Since != 0 && !g.lasting {
			g.include(fault.Since)
		}
	}
	switch {
	case g.settled == 0: // there is no time to report yet
		g.settled, g.due = looked, missing
		return nil
	case !missing && !g.lasting && !g.due:
		g.settled = looked
		return nil
	case missing && g.lasting && !g.due && looked-g.settled < gapInterval:
		return nil
	default:
		g.lasting = missing
		return g.close()
	}
}

// finish reports what is left.
func (g *gaps) finish() error {
	if !g.lasting && !g.due {
		return nil
	}
	return g.close()
}

func (g *gaps) close() error {
	now := g.now()
	err := g.report(max(now-g.settled, time.Millisecond))
	if err != nil {
		return err
	}
	g.settled, g.reported, g.due = now, now, false
	return nil
}
