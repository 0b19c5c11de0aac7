package subscriber

import (
	"context"
	"maps"
	"slices"

	"tallygate/agent/subscriber/outbox"
)

// Summary sums up the ledger.
type Summary struct {
	Subscribers int `json:"subscribers"`
	Online      int `json:"online"`
	Starting    int `json:"starting"`
	// Blocked counts those with any category that is blocked, restricted or redirected.
	Blocked   int              `json:"blocked"`
	Ended     int              `json:"ended"`
	Protocols []ProtocolStatus `json:"protocols"`
}

// ProtocolStatus counts one protocol's exchanges since the process started.
type ProtocolStatus struct {
	Credit   string `json:"credit"`
	Initial  uint64 `json:"initial"`
	Update   uint64 `json:"update"`
	Final    uint64 `json:"final"`
	Answers  uint64 `json:"answers"`
	Failures uint64 `json:"failures"`
	// Outbox has the final reports.
	Outbox outbox.Status `json:"outbox"`
}

// Requests is the number of all kinds.
func (p ProtocolStatus) Requests() uint64 { return p.Initial + p.Update + p.Final }

// census is where a Summary counts an account.
type census uint8

const (
	uncounted census = iota
	countedOnline
	countedStarting
	countedBlocked
	countedEnded
)

type tally [countedEnded + 1]int

func (t *tally) update(a *account) {
	t[a.counted]--
	t[a.latest]++
	a.counted = a.latest
}

func (s *step) census() census {
	switch state, _ := s.condition(); {
	case s.phase == gone, s.candidacy != noCandidate:
		return uncounted
	case state == Online:
		return countedOnline
	case state == Starting:
		return countedStarting
	case state == Offline:
		return countedEnded
	}
	return countedBlocked
}

// Summary returns the counts now.
func (l *Ledger) Summary() Summary {
	l.mu.RLock()
	defer l.mu.RUnlock()
	status := Summary{
		Subscribers: l.byID.Len(), Protocols: []ProtocolStatus{},
		Online: l.tally[countedOnline], Starting: l.tally[countedStarting], Blocked: l.tally[countedBlocked], Ended: l.tally[countedEnded],
	}
	for _, credit := range slices.Sorted(maps.Keys(l.lines)) {
		line := l.lines[credit]
		status.Protocols = append(status.Protocols, ProtocolStatus{
			Credit: credit, Initial: line.sent[Initial].Load(), Update: line.sent[Update].Load(), Final: line.sent[Final].Load(),
			Answers: line.answers.Load(), Failures: line.failures.Load(), Outbox: line.outbox.Status(),
		})
	}
	return status
}

// Unreported counts the closed sessions whose final report is in an outbox or, while the context
// lasts, those too that wait for an earlier request to end.
func (l *Ledger) Unreported(ctx context.Context) int {
	// The reply follows the round's commit, so that no session is between the two places.
	count, _ := call(ctx, l, func(reply func(int, error)) {
		held := 0
		for _, a := range l.byHandle {
			for _, c := range a.sessions {
				if c.phase == closed {
					held++
				}
			}
		}
		reply(held, nil)
	})
	for _, protocol := range l.Summary().Protocols {
		count += protocol.Outbox.Waiting
	}
	return count
}
