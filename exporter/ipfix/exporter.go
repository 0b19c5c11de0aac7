// Package ipfix exports the spool's records to IPFIX collectors (RFC 7011) over UDP, TCP, TLS and SCTP.
//
// Each collector has a driver, with a goroutine and a cursor of its own. A session holds the protocol
// and does no I/O; its flight decides when a record counts as delivered. A link is its socket.
package ipfix

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"tallygate/platform/logs"
	"tallygate/spool"
)

// Exporter sends every record to each of its collectors.
type Exporter struct {
	spool   *spool.Spool
	drivers []*driver
	stopped chan struct{}
}

// Open loads each collector's place in the spool. Nothing is sent before Run.
func Open(options Options) (*Exporter, error) {
	e := &Exporter{spool: options.Spool, stopped: make(chan struct{})}
	for _, settings := range options.Collectors {
		d, err := newDriver(settings, options)
		if err != nil {
			return nil, fmt.Errorf("collector %s: %w", settings.Address, err)
		}
		e.drivers = append(e.drivers, d)
	}
	return e, nil
}

func newDriver(settings Collector, options Options) (*driver, error) {
	cursor := options.Spool.Cursor(CursorName(settings.Address))
	if cursor == nil {
		return nil, errors.New("it is not a consumer of the spool")
	}
	bookmark, err := loadBookmark(cursor, time.Now)
	if err != nil {
		return nil, err
	}
	domain := bookmark.drawnDomain
	if settings.Domain != nil {
		domain = *settings.Domain
	}
	return &driver{
		settings: settings, domain: domain, spool: options.Spool, cursor: cursor, bookmark: bookmark, locator: newLocator(),
		alarms: options.Alarms, log: logs.Throttled(options.Log),
		status: CollectorStatus{Address: settings.Address.String(), State: Connecting, Domain: domain},
	}, nil
}

// Run exports until the context ends or the spool fails. It then gives the messages in flight a
// moment to settle, and saves every cursor.
func (e *Exporter) Run(ctx context.Context) error {
	defer close(e.stopped)
	drivers, ctx := errgroup.WithContext(ctx)
	for _, d := range e.drivers {
		drivers.Go(func() error { return d.run(ctx) })
	}
	return drivers.Wait()
}

// Drained returns once all that is now in the spool is settled with every collector, and the cursors are saved.
func (e *Exporter) Drained(ctx context.Context) error {
	head, _ := e.spool.Head()
	for _, d := range e.drivers {
		if err := d.cursor.Await(ctx, head, e.stopped); err != nil {
			return err
		}
	}
	return nil
}
