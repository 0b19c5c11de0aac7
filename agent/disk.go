package agent

import "context"

// limitWaiting keeps a disk that takes no write from holding up the end.
// Every part may be waiting for a commit by then, and so may a start or a reload.
func (a *assembly) limitWaiting() {
	signalled := a.cancelStart
	a.tasks.start("spool", func(ctx context.Context) error {
		select {
		case <-signalled:
		case <-a.failed.Done():
		case <-ctx.Done():
		}
		a.spool.StopWaiting()
		return nil
	})
}

// scrubSpool has a bad block found at every start, and not only once a server comes to it.
func (a *assembly) scrubSpool() error {
	a.tasks.start("spool", a.spool.Scrub)
	return nil
}
