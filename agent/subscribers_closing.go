package agent

import (
	"context"
	"errors"
	"iter"
	"time"

	"golang.org/x/sync/errgroup"

	"tallygate/agent/config"
	"tallygate/agent/subscriber"
)

const (
	// reportPatience is how long the servers may take no final report before we go on without them.
	reportPatience = 5 * time.Second
	reportPoll     = 20 * time.Millisecond
	closingLimit   = time.Minute
	// closingCrew lets many subscribers end in one commit.
	closingCrew = 256
)

// closeSessionsBefore ends every subscriber if the next configuration has no ledger, which alone
// could tell their servers. Nobody is admitted until reopen is called.
func (a *Agent) closeSessionsBefore(next *config.Config) (reopen func()) {
	if a.ledger == nil || next.Subscribers != nil {
		return func() {}
	}
	a.closing.Store(true)
	ctx, cancel := context.WithTimeout(a.failed, closingLimit)
	defer cancel()
	if err := a.endSubscribers(ctx); err != nil {
		a.Log.Warn("some sessions stay open at their servers until there is a subscribers section again", "error", err)
	}
	if left := a.awaitReports(ctx); left > 0 {
		a.Log.Warn("final reports stay in the spool until there is a subscribers section again", "reports", left)
	}
	return func() { a.closing.Store(false) }
}

func (a *Agent) endSubscribers(ctx context.Context) error {
	var crew errgroup.Group
	crew.SetLimit(closingCrew)
	for view, err := range a.eachSubscriber() {
		if err != nil {
			return errors.Join(err, crew.Wait())
		}
		if view.State == subscriber.Offline { // it has no session, and must stay blocked if the change is undone
			continue
		}
		crew.Go(func() error {
			_, err := a.ledger.Delete(ctx, view.ID)
			return err
		})
	}
	return crew.Wait()
}

// eachSubscriber yields the subscribers in order of ID. An error ends it.
func (a *Agent) eachSubscriber() iter.Seq2[*subscriber.View, error] {
	const pageSize = 1000
	return func(yield func(*subscriber.View, error) bool) {
		for after := ""; ; {
			page, err := a.ledger.List(after, "", pageSize)
			if err != nil {
				yield(nil, err)
				return
			}
			for i := range page {
				if !yield(&page[i], nil) {
					return
				}
			}
			if len(page) < pageSize {
				return
			}
			after = page[pageSize-1].ID
		}
	}
}

// awaitReports returns how many reports are left when they stop going out.
func (a *Agent) awaitReports(ctx context.Context) (left int) {
	left = a.waitingReports(ctx)
	for moved := time.Now(); left > 0 && ctx.Err() == nil && time.Since(moved) < reportPatience; {
		time.Sleep(reportPoll)
		before := left
		if left = a.waitingReports(ctx); left < before {
			moved = time.Now()
		}
	}
	return left
}

func (a *Agent) waitingReports(ctx context.Context) int {
	reports := a.ledger.Unreported(ctx)
	if a.radius != nil && a.radius.records != nil {
		reports += a.radius.records.Status().Waiting
	}
	return reports
}
