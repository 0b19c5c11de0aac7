package subscribertest

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/lab/rig"
)

// Server is the far side of a Schedule: a model of a credit server, and of the network to it.
type Server interface {
	// Attach registers the protocol with the ledger of a starting agent.
	Attach(*subscriber.Ledger)
	// Detach ends what a dead agent has left.
	Detach()
	// Act does one thing at random.
	Act()
	// Settle delivers all that is on its way, and reports whether there was anything.
	Settle() bool
	// TopUp has every open session ask again.
	TopUp()
}

// Schedule is one seeded history of a subscriber with two categories, on the real ledger.
type Schedule struct {
	*Gateway
	Books  Books
	Random *rand.Rand
	// Calm says that the faults are over, and that the server must be generous.
	Calm bool
	// Shared says that the server cannot tell the buckets apart.
	Shared bool
	// Quirks says that the server gives barren answers, and answers for buckets that did not ask. It
	// must then set Denied when it ends a bucket's service for good.
	Quirks, Denied bool

	t        *testing.T
	seed     int
	server   Server
	disk     Disk
	rebooted bool
	drought  *Barren
	began    time.Time

	mu sync.Mutex // the ledger's goroutines commit and log
	// packets draws the traffic, and delivered is what the kernel passed, by bucket.
	packets   *rand.Rand
	delivered [2]uint64
	named     []requestName
	history   []note
	events    rig.Events
}

type note struct {
	at      time.Duration
	event   string
	details []fmt.Stringer
}

// Simulate runs schedules, each in a bubble, and requires that every expected event came about.
func Simulate(t *testing.T, seeds *rig.Seeds, run func(*Schedule), expected ...string) {
	events := rig.Events{}
	for seed := range seeds.Each(t) {
		synctest.Test(t, func(t *testing.T) {
			s := &Schedule{
				t: t, seed: seed, events: events, began: time.Now(),
				Random: rand.New(rand.NewPCG(uint64(seed), 1)), packets: rand.New(rand.NewPCG(uint64(seed), 2)),
			}
			s.Books = Books{schedule: s, sessions: make(map[string]*booked), Lenient: s.Chance(2)}
			run(s)
		})
	}
	events.Require(t, append(expected, "kill", "failed commit", "reboot", "repeat", "duplicate", "allowance used")...)
}

// Chance is true one time in n, and never once the schedule is calm.
func (s *Schedule) Chance(n int) bool { return !s.Calm && s.Random.IntN(n) == 0 }

// Note counts an event, and keeps it for the history that a failure prints.
func (s *Schedule) Note(event string, details ...fmt.Stringer) {
	s.events.Add(event)
	s.history = append(s.history, note{time.Since(s.began), event, details})
}

// Failf ends the test with the schedule's seed and history.
func (s *Schedule) Failf(format string, args ...any) {
	s.t.Helper()
	var history strings.Builder
	for _, n := range s.history {
		fmt.Fprintln(&history, n.at, n.event, n.details)
	}
	s.t.Fatalf("%sseed %d: %s", &history, s.seed, fmt.Sprintf(format, args...))
}

const (
	subscriberID   = "alice"
	steps          = 60
	smallestPacket = 40
)

var address = netip.MustParseAddr("198.18.1.2")

func newcomer(user string) subscriber.Subscriber {
	return subscriber.Subscriber{
		ID: subscriberID, Addresses: []netip.Prefix{netip.PrefixFrom(address, 32)}, Identity: subscriber.Identity{User: user},
	}
}

// Run plays the schedule against a server, heals everything, and audits the books.
func (s *Schedule) Run(policy subscriber.Policy, server Server) {
	s.server, s.disk.Writing = server, s.traffic
	s.Books.allowance = policy.Allowance
	s.Gateway = OnDisk(s.t, &s.disk, s.options(policy), server.Attach)
	s.t.Cleanup(s.die)
	s.Start()
	s.add("a")
	for range steps {
		s.step()
		if s.Rest(); s.disk.Failed() {
			s.restart("failed commit")
		}
	}
	s.heal()
	s.audit()
}

func (s *Schedule) options(policy subscriber.Policy) subscriber.Options {
	policy.CategoryMap, policy.Recheck = "one", 5*time.Second
	two := subscriber.CategoryMap{Categories: []subscriber.Category{{Name: "web", RatingGroup: Groups[0]}, {Name: "video", RatingGroup: Groups[1]}}}
	options := subscriber.Options{
		Policies: map[string]subscriber.Policy{"paid": policy}, DefaultPolicy: "paid", UsageInterval: 10 * time.Second,
		CategoryMaps: map[string]subscriber.CategoryMap{"one": two, "other": two}, Log: slog.New(warnings{slog.DiscardHandler, s}),
	}
	if s.Chance(4) {
		options.Static = []subscriber.Subscriber{newcomer("a")}
	}
	return options
}

// Rest returns when the agent has done all that it can.
func (*Schedule) Rest() { synctest.Wait() }

func (s *Schedule) step() {
	switch n := s.Random.IntN(200); {
	case n < 100:
		s.server.Act()
	case n < 150:
		s.traffic()
	case n < 170:
		time.Sleep(time.Duration(s.Random.IntN(2500)) * time.Millisecond)
	case n < 184:
		s.add([]string{"a", "a", "a", "b"}[s.Random.IntN(4)])
	case n < 188:
		s.remove()
	case n < 194:
		s.disk.FailAt(1+s.Random.IntN(3), s.Chance(2))
	case n < 199:
		s.restart("kill")
	default:
		s.restart("reboot")
	}
}

func (s *Schedule) traffic() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for range s.packets.IntN(6) {
		bucket, size, offer := s.packets.IntN(2), smallestPacket+s.packets.Uint64N(400), s.Kernel.Uplink
		if s.packets.IntN(2) == 0 {
			offer = s.Kernel.Downlink
		}
		if offer(address, bucket, size) {
			s.delivered[bucket] += size
		}
	}
}

// add does not wait, and nor does remove: the books show what came of them.
func (s *Schedule) add(user string) {
	s.Note("add")
	go func(ledger *subscriber.Ledger) { _, _ = ledger.Add(context.Background(), newcomer(user)) }(s.Ledger)
	s.Rest()
}

func (s *Schedule) remove() {
	s.Note("delete")
	go func(ledger *subscriber.Ledger) { _, _ = ledger.Delete(context.Background(), subscriberID) }(s.Ledger)
	s.Rest()
}

func (s *Schedule) die() {
	s.Kill()
	s.server.Detach()
}

func (s *Schedule) restart(why string) {
	s.Note(why)
	s.die()
	s.traffic()
	time.Sleep(time.Duration(s.Random.IntN(2000)) * time.Millisecond)
	if why == "reboot" {
		s.rebooted = true
		s.Kernel.boot()
	}
	if s.Chance(8) {
		s.Note("new category map")
		policy := s.Options.Policies["paid"]
		policy.CategoryMap = []string{"one", "other"}[s.Random.IntN(2)]
		s.Options.Policies["paid"] = policy
	}
	s.Start()
	s.Rest()
}

type requestName struct {
	session string
	number  uint32
	octets  uint64
}

// warnings keeps the requests that the ledger's log names as never confirmed.
type warnings struct {
	slog.Handler
	schedule *Schedule
}

func (warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

func (w warnings) Handle(_ context.Context, line slog.Record) error {
	var name requestName
	for attribute := range line.Attrs {
		switch attribute.Key {
		case "session":
			name.session = attribute.Value.String()
		case "request":
			name.number = uint32(attribute.Value.Uint64())
		case "octets":
			name.octets = attribute.Value.Uint64()
		}
	}
	w.schedule.mu.Lock()
	defer w.schedule.mu.Unlock()
	if name.session != "" && !slices.Contains(w.schedule.named, name) {
		w.schedule.named = append(w.schedule.named, name)
	}
	return nil
}
