package ipfix

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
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
	alarms   *alarm.Set
	log      *slog.Logger

	mu     sync.Mutex
	status CollectorStatus
}

// run returns when the context ends or the spool fails.
func (d *driver) run(ctx context.Context) error {
	if err := d.bookmark.save(progressAt(d.bookmark.saved.resume)); err != nil {
		return err
	}
	var pause time.Duration
	for {
		began := time.Now()
		failure, err := d.connect(ctx)
		if err != nil || ctx.Err() != nil {
			return err
		}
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
func (d *driver) connect(ctx context.Context) (failure, err error) {
	l, failure := dial(ctx, &d.settings)
	if failure != nil {
		return failure, nil
	}
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, func() { l.fail(errStopped) }) })()
	s := newSession(&d.settings, d.domain, d.bookmark.saved.resume)
	err = d.export(ctx, l, s)
	l.fail(errStopped)
	resume := l.close(s)
	if err != nil {
		return nil, err
	}
	d.update(func(status *CollectorStatus) { status.Resent += uint64(s.next.sequence - resume.sequence) })
	return context.Cause(l.ended), d.bookmark.save(progressAt(resume))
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
	d.alarms.Raise(AlarmCollectorDown, d.settings.Address.String(),
		fmt.Sprintf("%v; its records wait in the spool. Check the collector and the path to it", failure))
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
