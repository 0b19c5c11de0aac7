package agent

import "context"

// watchSpool has damage found soon after the start, and keeps a disk that takes no write from holding up the end.
// Every part may be waiting for a commit by then, and so may a start or a reload.
func (a *assembly) watchSpool() error {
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
	a.tasks.start("spool", a.spool.Scrub)
	return nil
}
