package intake

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"tallygate/platform/links"
)

const (
	// After an update, the watcher rests for restPerUpdate times as long as that took, and at most longestRest.
	restPerUpdate = 19
	longestRest   = time.Second
)

// Watcher follows the network namespace in which Watch was called. It needs no privilege.
type Watcher struct {
	links  *links.Watcher
	routes *routingWatcher

	mu      sync.Mutex
	present map[int]links.Link
	routing routing
}

// Watch returns a watcher, and the present survey.
func Watch() (*Watcher, Survey, error) {
	linkWatcher, present, err := links.Watch()
	if err != nil {
		return nil, nil, err
	}
	w := &Watcher{links: linkWatcher, present: make(map[int]links.Link)}
	for _, link := range present {
		w.present[link.Index] = link
	}
	w.routes, err = watchRouting()
	if err != nil {
		return nil, nil, errors.Join(err, linkWatcher.Close())
	}
	w.routing, err = w.routes.read()
	if err != nil {
		return nil, nil, errors.Join(err, w.Close())
	}
	return w, newSurvey(w.present, w.routing), nil
}

// Look returns the present survey.
func Look() (Survey, error) {
	w, survey, err := Watch()
	if err != nil {
		return nil, err
	}
	return survey, w.Close()
}

// Close releases the watcher's sockets, after Run has returned.
func (w *Watcher) Close() error { return errors.Join(w.links.Close(), w.routes.close()) }

// Run calls update with a new survey after each change, one call at a time, until ctx ends.
func (w *Watcher) Run(ctx context.Context, update func(Survey)) error {
	group, following := errgroup.WithContext(ctx)
	group.Go(func() error { return w.followLinks(following, update) })
	group.Go(func() error { return w.followRouting(following, update) })
	err := group.Wait()
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("follow what the interfaces take in: %w", err)
}

func (w *Watcher) followLinks(ctx context.Context, update func(Survey)) error {
	for {
		changes, err := w.links.Next(ctx)
		if err != nil {
			return err
		}
		began := time.Now()
		w.mu.Lock()
		for _, change := range changes {
			if change.Op == links.Removed {
				delete(w.present, change.Link.Index)
			} else {
				w.present[change.Link.Index] = change.Link
			}
		}
		update(newSurvey(w.present, w.routing))
		w.mu.Unlock()
		rest(ctx, began)
	}
}

func (w *Watcher) followRouting(ctx context.Context, update func(Survey)) error {
	for {
		err := w.routes.wait(ctx)
		if err != nil {
			return err
		}
		began := time.Now()
		now, err := w.routes.read()
		if err != nil {
			return err
		}
		w.mu.Lock()
		w.routing = now
		update(newSurvey(w.present, w.routing))
		w.mu.Unlock()
		rest(ctx, began)
	}
}

func rest(ctx context.Context, began time.Time) {
	select {
	case <-ctx.Done():
	case <-time.After(min(restPerUpdate*time.Since(began), longestRest)):
	}
}
