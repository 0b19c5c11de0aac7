package outbox

import (
	"context"
	"fmt"
	"slices"
	"time"

	"tallygate/platform/clock"
)

const firstPause = time.Second

// Delivery is one try at sending a message. Only the first call of its methods counts, and none blocks.
type Delivery struct {
	Payload []byte
	// Repeated says that the message may have been sent before, by this process or an earlier one.
	Repeated bool

	added  clock.Stamp
	outbox *Outbox
	entry  *entry
}

// Age is how long ago the message was added, by this process or an earlier one.
func (d *Delivery) Age() time.Duration { return clock.Now().Since(d.added) }

// Done removes the message.
func (d *Delivery) Done() { d.conclude(func(e *entry) { e.done = true }) }

// Retry sends the message again after a pause.
func (d *Delivery) Retry() {
	d.conclude(func(e *entry) {
		e.pause = min(max(2*e.pause, firstPause), d.outbox.options.Interval)
		e.notUntil = time.Now().Add(e.pause)
	})
}

// Continue stores another payload in the place of a message that is not provisional, and then sends it.
func (d *Delivery) Continue(payload []byte) {
	d.conclude(func(e *entry) { e.Payload, e.rewrite, e.tried, e.pause = payload, true, false, 0 })
}

// Amend stores another payload while the delivery goes on, and then calls stored.
func (d *Delivery) Amend(payload []byte, stored func()) {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	if d.entry.out == d {
		d.entry.Payload, d.entry.rewrite = payload, true
		d.entry.amended = append(d.entry.amended, stored)
		d.outbox.signal()
	}
}

func (d *Delivery) conclude(change func(*entry)) {
	d.outbox.mu.Lock()
	defer d.outbox.mu.Unlock()
	if d.entry.out == d {
		d.entry.out = nil
		change(d.entry)
		d.outbox.signal()
	}
}

// Run sends messages until ctx ends. What is out then is sent again by the next process.
func (o *Outbox) Run(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var commit Commit
	for {
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-o.wake:
		}
		last := ctx.Err() != nil
		// A stream moves on only when its last step is on disk, so a restart never sends out of order.
		o.settle(&commit)
		err := commit.Store(o.options.Store)
		if err != nil || last {
			return err
		}
		if ctx.Err() != nil { // what was delivered during that commit must not be sent again
			continue
		}
		if err := o.refill(); err != nil {
			return err
		}
		due, next := o.takeDue()
		for _, delivery := range due {
			o.options.Send(delivery)
		}
		if timer.Stop(); !next.IsZero() {
			timer.Reset(time.Until(next))
		}
	}
}

// settle puts what has become of the window's messages in a commit.
func (o *Outbox) settle(commit *Commit) {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	reprieved := o.reprieve.holds(now, now.Sub(o.opened))
	o.window = slices.DeleteFunc(o.window, func(e *entry) bool {
		switch {
		case e.out != nil:
			o.rewrite(commit, e)
			return false
		case o.replaced[e.number]:
			delete(o.replaced, e.number)
			return true
		case e.done:
			o.status.Delivered++
		case e.pause > 0 && !reprieved && clock.Now().Since(e.created) >= o.options.Lifetime:
			o.expireLocked(e)
		default:
			o.rewrite(commit, e)
			return false
		}
		if o.provisional[e.Stream] == e.number {
			delete(o.provisional, e.Stream)
		}
		o.status.Waiting--
		o.repayLocked(e)
		commit.Delete(o.table, key(e.number))
		return true
	})
}

// rewrite stores a message whose payload has changed.
func (o *Outbox) rewrite(commit *Commit, e *entry) {
	if e.rewrite {
		commit.Put(o.table, key(e.number), e.encode())
		commit.after = append(commit.after, e.amended...)
		e.rewrite, e.amended = false, nil
	}
}

func (o *Outbox) expireLocked(e *entry) {
	o.status.Expired++
	if o.options.Expired != nil {
		o.options.Expired(e.Payload)
	}
	o.options.Alarms.Raise(AlarmExpired, o.options.Name, fmt.Sprintf(
		"%d reports got no answer within %v and were given up, the last for %q; bill them from the usage records",
		o.status.Expired, o.options.Lifetime, e.Stream))
}

// refill reads the backlog when the window is half empty.
func (o *Outbox) refill() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.loaded == o.stored || len(o.window) > o.options.Window/2 {
		return nil
	}
	err := o.each(func(e *entry) bool {
		if e.number <= o.stored {
			o.enterLocked(e)
		}
		return e.number < o.stored && len(o.window) < o.options.Window
	})
	if len(o.window) < o.options.Window {
		o.loaded = o.stored
	}
	return err
}

// takeDue returns the first message of each stream if its time has come, and when to look again.
func (o *Outbox) takeDue() (due []*Delivery, next time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	streams := make(map[string]bool)
	for _, e := range o.window {
		behind := streams[e.Stream]
		streams[e.Stream] = true
		switch {
		case behind, e.out != nil, e.done, e.rewrite, o.replaced[e.number]:
		case e.notUntil.After(now):
			if next.IsZero() || e.notUntil.Before(next) {
				next = e.notUntil
			}
		default:
			e.out = &Delivery{Payload: e.Payload, added: e.created, Repeated: e.tried, outbox: o, entry: e}
			e.tried = true
			due = append(due, e.out)
		}
	}
	return due, next
}
