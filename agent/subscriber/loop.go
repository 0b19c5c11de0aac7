package subscriber

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"net/netip"
	"slices"
	"time"

	"tallygate/agent/agenda"
	"tallygate/agent/subscriber/compact"
	"tallygate/agent/subscriber/outbox"
	"tallygate/platform/datapath"
)

// roundSize bounds the events, and the timers, that share one commit.
const roundSize = 2048

// tracking is what the loop keeps with an account.
type tracking struct {
	digest uint64 // of the stored state
	// installed says that the kernel has the account, and touched that it is in this round.
	installed, touched, redirected bool
	// inForce says that the kernel has had the terms of an admitted stay.
	inForce bool
	// counted is where the tally has the account, which follows latest once the kernel does.
	counted, latest census
	// dueAt is when its timer expires, or 0.
	dueAt time.Duration
	agenda.Place
	// claimed are its addresses in the directory, and bound those in the kernel.
	claimed, bound []netip.Prefix
}

// round is one turn of the loop: steps, a commit, the kernel's terms, and then what others see.
type round struct {
	commit  outbox.Commit
	touched []*account
	replies []func()
	// err is the first failure to read the kernel. Nothing of such a round is stored.
	err error

	firstSerial uint64
	seed        maphash.Seed
	// These are reused.
	effects effects
	reading datapath.Reading
	terms   datapath.Terms
	encoded []byte
}

func (l *Ledger) loop(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		if err := l.turn(l.work); err != nil {
			return err
		}
		for _, line := range l.lines {
			l.flush(line)
		}
		if timer.Stop(); len(l.timers) > 0 {
			timer.Reset(l.timers[0].dueAt - l.host.Now())
		}
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-l.inbox.wake:
		}
	}
	return l.turn(func() {
		for _, work := range l.inbox.take() { // an answer that is not stored would be asked for again
			work()
		}
		l.checkpointAll()
	})
}

func (l *Ledger) work() {
	for _, work := range l.inbox.take() {
		work()
	}
	now := l.host.Now()
	for n := 0; n < roundSize && len(l.timers) > 0 && l.timers[0].dueAt <= now && l.round.err == nil; n++ {
		l.step(l.timers[0], nil)
	}
}

// turn runs steps, stores what they changed, and only then lets the kernel and the callers know.
func (l *Ledger) turn(steps func()) error {
	r := &l.round
	l.mu.Lock()
	steps()
	if l.marks != l.storedMarks && !r.commit.Empty() {
		l.storedMarks = l.marks
		r.commit.Put(marksTable, []byte(marksKey), compact.Append(nil, l.marks.code))
	}
	l.mu.Unlock()
	if r.err != nil {
		return r.err
	}
	if err := r.commit.Store(l.options.Store); err != nil {
		return err
	}
	l.mu.Lock()
	l.enforce(r.touched)
	l.mu.Unlock()
	for _, reply := range r.replies {
		reply()
	}
	r.touched, r.replies = nil, nil
	return nil
}

func (l *Ledger) now() instant { return instant{l.host.Now(), time.Now()} }

// read returns an empty reading for an account that the kernel does not have yet, or any more.
func (l *Ledger) read(a *account) (datapath.Reading, error) {
	if !a.installed || a.phase == gone {
		return datapath.Reading{Time: l.host.Now()}, nil
	}
	return l.host.Read(a.handle)
}

// step changes an account, if change is not nil, and does what is then due.
func (l *Ledger) step(a *account, change func(*step)) {
	if a == nil || l.byHandle[a.handle] != a {
		return
	}
	r := &l.round
	reading, err := l.read(a)
	if err != nil {
		r.err = fmt.Errorf("reading the counts of the subscriber %q: %w", a.subscriber.ID, err)
		return
	}
	r.reading = reading
	l.stepAt(a, change)
	l.elect(a.subscriber.ID)
}

// stepAt is step with the round's reading.
func (l *Ledger) stepAt(a *account, change func(*step)) {
	r := &l.round
	s := &step{account: a, now: instant{r.reading.Time, time.Now()}, reading: &r.reading, rules: &l.rules, effects: &r.effects}
	var buffer [datapath.MaxBuckets]string
	names := a.names(buffer[:0])
	if a.phase < ended && a.installed {
		s.noteTariffChanges()
	}
	if change != nil {
		change(s)
	}
	l.askAgainInTurn(s)
	s.advance()
	l.publish(s)
	l.noteDebts(a)
	l.sendInitials(s)
	l.tellWaiters(s)
	l.watchCandidate(a)
	l.rename(a, names)
	if a.phase == gone && len(a.sessions) == 0 && s.passed(a.endAt) && !a.installed && a.counted == uncounted {
		r.commit.Delete(accountTable, accountKey(a.handle))
		delete(l.byHandle, a.handle)
		l.setTimer(a, 0)
		return
	}
	l.store(s)
	l.index(a, s.now.wall)
	if a.latest = s.census(); !a.touched {
		l.tally.update(a)
	}
	l.setTimer(a, s.wakeAt())
	if a.dueAt != 0 && a.dueAt <= s.now.boot {
		l.setTimer(a, s.now.boot+time.Millisecond)
	}
}

// await has a function called after each of an account's steps, until it returns true.
func (l *Ledger) await(a *account, waiter func(*step) bool) {
	l.waiters[a] = append(l.waiters[a], waiter)
}

func (l *Ledger) tellWaiters(s *step) {
	waiting := slices.DeleteFunc(l.waiters[s.account], func(done func(*step) bool) bool { return done(s) })
	if len(waiting) == 0 {
		delete(l.waiters, s.account)
	} else {
		l.waiters[s.account] = waiting
	}
}

// publish adds a step's effects to the round.
func (l *Ledger) publish(s *step) {
	commit := &l.round.commit
	for i := range s.records {
		commit.Records.AddUsage(&s.records[i])
	}
	for i := range s.events {
		event := &s.events[i]
		for _, observer := range l.observers {
			observer.Observe(commit, event)
		}
		if event.Kind == Ended {
			l.options.Log.Debug("subscriber offline", "subscriber", event.Subscriber.ID, "cause", event.Cause.String())
		}
	}
	for i := range s.closings {
		last := &s.closings[i]
		last.final.unsent = l.sendsOnce(last.credit)
		l.lines[last.credit].outbox.Add(commit, outbox.Message{Stream: last.final.ID, Payload: compact.Append(nil, last.code)})
	}
	for _, report := range s.unconfirmed {
		l.lines[report.credit].abandon(report.request)
	}
	for _, c := range s.sends {
		line := l.lines[c.credit]
		line.queue = append(line.queue, queued{s.account, c})
	}
	*s.effects = effects{records: s.records[:0], sends: s.sends[:0]}
}

func (r *round) digestOf(state []byte) uint64 { return maphash.Bytes(r.seed, state) }

// store writes an account only if it has changed, which traffic alone does not do.
func (l *Ledger) store(s *step) {
	r := &l.round
	r.encoded = compact.Append(r.encoded[:0], func(c *compact.Coder) { s.codeState(c, nil) })
	digest := r.digestOf(r.encoded)
	changed := digest != s.digest
	if changed {
		s.takeCheckpoint()
		r.encoded = compact.Append(r.encoded, s.codeCheckpoint)
		r.commit.Put(accountTable, accountKey(s.handle), r.encoded)
		s.digest = digest
	}
	if (changed || s.stale || s.unsettled) && !s.touched {
		s.touched = true
		r.touched = append(r.touched, s.account)
	}
}

// checkpointAll stores what a reboot would otherwise lose. It writes the usage records now: after a
// reboot they would have a new identity, and a restored copy of the state would bill them twice.
func (l *Ledger) checkpointAll() {
	err := l.host.ReadAll(func(handle datapath.Handle, reading *datapath.Reading) {
		a := l.byHandle[handle]
		if a == nil || !a.serving() {
			return
		}
		l.round.reading = *reading
		s := &step{account: a, now: instant{reading.Time, time.Now()}, reading: &l.round.reading, rules: &l.rules, effects: &l.round.effects}
		s.recordUsage(reasonInterval, false)
		if len(s.records) > 0 || a.movedSinceCheckpoint(reading) {
			a.digest = 0
			l.publish(s)
			l.store(s)
		}
	})
	l.round.err = errors.Join(l.round.err, err)
}

func (a *account) movedSinceCheckpoint(reading *datapath.Reading) bool {
	for i := range a.meters {
		if a.meters[i].seen != reading.Buckets[i].Counts {
			return true
		}
	}
	return slices.ContainsFunc(a.quotas, func(q quota) bool { return q.deadline != 0 })
}

// DueBefore implements agenda.Item.
func (a *account) DueBefore(other *account) bool { return a.dueAt < other.dueAt }

// setTimer takes 0 for never.
func (l *Ledger) setTimer(a *account, at time.Duration) {
	if a.dueAt = at; at == 0 {
		l.timers.Remove(a)
	} else {
		l.timers.Set(a)
	}
}
