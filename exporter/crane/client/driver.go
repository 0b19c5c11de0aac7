package client

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/platform/alarm"
	"tallygate/platform/logs"
	"tallygate/platform/stall"
	"tallygate/spool"
)

// AlarmNoServer is raised for a session that has records waiting and no server that acknowledges them.
const AlarmNoServer alarm.Name = "crane_no_server"

// driver runs one session's machine. Its own goroutine reads the spool and keeps time; each
// connection's goroutine reports that connection's messages. None blocks while it holds mu.
type driver struct {
	given, config Session // without the defaults, and with them
	spool         *spool.Spool
	cursor        *spool.Cursor
	alarms        *alarm.Set
	wake          chan struct{}

	mu       sync.Mutex
	machine  *machine
	outboxes map[linkID]*outbox
	retired  bool

	// These belong to the driver's goroutine.
	block   spool.Block
	records run
	results chan saveResult
	alarm   string // the detail of AlarmNoServer, if it is raised
}

func newDriver(session Session, options Options) (*driver, error) {
	d := &driver{
		given: session, spool: options.Spool, cursor: options.Spool.Cursor(CursorName(session.ID)), alarms: options.Alarms,
		wake: make(chan struct{}, 1), results: make(chan saveResult, 1),
		outboxes: make(map[linkID]*outbox),
	}
	if d.cursor == nil {
		return nil, errors.New("the spool has no cursor for it")
	}
	saved, err := d.load()
	if err != nil {
		return nil, err
	}
	head, _ := d.spool.Head()
	log := logs.Throttled(options.Log).With("session", session.ID)
	d.machine, err = newMachine(time.Now(), session, saved, head, d.spool.Boundaries(), log)
	if err != nil {
		return nil, err
	}
	d.config = d.machine.Session
	if !d.machine.settled() {
		first := d.machine.snapshot()
		if err := d.save(first); err != nil {
			return nil, err
		}
		d.machine.saved(first)
	}
	return d, nil
}

// run delivers records until the context ends or the spool fails, and then saves the exact state.
func (d *driver) run(ctx context.Context) error {
	err := d.deliver(ctx)
	d.setAlarm("")
	d.mu.Lock()
	d.machine.stop(time.Now())
	d.mu.Unlock()
	if last := d.saveLast(); err == nil {
		err = last
	}
	if err != nil {
		return fmt.Errorf("CRANE session %d: %w", d.config.ID, err)
	}
	return nil
}

func (d *driver) deliver(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	done := ctx.Done()
	for {
		head, grown := d.spool.Head()
		wakeAt, finished, err := d.turn(head, ctx.Err() != nil)
		if err != nil || finished {
			return err
		}
		if timer.Stop(); !wakeAt.IsZero() {
			timer.Reset(time.Until(wakeAt))
		}
		select {
		case <-done:
			done = nil
		case <-grown:
		case <-d.wake:
		case <-timer.C:
		case result := <-d.results:
			if err := d.endSave(result); err != nil {
				return err
			}
		}
		stall.CatchUp(wakeAt)
	}
}

// turn lets the machine decide, and does one piece of the work that it asks for.
func (d *driver) turn(head uint64, stopping bool) (wakeAt time.Time, finished bool, err error) {
	d.mu.Lock()
	m, now := d.machine, time.Now()
	m.head = max(m.head, head)
	m.advance(now)
	d.act()
	finished = stopping && m.stop(now)
	link, from, wanted := m.wanted()
	mustRead := wanted && !d.records.startsAt(from)
	if wanted && !mustRead {
		err = d.transmit(now, d.outboxes[link])
	}
	if s, due := m.nextSave(now); due {
		d.startSave(s)
	}
	var starvation string
	if m.starved(now) {
		starvation = m.starvation()
	}
	wakeAt, head = m.wakeAt, m.head
	d.mu.Unlock()

	d.setAlarm(starvation)
	if mustRead {
		err = d.read(from, head)
		d.rouse()
	}
	return wakeAt, finished, err
}

// read fetches the records from this one on. If the spool has none of them, the gap reaches to head.
func (d *driver) read(from, head uint64) error {
	found, err := d.spool.Read(from, &d.block)
	if err != nil {
		return err
	}
	d.records = run{from: from, first: head}
	if found {
		d.records.first, d.records.frames = d.block.From(from)
	}
	return nil
}

// transmit queues one batch. The next turn follows at once, unless the connection is known to be full.
func (d *driver) transmit(now time.Time, out *outbox) (err error) {
	room := out.offer(d.wake, func(b []byte, size int) []byte {
		b, err = d.machine.fill(now, b, size, &d.records)
		return b
	})
	if room || !d.machine.blocked {
		d.machine.blocked = !room
		d.rouse()
	}
	d.act()
	return err
}

func (d *driver) setAlarm(detail string) {
	if detail == d.alarm {
		return
	}
	d.alarm = detail
	subject := strconv.Itoa(int(d.config.ID))
	if detail == "" {
		d.alarms.Clear(AlarmNoServer, subject)
	} else {
		d.alarms.Raise(AlarmNoServer, subject, detail)
	}
}

// rouse asks for another turn.
func (d *driver) rouse() { signal(d.wake) }

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// act carries out the machine's actions. The caller holds mu.
func (d *driver) act() {
	for _, a := range d.machine.actions {
		if out := d.outboxes[a.link]; a.message == nil {
			out.finish()
		} else {
			out.send(d.config.Dialect, d.config.ID, a.message)
		}
	}
	d.machine.actions = nil
}

// handle reports an event on a connection, and replies before the next one is read.
func (d *driver) handle(link linkID, out *outbox, event func(m *machine, now time.Time)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.retired {
		out.finish()
	}
	if out.finishing() {
		return
	}
	now := time.Now()
	d.outboxes[link] = out
	head, _ := d.spool.Head()
	d.machine.head = max(d.machine.head, head)
	event(d.machine, now)
	d.machine.advance(now)
	d.act()
	d.rouse()
}

func (d *driver) ack(link linkID, ack wire.DataAck) {
	now := time.Now()
	d.mu.Lock()
	d.machine.ack(now, link, ack.DSN)
	d.mu.Unlock()
	d.rouse()
}

// retire has the session's servers connect again, after run has returned.
func (d *driver) retire() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.retired = true
	for _, out := range d.outboxes {
		out.finish()
	}
}

func (d *driver) leave(link linkID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.machine.leave(time.Now(), link)
	delete(d.outboxes, link)
	d.rouse()
}

func (d *driver) status() SessionStatus {
	head, _ := d.spool.Head()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.machine.head = max(d.machine.head, head)
	return d.machine.status()
}
