package ipfix

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"tallygate/lab/rig"
	"tallygate/platform/transport"
	"tallygate/spool"
	"tallygate/spool/record"
)

var seeds = rig.SeedFlags(300)

// simulation is a collector, the path to it, a spool and an operator, all misbehaving at random.
// It holds the exporter to the table "What counts as delivered" in docs/ipfix.md.
type simulation struct {
	t      *testing.T
	seed   int
	random *rand.Rand
	events rig.Events
	now    time.Time

	settings      Collector
	udp           bool
	routed        bool // a router is on the way, which takes 3 s to find that the host is off
	renumbered    bool // records were sent again under later sequence numbers
	shortQuotes   bool // ICMP errors quote no IPFIX header
	capped        bool // the spool may skip the collector forward
	firstSequence uint32

	spool      memorySpool
	agent      *agent
	socket     *socket // nil between sessions
	portClosed bool
	calm       bool // the faults are over

	fates []fate // by record ID, which is also its count of octets
	done  uint64 // no record before it may be sent again
}

type fate struct{ sent, arrived, excused bool }

func TestSimulation(t *testing.T) {
	events := rig.Events{}
	for seed := range seeds.Each(t) {
		s := newSimulation(t, seed, events)
		for range 120 {
			s.step()
		}
		if s.finish(); t.Failed() {
			s.fail("a message was malformed")
		}
	}
	events.Require(t, "resent", "bounces", "kills", "breaks", "failed writes", "skips", "full queues", "late bounces", "doubts after a kill")
}

func newSimulation(t *testing.T, seed int, events rig.Events) *simulation {
	s := &simulation{t: t, seed: seed, random: rand.New(rand.NewPCG(uint64(seed), 7011)), events: events, now: time.Unix(1_800_000_000, 0)}
	s.udp, s.shortQuotes, s.capped, s.firstSequence = s.chance(2), s.chance(4), s.chance(4), -s.random.Uint32N(60)
	s.routed = s.udp && s.chance(2)
	s.settings = Defaults(transport.Endpoint{Scheme: transport.TCP})
	if s.udp {
		s.settings = Defaults(transport.Endpoint{Scheme: transport.UDP})
	}
	s.settings.MessageSize = []int{MinMessageSize, 464, 1232}[s.random.IntN(3)]
	s.settings.Rate = []uint64{0, 50_000, 10_000_000}[s.random.IntN(3)]
	s.settings.TemplateInterval, s.settings.TemplateMessages = time.Duration(1+s.random.IntN(4))*time.Second, 1+s.random.IntN(6)
	s.spool.state = state{drawnDomain: 7, resume: place{sequence: s.firstSequence}}.encode()
	s.agent = startAgent(s)
	return s
}

func (s *simulation) chance(oneIn int) bool { return s.random.IntN(oneIn) == 0 }
func (s *simulation) count(event string)    { s.events.Add(event) }

func (s *simulation) fail(format string, args ...any) {
	s.t.Fatalf("seed %d: %s", s.seed, fmt.Sprintf(format, args...))
}

func (s *simulation) excuse(from, to uint64) {
	for id := from; id < to; id++ {
		s.fates[id].excused = true
	}
}

func (s *simulation) step() {
	s.connect()
	switch n := s.random.IntN(100); {
	case n < 18:
		s.store(1 + s.random.IntN(8))
	case n < 52:
		s.socket.carry(1+s.random.IntN(12), !s.chance(4))
	case n < 88:
		s.pass(time.Duration(s.random.IntN(400)) * time.Millisecond)
	case n < 91:
		s.portClosed = !s.portClosed && s.chance(2)
	case n < 93:
		s.count("breaks")
		s.agent.disconnect()
	case n < 95:
		s.socket.breaking = true
	case n < 97:
		s.count("kills")
		s.socket.close(true)
		s.agent = startAgent(s)
	case s.capped && len(s.spool.blocks) > 0:
		s.count("skips")
		oldest := s.spool.blocks[0]
		s.spool.blocks = s.spool.blocks[1:]
		s.excuse(oldest.First, oldest.First+uint64(oldest.Count))
	}
	if s.socket != nil && s.agent.session.full {
		s.count("full queues")
	}
	s.checkNothingIsLost()
}

func (s *simulation) connect() {
	if s.socket == nil {
		s.count("sessions")
		s.socket = &socket{simulation: s}
		if s.chance(4) {
			s.socket.overhead = 64 << 10
		}
		s.agent.connect()
	}
}

func (s *simulation) store(count int) {
	var batch record.Batch
	for range count {
		if id := uint64(len(s.fates)); s.chance(8) {
			batch.AddFlow(flowOf(id))
		} else {
			batch.AddOverflow(&record.Overflow{Octets: id})
		}
		s.fates = append(s.fates, fate{})
	}
	s.spool.blocks = append(s.spool.blocks, spool.Block{First: s.spool.head, Count: count, Frames: batch.Frames()})
	s.spool.head += uint64(count)
	s.agent.work()
}

// pass lets time go by. The agent runs only when it has asked to be woken, or an ICMP error comes.
func (s *simulation) pass(span time.Duration) {
	end := s.now.Add(span)
	for s.socket != nil {
		at := earlier(s.agent.wakeAt, s.socket.bounceAt)
		if at.IsZero() || at.After(end) {
			break
		}
		if s.now = at; s.socket.bounced() {
			s.agent.disconnect()
		}
		s.agent.work()
	}
	s.now = end
}

func (s *simulation) checkNothingIsLost() {
	for id, f := range s.fates[:s.spool.position] {
		if !f.arrived && !f.excused {
			s.fail("the cursor has passed record %d, which never arrived", id)
		}
	}
}

// finish ends the faults. All must then arrive, and an idle session must repeat its templates over UDP alone, and save nothing.
func (s *simulation) finish() {
	s.calm, s.portClosed = true, false
	s.connect()
	s.socket.breaking = false
	run := func() {
		s.connect()
		s.socket.carry(len(s.socket.messages), true)
		s.pass(300 * time.Millisecond)
	}
	for rounds := 0; rounds < 5 || s.spool.position < s.spool.head || !s.agent.session.accepted; rounds++ {
		if run(); rounds > 1000 {
			s.fail("the cursor is stuck at %d of %d", s.spool.position, s.spool.head)
		}
	}
	s.checkNothingIsLost()
	idleFrom, savedAt := s.now, s.agent.bookmark.savedAt
	for s.now.Sub(idleFrom) < s.settings.TemplateInterval+time.Second {
		run()
	}
	if repeated := s.socket.templatesAt.After(idleFrom); repeated != s.udp || s.agent.bookmark.savedAt != savedAt {
		s.fail("when idle, the templates were last sent at %v, and the cursor saved at %v", s.socket.templatesAt.Sub(idleFrom), s.agent.bookmark.savedAt.Sub(idleFrom))
	}
}
