package subscriber

import (
	"context"
	"fmt"
	"sync"
)

// inbox is work for the loop. Posting never blocks.
type inbox struct {
	mu   sync.Mutex
	work []func()
	wake chan struct{}
}

func (i *inbox) post(work func()) {
	i.mu.Lock()
	i.work = append(i.work, work)
	i.mu.Unlock()
	i.signal()
}

func (i *inbox) signal() {
	select {
	case i.wake <- struct{}{}:
	default:
	}
}

func (i *inbox) take() (work []func()) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if len(i.work) <= roundSize {
		work, i.work = i.work, nil
		return work
	}
	work, i.work = i.work[:roundSize:roundSize], i.work[roundSize:]
	i.signal()
	return work
}

// call runs do on the loop. It may reply at once or in a later round; the caller hears when that round is stored.
func call[T any](ctx context.Context, l *Ledger, do func(reply func(T, error))) (T, error) {
	type result struct {
		value T
		err   error
	}
	results := make(chan result, 1)
	l.inbox.post(func() {
		do(func(value T, err error) {
			l.round.replies = append(l.round.replies, func() { results <- result{value, err} })
		})
	})
	var r result
	select {
	case r = <-results:
	case <-l.stopped:
		r.err = ErrStopped
	case <-ctx.Done():
		r.err = fmt.Errorf("the change goes on, but its outcome is not known yet: %w", ctx.Err())
	}
	return r.value, r.err
}
