package ipfix

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/transport"
	"tallygate/spool"
)

// driver feeds one collector: it gives each session its socket, the spool and the time.
type driver struct {
	settings Collector
	domain   uint32
	spool    *spool.Spool
	cursor   *spool.Cursor
	bookmark *bookmark
	locator  locator
	alarms   *alarm.Set
	log      *slog.Logger

	mu     sync.Mutex
	status CollectorStatus
}

// run returns when the context ends or the spool fails.
func (d *driver) run(ctx context.Context) error {
	err := d.bookmark.save(d.bookmark.saved)
	if err != nil {
		return err
	}
	var pause time.Duration
	var wary bool
	for {
		began := time.Now()
		failure, err := d.connect(ctx, wary)
		if err != nil || ctx.Err() != nil {
			return err
		}
		if errors.Is(failure, errMoved) {
			d.log.Info("an IPFIX collector's name has another address", "collector", d.settings.Address.String())
			wary = false
			continue
		}
		d.locator.reject()
		// Unless the refusal was prompt, a quick opening would take the collector to be back each time.
		wary = !errors.Is(failure, syscall.ECONNREFUSED) || time.Since(began) >= objectionTime
		if d.failed(failure) == Up && time.Since(began) > d.settings.ReconnectMax {
			pause = 0
		}
		pause = min(max(2*pause, d.settings.ReconnectMin), d.settings.ReconnectMax)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil
		}
	}
}

// connect runs one session. It returns why that ended, and apart from it any error of the spool.
func (d *driver) connect(ctx context.Context, wary bool) (failure, err error) {
	address, failure := d.locator.choose(ctx, d.settings.Address)
	if failure != nil {
		return failure, nil
	}
	l, failure := dial(ctx, &d.settings, address)
	if failure != nil {
		return failure, nil
	}
	s := newSession(&d.settings, d.domain, d.bookmark.saved.resume)
	if l.routed() {
		s.expectLateErrors(d.bookmark.saved.keepFrom, wary)
	}

	// A move ends the session as a stop does, so that what the old address refuses goes to the new one.
	ctx, finish := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer finish(nil)
	watcher.Go(func() {
		if d.locator.awaitMove(ctx, &d.settings) {
			finish(errMoved)
		}
	})
	grace := s.patience + stopGrace
	defer context.AfterFunc(ctx, func() { time.AfterFunc(grace, func() { l.fail(context.Cause(ctx)) }) })()
	err = d.export(ctx, l, s)
	l.fail(context.Cause(ctx))
	reached := l.close(s)
	if err != nil {
		return nil, err
	}
	d.update(func(status *CollectorStatus) { status.Resent += uint64(s.next.sequence - reached.resume.sequence) })
	return context.Cause(l.ended), d.bookmark.save(reached)
}

// export sends until the link ends or the spool fails. When the context ends, it lets the messages in flight settle.
func (d *driver) export(ctx context.Context, l *link, s *session) error {
	records := &reader{spool: d.spool, next: s.next.record}
	for l.ended.Err() == nil && records.err == nil {
		now := time.Now()
		_, grown := d.spool.Head()
		d.observe(now, l, s)
		switch saveAt := d.bookmark.due(now, s.progress()); {
		case !saveAt.IsZero() && !saveAt.After(now):
			if err := d.bookmark.save(s.progress()); err != nil {
				return err
			}
		case ctx.Err() == nil:
			if !d.send(now, l, s, records) {
				l.wait(earlier(s.wake(now), saveAt), grown, ctx.Done())
			}
		case s.settled == s.next:
			return nil
		default:
			l.wait(s.nextLook(now), nil, nil)
		}
	}
	return records.err
}

func (d *driver) observe(now time.Time, l *link, s *session) {
	queued, err := transport.Queued(l.conn)
	if err != nil {
		l.fail(err)
		return
	}
	// After this process has stood still, an error may be waiting that the link has not read yet.
	if l.datagram && s.settlesBy(now) && transport.Bounced(l.conn) {
		l.fail(errBounced)
		return
	}
	wasAccepted := s.accepted
	if s.observe(now, queued); s.waiting(now) >= stallTimeout {
		l.fail(errStalled)
	}
	if s.accepted && !wasAccepted {
		d.update(func(status *CollectorStatus) { status.State = Up })
		d.alarms.Clear(AlarmCollectorDown, d.settings.Address.String())
		d.log.Info("exporting IPFIX", "collector", d.settings.Address.String(), "observation_domain", d.domain)
	}
}

// send reports whether it made progress.
func (d *driver) send(now time.Time, l *link, s *session, records *reader) bool {
	message := s.compose(now, records)
	if message == nil {
		return records.err != nil || s.passOver(records.next)
	}
	written := l.write(now, message)
	if s.wrote(now, written); written == len(message) {
		d.update(func(status *CollectorStatus) {
			status.Messages++
			status.Sent += uint64(s.composed.records)
			status.Shortened += uint64(s.composed.shortened)
		})
	}
	return true
}

// failed raises the alarm, and returns the state before.
func (d *driver) failed(failure error) (was State) {
	detail := fmt.Sprintf("%v; its records wait in the spool. Check the collector and the path to it", failure)
	if d.settings.overUDP() && errors.Is(failure, syscall.EHOSTUNREACH) {
		detail += ". If its host went off during export, it may lack the records of the minute before this alarm"
	}
	d.alarms.Raise(AlarmCollectorDown, d.settings.Address.String(), detail)
	d.update(func(status *CollectorStatus) {
		was, status.State = status.State, Down
		status.Failures++
	})
	return was
}

func (d *driver) update(change func(*CollectorStatus)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change(&d.status)
}
