package subscriber

import "sync/atomic"

// outcome is how an exchange ended: with an answer, or else a failure.
type outcome struct {
	answer  *Answer
	failure Failure
}

// flight is one sending of a request.
type flight struct {
	line  *line
	over  atomic.Bool
	ended func(outcome)
	// late is nil if no service waits for the request.
	late   func(failure Failure, expired bool)
	depart func(doubt bool, send func(*Request))
}

func (f *flight) conclude(o outcome) {
	if !f.over.Swap(true) {
		f.line.count(o)
		f.ended(o)
	}
}

func (f *flight) overdue(failure Failure, expired bool) {
	if f.late != nil && !f.over.Load() {
		f.late(failure, expired)
	}
}
