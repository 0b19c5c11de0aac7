// Package outbox keeps messages on disk until a server has answered them. It shares the spool's
// file and commits, but not its size cap.
//
// The messages of one stream go out in order, each after the one before is done. Only the oldest
// few are in memory, however long an outage lasts.
package outbox

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/clock"
	"tallygate/spool"
)

// AlarmExpired means that messages were given up. Its subject is the outbox's name.
const AlarmExpired alarm.Name = "report_expired"

// The defaults.
const (
	DefaultInterval = 10 * time.Second
	DefaultLifetime = 7 * 24 * time.Hour
	defaultWindow   = 2048
)

// Commit is an update, with what must happen once it is on disk.
type Commit struct {
	spool.Update
	after []func()
}

// Store commits, and leaves the Commit empty for reuse. The commits that add to one outbox
// must be filled and stored one at a time.
func (c *Commit) Store(store spool.Store) error {
	if !c.Empty() {
		if err := store.Commit(&c.Update); err != nil {
			return err
		}
	}
	for _, do := range c.after {
		do()
	}
	c.Reset()
	c.after = nil
	return nil
}

// Replay says how a message is retried. A zero field has its default.
type Replay struct {
	// Interval is the longest pause. Pauses start at a second, and double.
	Interval time.Duration
	// Lifetime counts from when the message was added.
	Lifetime time.Duration
}

// Options configures an outbox.
type Options struct {
	// Name tells outboxes apart, on disk and in the alarm.
	Name   string
	Store  spool.Store
	Alarms *alarm.Set
	Replay
	// Window is the most messages in memory, and so the most that are out.
	Window int
	// Send starts a delivery, and must not block. One of the delivery's methods must be called in
	// the end, from any goroutine, and if need be from Send itself.
	Send func(*Delivery)
	// Owner, if set, says whose Debt a message is, or "" for nobody's. It is not asked about a provisional one.
	Owner func(payload []byte) string
	// Expired, if set, is told of each message that is given up. It must not call the outbox.
	Expired func(payload []byte)
}

// Message is what an outbox keeps.
type Message struct {
	Stream  string
	Payload []byte
	// Provisional lets the stream's next message replace this one if it is still here.
	Provisional bool
}

// Status counts messages. Delivered and Expired are since the process started.
type Status struct {
	Waiting   int    `json:"waiting"`
	Delivered uint64 `json:"delivered"`
	Expired   uint64 `json:"expired"`
}

// Outbox is a durable queue. It is safe for concurrent use.
type Outbox struct {
	options Options
	table   spool.Table
	wake    chan struct{}
	cleared func(owner string)

	mu sync.Mutex
	// The numbers of the last message that was added, that is on disk, and that has entered the window.
	added, stored, loaded uint64
	// inherited is the last message from an earlier process.
	inherited   uint64
	window      []*entry
	provisional map[string]uint64
	// replaced holds the messages that are deleted, or about to be, but that the window may yet see.
	replaced map[uint64]bool
	status   Status
	opened   time.Time
	reprieve reprieve
	debts    map[string]debt
	// furthest is the highest number of any message that got through, and advanced when it did.
	furthest uint64
	advanced time.Time
}

// Open finds what earlier processes left. Nothing is sent before Run.
func Open(options Options) (*Outbox, error) {
	options.Interval = cmp.Or(options.Interval, DefaultInterval)
	options.Lifetime = cmp.Or(options.Lifetime, DefaultLifetime)
	options.Window = cmp.Or(options.Window, defaultWindow)
	o := &Outbox{
		options: options, table: spool.Table("outbox." + options.Name), wake: make(chan struct{}, 1),
		provisional: make(map[string]uint64), replaced: make(map[uint64]bool), debts: make(map[string]debt),
		opened: time.Now(), reprieve: newReprieve(time.Now(), options.Lifetime),
	}
	err := o.each(func(e *entry) bool {
		o.status.Waiting++
		o.added = e.number
		o.oweLocked(e)
		if e.Provisional {
			o.provisional[e.Stream] = e.number
		}
		return true
	})
	if err != nil {
		return nil, fmt.Errorf("the outbox %s: %w", options.Name, err)
	}
	o.stored, o.inherited = o.added, o.added
	return o, nil
}

// Add makes a message part of a commit, and sends it once that is stored.
func (o *Outbox) Add(commit *Commit, message Message) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if old, found := o.provisional[message.Stream]; found {
		delete(o.provisional, message.Stream)
		commit.Delete(o.table, key(old))
		o.status.Waiting--
		if old <= o.loaded {
			o.replaced[old] = true
		}
	}
	o.added++
	e := &entry{Message: message, number: o.added, created: clock.Now(), owner: o.ownerOf(&message)}
	o.oweLocked(e)
	if message.Provisional {
		o.provisional[message.Stream] = e.number
	}
	o.status.Waiting++
	commit.Put(o.table, key(e.number), e.encode())
	commit.after = append(commit.after, func() { o.publish(e) })
}

// publish spares the reading back of a message that the window has room for.
func (o *Outbox) publish(e *entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.loaded == o.stored && len(o.window) < o.options.Window {
		o.enterLocked(e)
	}
	o.stored = e.number
	o.signal()
}

// enterLocked leaves out a message that was replaced on its way to the window.
func (o *Outbox) enterLocked(e *entry) {
	o.loaded = e.number
	if !e.Provisional || o.provisional[e.Stream] == e.number {
		e.tried = e.number <= o.inherited
		o.window = append(o.window, e)
	}
}

func (o *Outbox) signal() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// Status returns the counts now.
func (o *Outbox) Status() Status {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.status
}
