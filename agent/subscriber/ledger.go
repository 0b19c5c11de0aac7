package subscriber

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"tallygate/agent/agenda"
	"tallygate/agent/subscriber/outbox"
	"tallygate/platform/alarm"
	"tallygate/platform/clock"
	"tallygate/platform/datapath"
	"tallygate/platform/logs"
	"tallygate/spool"
)

// AlarmNotEnforced means that the kernel refused some subscriber's terms.
const AlarmNotEnforced alarm.Name = "subscriber_not_enforced"

// The defaults.
const (
	DefaultMax           = 200_000
	DefaultUsageInterval = time.Minute
	DefaultPacketIdle    = 10 * time.Minute
	DefaultRecheck       = time.Minute
)

// Options configures a ledger.
type Options struct {
	Store  spool.Store
	Alarms *alarm.Set
	Log    *slog.Logger

	// Policies must have DefaultPolicy, unless that is "".
	Policies      map[string]Policy
	DefaultPolicy string
	CategoryMaps  map[string]CategoryMap
	Filters       map[string]Filter
	// Static is the subscribers of the configuration, each normalized.
	Static []Subscriber

	// Max bounds the subscribers. A zero here, and in the next two, is the default.
	Max           int
	UsageInterval time.Duration
	// PacketIdle is the idle timeout of subscribers whom a packet admitted.
	PacketIdle time.Duration
	// NameLifetime is how long after a subscriber has gone its flows may still be exported.
	NameLifetime time.Duration
	// ProcessStarted is when the first ledger of this process did. The zero time means this one.
	ProcessStarted time.Time
}

// Host is the kernel that a ledger drives.
type Host struct {
	Kernel
	// Epoch changes when the kernel's counts are lost.
	Epoch uint64
	// Now is the kernel's clock.
	Now func() time.Duration
	// Boot is the one from which Now counts, or 0 if that is unknown.
	Boot clock.Boot
	// Check, if set, says why a new subscriber would not be held to its terms.
	Check func(*Subscriber) error
	// Redirects may be nil.
	Redirects Redirects
}

// Redirects is told what the kernel's terms cannot do alone. Its methods may wait for the kernel, and for nothing else.
type Redirects interface {
	// Expect says that subscribers are, or will be, sent to this URL.
	Expect(url string)
	// Lift says that these addresses are redirected no more.
	Lift(addresses []netip.Prefix)
}

// Ledger holds every subscriber. Register and Observe come first, then Start, then Run.
// Its other methods are safe from any goroutine.
type Ledger struct {
	options   Options
	log       *slog.Logger
	host      Host
	lines     map[string]*line
	observers []Observer
	overseers map[string]Overseer
	rules     rules

	started, stopped chan struct{}
	inbox            inbox

	// mu guards the accounts. Only the loop changes them, and it lets go while it commits.
	mu sync.RWMutex
	directory
	marks, storedMarks marks
	timers             agenda.Agenda[*account]
	tally              tally
	debts              debts
	round              round
}

// New returns a ledger that has read nothing yet.
func New(options Options) *Ledger {
	options.Max = cmp.Or(options.Max, DefaultMax)
	l := &Ledger{
		options: options, log: logs.Throttled(options.Log), lines: make(map[string]*line), directory: newDirectory(0),
		overseers: make(map[string]Overseer), debts: newDebts(),
		started: make(chan struct{}), stopped: make(chan struct{}), inbox: inbox{wake: make(chan struct{}, 1)},
	}
	l.rules = rules{
		issuer: l, nameLifetime: options.NameLifetime,
		usageInterval: cmp.Or(options.UsageInterval, DefaultUsageInterval), packetIdle: cmp.Or(options.PacketIdle, DefaultPacketIdle),
	}
	return l
}

// Register makes a protocol serve the policies with this credit. replay is for its Final requests.
func (l *Ledger) Register(credit string, protocol Protocol, replay outbox.Replay) (err error) {
	line := &line{Protocol: protocol, credit: credit, alarms: l.options.Alarms, log: l.options.Log}
	unrepeatable, ok := protocol.(Unrepeatable)
	line.once = ok && unrepeatable.DebitsRepeats()
	line.outbox, err = outbox.Open(outbox.Options{
		Name: credit, Store: l.options.Store, Alarms: l.options.Alarms, Replay: replay, Window: Window,
		Send: line.deliver, Owner: line.ownerOf, Expired: line.noteExpired,
	})
	if err == nil {
		l.lines[credit] = line
		l.Follow(credit, line.outbox)
	}
	return err
}

// Observe adds an observer.
func (l *Ledger) Observe(observer Observer) { l.observers = append(l.observers, observer) }

// Oversee sets the overseer of one credit's sessions. It comes before Start.
func (l *Ledger) Oversee(credit string, overseer Overseer) { l.overseers[credit] = overseer }

// Run serves until ctx ends. Sessions then stay open, and the kernel goes on enforcing them.
func (l *Ledger) Run(ctx context.Context) error {
	defer close(l.stopped)
	group, ctx := errgroup.WithContext(ctx)
	for _, line := range l.lines {
		group.Go(func() error { return line.outbox.Run(ctx) })
	}
	group.Go(func() error { return l.poll(ctx) })
	group.Go(func() error { return l.loop(ctx) })
	return group.Wait()
}

// Notice takes an event from the kernel.
func (l *Ledger) Notice(event datapath.Event) {
	if event.Handle == 0 {
		l.admitSender(event)
	} else {
		l.lookAt(event.Handle)
	}
}

func (l *Ledger) lookAt(handle datapath.Handle) {
	l.inbox.post(func() { l.step(l.byHandle[handle], nil) })
}

// The poll is a safety net for lost events. It slows down as the subscribers grow in number.
const (
	fastestPoll       = 2 * time.Second
	pollPerSubscriber = 300 * time.Microsecond
)

func (l *Ledger) poll(ctx context.Context) error {
	started := time.Now()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(max(fastestPoll, time.Duration(l.Summary().Subscribers)*pollPerSubscriber)):
		}
		if oldest := time.Now().Add(-l.options.NameLifetime); oldest.After(started) {
			l.inbox.post(func() { l.dropFormer(oldest) })
		}
		err := l.host.ReadAll(func(handle datapath.Handle, reading *datapath.Reading) {
			if signalled(reading) {
				l.lookAt(handle)
			}
		})
		if err != nil {
			l.log.Warn("cannot poll the subscribers' counts", "error", err)
		}
	}
}

func signalled(reading *datapath.Reading) bool {
	for i := range reading.Buckets {
		if reading.Buckets[i].Signals != 0 {
			return true
		}
	}
	return false
}

func (l *Ledger) serial() uint64 {
	l.marks.serial = max(l.marks.serial, l.round.firstSerial) + 1
	return l.marks.serial
}

func (l *Ledger) name(credit string, session *Session) string { return l.lines[credit].Name(session) }

func (l *Ledger) login(credit string, subscriber *Subscriber) Login {
	if credit == NoCredit {
		return Login{}
	}
	return l.lines[credit].Login(subscriber)
}

func (l *Ledger) tag(credit string) uint64 { return l.lines[credit].Tag() }

func (l *Ledger) sendsOnce(credit string) bool { return l.lines[credit].once }

func (l *Ledger) oversee(c *session, newcomer bool) error {
	if overseer := l.overseers[c.credit]; overseer != nil {
		return overseer(c.serial, c.state, newcomer)
	}
	return nil
}

func (l *Ledger) progressInterval(a *account) time.Duration {
	var shortest earliest
	for _, observer := range l.observers {
		shortest.of(observer.Interval(new(a.stay(nil))))
	}
	return time.Duration(shortest)
}
