package conntrack

import (
	"cmp"
	"context"
	"errors"
	"time"

	"tallygate/platform/clock"
	"tallygate/platform/conntrack"
)

const (
	// Sweeps come every sweepInterval, or less often if they would take over a twentieth of
	// the time, but always within the timeouts.
	sweepInterval    = time.Second
	minSweepInterval = 10 * time.Millisecond
	restPerSweep     = 20
	// chunkSize is how many entries of a dump are held at once.
	chunkSize = 512
	// Output is committed once it is this large, or this long after the last commit.
	commitSize     = 4096
	commitInterval = 100 * time.Millisecond
	// stopPatience bounds the wait, when stopping, for events that the kernel still holds.
	stopPatience = 5 * time.Second
)

func (s *Source) start() error {
	s.ledger.pause = s.commitIfLarge
	s.pace(0)
	if err := s.change(func() error { return restore(s.ledger, s.options.Store) }); err != nil {
		return err
	}
	first := s.ledger.adopting
	if _, err := s.sweep(false); err != nil || !first {
		return err
	}
	s.options.Log.Info("conntrack's first start: open connections are billed from now on", "connections", s.Status().Flows)
	return s.commit()
}

// Run implements collectors.Source.
func (s *Source) Run(ctx context.Context) error {
	var err error
	for err == nil && ctx.Err() == nil {
		err = s.step(ctx)
	}
	if err == nil {
		err = s.finish()
	}
	return errors.Join(err, s.table.Close())
}

func (s *Source) step(ctx context.Context) error {
	if !time.Now().Before(s.nextSweep) {
		_, err := s.sweep(false)
		return err
	}
	wake := s.nextSweep
	if s.ledger.out.size() > 0 {
		wake = s.lastCommit.Add(commitInterval)
	}
	return s.listen(ctx, wake)
}

// listen waits for events until a deadline, and takes those that have come.
func (s *Source) listen(ctx context.Context, until time.Time) error {
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	if err := s.table.Wait(ctx); err != nil {
		return err
	}
	return s.absorb(nil)
}

// finish bills everything, and records when metering stopped.
func (s *Source) finish() error {
	for deadline := time.Now().Add(stopPatience); ; {
		backlog, err := s.sweep(true)
		if err != nil {
			return err
		}
		if !backlog || time.Now().After(deadline) {
			return s.commit()
		}
		for again := time.Now().Add(commitInterval); time.Now().Before(again); {
			if err := s.listen(context.Background(), again); err != nil {
				return err
			}
		}
	}
}

// sweep reads the whole table, and reports whether the kernel may still hold events.
func (s *Source) sweep(last bool) (backlog bool, err error) {
	began := time.Now()
	err = s.change(func() error {
		err := s.table.Drain(s.ledger)
		s.ledger.beginSweep(s.interval.Milliseconds(), last)
		return err
	})
	if err != nil {
		return false, err
	}
	var chunk []conntrack.Entry
	err = s.table.Dump(func(entry conntrack.Entry) error {
		if chunk = append(chunk, entry); len(chunk) < chunkSize {
			return nil
		}
		defer func() { chunk = chunk[:0] }()
		return s.absorb(chunk)
	})
	if err != nil {
		return false, err
	}
	if backlog, err = s.backlog(); err != nil {
		return false, err
	}
	if err := s.absorb(chunk); err != nil {
		return false, err
	}
	err = s.change(func() error {
		s.report(s.ledger.endSweep(backlog))
		return nil
	})
	s.pace(time.Since(began))
	if err == nil && s.ledger.out.size() > 0 {
		err = s.commit()
	}
	return backlog, err
}

// backlog does not ask after an overrun, when the kernel's list would be long and slow to read.
func (s *Source) backlog() (bool, error) {
	overruns := s.ledger.totals.overruns
	if overruns == s.overrunsAtSweep {
		return s.table.Backlog()
	}
	s.overrunsAtSweep = overruns
	s.options.Log.Warn("conntrack's events overran the buffer; the kernel resends the last counts of ended connections",
		"mend", "raise collectors.conntrack.receive_buffer")
	return true, nil
}

func (s *Source) pace(took time.Duration) {
	s.mu.Lock()
	limit := time.Duration(min(s.ledger.active, s.ledger.idle)) * time.Millisecond
	s.mu.Unlock()
	s.interval = max(minSweepInterval, min(limit, max(sweepInterval, restPerSweep*took)))
	s.nextSweep = time.Now().Add(s.interval)
}

// absorb gives the ledger the queued events and then entries that were read before, and commits if that is due.
func (s *Source) absorb(entries []conntrack.Entry) error {
	err := s.change(func() error {
		err := s.table.Drain(s.ledger)
		for i := 0; err == nil && i < len(entries); i++ {
			err = s.ledger.observe(entries[i])
		}
		return err
	})
	size := s.ledger.out.size()
	if err != nil || size == 0 || size < commitSize && time.Since(s.lastCommit) < commitInterval {
		return err
	}
	return s.commit()
}

// change runs work on the ledger, at the present time.
func (s *Source) change(work func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.publish()
	now := clock.Now()
	s.ledger.now = instant{wall: now.Wall, monotonic: now.Uptime.Milliseconds()}
	return cmp.Or(work(), s.failure)
}

// commitIfLarge runs inside change, and lets go of its lock meanwhile.
func (s *Source) commitIfLarge() {
	if s.ledger.out.size() >= commitSize {
		s.mu.Unlock()
		defer s.mu.Lock()
		_ = s.commit() // change returns the failure
	}
}

// commit stores nothing after a failure, since later baselines would build on those that are lost.
func (s *Source) commit() error {
	update := s.ledger.update()
	if s.failure == nil {
		s.failure = s.options.Store.Commit(update)
	}
	s.lastCommit = time.Now()
	return s.failure
}
