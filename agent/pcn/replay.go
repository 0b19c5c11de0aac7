package pcn

import (
	"context"
	"errors"
	"fmt"
	"time"

	"tallygate/agent/diameter"
	"tallygate/collectors/marks"
)

const (
	replayPause = 250 * time.Millisecond
	// replayRefusals is how many permanent errors end a replay.
	replayRefusals = 3
	// maxPatience bounds how far a slow decision point stretches the wait for an answer.
	maxPatience = time.Minute
)

// patience is how long a replay waits for an answer. With a fixed time, a decision point that is
// always slower would be sent the first report for ever.
type patience struct{ least, stretched time.Duration }

func (p *patience) timeout() time.Duration { return max(p.least, p.stretched) }

// learn takes how long an attempt took, whether it ended with an answer or with the timeout.
func (p *patience) learn(took time.Duration) { p.stretched = min(2*took, maxPatience) }

// Replay reports a period of a capture, and returns when the decision point has acknowledged it.
// It says whether empty periods from now on would change nothing.
func (e *Egress) Replay(ctx context.Context, period *marks.Period) (settled bool, err error) {
	e.mu.Lock()
	settled = e.measureLocked(period)
	due := everyReport(e.estimator.Levels, period.Flows)
	e.numberLocked(due)
	e.mu.Unlock()
	if len(due) == 0 || e.options.Node == nil {
		return settled, nil
	}
	if err := e.awaitPath(ctx); err != nil {
		return settled, err
	}
	_, limit := e.client.path()
	for _, report := range e.client.encode(period.End, due, e.options.Aggregates, limit) {
		if err := e.insist(ctx, report); err != nil {
			return settled, err
		}
	}
	return settled, nil
}

// Flush returns when the records so far are in the spool.
func (e *Egress) Flush() error { return e.journal.flush() }

func (e *Egress) awaitPath(ctx context.Context) error {
	if !e.options.Node.Ready(e.options.Codes.Application) {
		e.log.Info("the replay is waiting for a decision point")
	}
	return e.options.Node.WaitReady(ctx, e.options.Codes.Application)
}

// insist repeats an unanswered request as it was, so that a server can tell a duplicate. After a
// refusal it makes a new one, since a server would answer the same one as before.
func (e *Egress) insist(ctx context.Context, report *crr) error {
	request := e.client.request(report)
	request.Avoid = e.replayAvoids
	for refusals := 0; ; {
		outcome := e.exchange(ctx, request)
		_, err := judge(outcome)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		e.noteExchange(err)
		if err == nil {
			return nil
		}
		if refused, ok := errors.AsType[refusal](err); ok && refused.permanent() {
			refusals++
		}
		if refusals == replayRefusals || errors.Is(err, diameter.ErrClosed) {
			return fmt.Errorf("the decision point did not take the report for %s: %w", report.end.UTC().Format(time.RFC3339Nano), err)
		}
		if outcome.Answer != nil {
			request = e.client.request(report)
		} else if outcome.Peer != "" {
			request.Retransmission = true
		}
		request.Avoid, e.replayAvoids = outcome.Peer, outcome.Peer
		select {
		case <-ctx.Done():
		case <-time.After(replayPause):
		}
		if err := e.awaitPath(ctx); err != nil {
			return err
		}
	}
}

func (e *Egress) exchange(ctx context.Context, request diameter.Request) diameter.Outcome {
	began := time.Now()
	request.Timeout = e.replayPatience.timeout()
	outcome := e.options.Node.Exchange(ctx, request)
	e.replayPatience.learn(time.Since(began))
	return outcome
}

func (e *Egress) noteExchange(err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.counters.Sent++
	if err == nil {
		e.noteSuccessLocked()
	} else {
		e.noteFailureLocked(err, true)
	}
}
