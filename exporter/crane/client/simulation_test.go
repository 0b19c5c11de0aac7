package client

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
	"tallygate/spool/record"
)

var seeds = rig.SeedFlags(2000)

// identity is what a mediation system removes duplicates by.
type identity struct{ bootTime, dsn uint32 }

// simulation is three servers, a disk and an operator, all misbehaving at random.
type simulation struct {
	*harness
	seed   int
	random *rand.Rand
	live   [3]*modelServer
	calm   bool // the faults are over
	lossy  bool // the spool loses records
	fickle bool // whole templates are turned off and on
	named  map[identity]uint64
	names  map[uint64]identity
	wants6 [3]bool         // each server's last word on flow6 that the agent has stored was to have it
	kept   map[uint64]bool // stored by some server
	fresh  map[uint64]bool // seen without the D bit
}

// modelServer keeps to section 2.7, and loses what it has not acknowledged when it dies.
type modelServer struct {
	*endpoint
	bootTime     uint32
	configID     uint8
	synchronized bool
	expected     uint32
	unsynced     []uint64
	outbox       []wire.Message
	offered6     map[uint8]bool // by config ID, whether TMPL DATA had flow6
}

func TestSimulation(t *testing.T) {
	for seed := range seeds.Each(t) {
		s := newSimulation(t, seed)
		for range 150 {
			s.step()
		}
		s.finish()
	}
}

func newSimulation(t *testing.T, seed int) *simulation {
	s := &simulation{
		seed: seed, random: rand.New(rand.NewPCG(uint64(seed), 3423)),
		named: map[identity]uint64{}, names: map[uint64]identity{}, kept: map[uint64]bool{}, fresh: map[uint64]bool{},
	}
	s.lossy, s.fickle = s.chance(4), s.chance(2)
	s.harness = newHarness(t, func(h *harness) {
		h.session.Window = []int{0, 3, 20}[s.random.IntN(3)]
		h.session.Dialect = wire.Dialect(s.random.IntN(2))
		h.disk.FirstDSN = -s.random.Uint32N(50)
		if s.chance(3) {
			h.disk.Acked = sequenceSpace - s.random.Uint64N(50)
			h.disk.Position.Seq = h.disk.Acked
		}
	})
	return s
}

func (s *simulation) chance(oneIn int) bool { return s.random.IntN(oneIn) == 0 }

func (s *simulation) fail(format string, args ...any) {
	s.t.Fatalf("seed %d: %s", s.seed, fmt.Sprintf(format, args...))
}

func (s *simulation) step() {
	index := s.random.IntN(len(s.live))
	server := s.connected(index)
	switch n := s.random.IntN(100); {
	case n < 15:
		var kinds strings.Builder
		for range 1 + s.random.IntN(6) {
			kinds.WriteByte("46"[s.random.IntN(2)])
		}
		s.add(kinds.String())
	case n < 70:
		s.read(server, 1+s.random.IntN(8))
		if !s.chance(3) {
			s.flush(server)
		}
	case n < 78:
		s.pass(time.Duration(s.random.IntN(4000)) * time.Millisecond)
	case n < 82:
		server.drop()
	case n < 83:
		s.live[index] = nil // it vanishes, and leaves its connection half-open
	case n < 88:
		server.outbox = append(server.outbox, []wire.Message{wire.Stop{}, wire.Start{}, wire.StartNegotiate{}}[s.random.IntN(3)])
	case n < 90:
		server.full = !server.full
	case n < 95:
		s.diskStuck = !s.diskStuck && s.chance(2)
	case n < 98 && s.lossy:
		s.loseRecords()
	default:
		s.restartAgent()
	}
	s.settle()
	if s.settled() && s.round == nil && s.session.DisabledKeys == nil && slices.Contains(s.wants6[:], true) && !carriesFlow6(s.templates.announced) {
		s.fail("flow6 is disabled, though these servers want it: %v", s.wants6)
	}
}

func carriesFlow6(templates []wire.Template) bool {
	return slices.ContainsFunc(enabledOnly(templates), func(template wire.Template) bool { return template.ID == uint16(record.Flow6ID) })
}

// sayAndNote keeps track of which servers must get flow6.
func (s *simulation) sayAndNote(server *modelServer, message wire.Message) {
	p := s.peer(server.link)
	heard := p != nil && p.step == offered && !s.diskStuck
	switch m := message.(type) {
	case wire.FinalTemplateDataAck:
		if p != nil && p.step == offered {
			s.wants6[server.server] = heard && m.ConfigID == p.knows.configID && server.offered6[m.ConfigID]
		}
	case wire.TemplateDataAck:
		key := m.Changes[0].Keys[0]
		s.wants6[server.server] = heard && m.ConfigID == p.knows.configID && m.Changes[0].ID == uint16(record.Flow6ID) && !key.Disabled
	}
	server.say(message)
}

// connected returns a server, which dials if it has to.
func (s *simulation) connected(index int) *modelServer {
	if old := s.live[index]; old == nil || old.closed {
		if old != nil {
			s.read(old, len(old.inbox)) // what was already on the wire still arrives
			old.drop()
		}
		s.live[index] = &modelServer{endpoint: s.connect(index), outbox: []wire.Message{wire.Start{}}, offered6: map[uint8]bool{}}
	}
	return s.live[index]
}

func (s *simulation) restartAgent() {
	switch {
	case s.chance(3):
		s.stopCleanly()
	case s.unsaved != nil && s.chance(2):
		s.write(*s.unsaved) // it dies before it learns of this
	}
	for _, server := range s.live {
		if server != nil {
			s.read(server, len(server.inbox))
		}
	}
	if s.fickle && s.chance(2) {
		s.session.DisabledKeys = [][]string{nil, {"flow6"}}[s.random.IntN(2)]
	}
	s.restart()
}

func (s *simulation) loseRecords() {
	from := max(0, len(s.stored)-s.random.IntN(12))
	clear(s.stored[from:min(len(s.stored), from+1+s.random.IntN(5))])
}

func (s *simulation) read(server *modelServer, count int) {
	for ; count > 0 && len(server.inbox) > 0; count-- {
		message := server.inbox[0]
		server.inbox = server.inbox[1:]
		switch m := message.(type) {
		case wire.StartAck:
			server.bootTime = m.BootTime
		case wire.TemplateData:
			server.configID = m.ConfigID
			server.offered6[m.ConfigID] = carriesFlow6(m.Templates)
			server.outbox = append(server.outbox, s.answer(m.ConfigID))
		case wire.FinalTemplateData:
			server.configID = m.ConfigID
			server.outbox = append(server.outbox, wire.FinalTemplateDataAck{ConfigID: m.ConfigID})
		case wire.Data:
			s.observe(server, m)
			s.take(server, m)
		}
	}
}

func (s *simulation) answer(configID uint8) wire.Message {
	if s.calm || !s.chance(3) {
		return wire.FinalTemplateDataAck{ConfigID: configID}
	}
	choices := []string{"flow4.vlanId", "+flow4.vlanId"}
	if s.fickle {
		choices = append(choices, "flow6", "+flow6", "flow6", "+flow6")
	}
	return proposal(configID, choices[s.random.IntN(len(choices))])
}

// observe checks every record that reaches a server, whether or not the server keeps it.
func (s *simulation) observe(server *modelServer, data wire.Data) {
	id, name := recordID(data), identity{server.bootTime, data.DSN}
	if other, known := s.named[name]; known && other != id {
		s.fail("%v names records %d and %d", name, other, id)
	}
	// Only the loss of unnumbered records from the spool can force a second name, under another boot time.
	if other, known := s.names[id]; known && other != name && (!s.lossy || !s.fickle || other.bootTime == name.bootTime) {
		s.fail("record %d is both %v and %v", id, other, name)
	}
	if !data.Duplicate {
		if s.fresh[id] {
			s.fail("record %d was sent twice without the D bit", id)
		}
		s.fresh[id] = true
	}
	if data.ConfigID != server.configID {
		s.fail("record %d has config ID %d, and its server %d", id, data.ConfigID, server.configID)
	}
	if !data.Synchronize && !server.synchronized {
		s.fail("a server's first record, %d, lacks the S bit", id)
	}
	s.named[name], s.names[id] = id, name
}

func (s *simulation) take(server *modelServer, data wire.Data) {
	if data.Synchronize {
		server.synchronized, server.expected = true, data.DSN
	}
	if data.DSN != server.expected {
		server.acknowledge(s.kept)
		return
	}
	server.expected++
	server.unsynced = append(server.unsynced, recordID(data))
	if !s.calm && s.chance(20) {
		server.acknowledge(s.kept)
		server.acknowledge(s.kept)
	}
}

func (m *modelServer) acknowledge(kept map[uint64]bool) {
	for _, id := range m.unsynced {
		kept[id] = true
	}
	m.unsynced, m.outbox = nil, append(m.outbox, wire.DataAck{DSN: m.expected - 1})
}

func (s *simulation) flush(server *modelServer) {
	if len(server.unsynced) > 0 {
		server.acknowledge(s.kept)
	}
	for len(server.outbox) > 0 && !server.closed {
		message := server.outbox[0]
		server.outbox = server.outbox[1:]
		if ack, ok := message.(wire.DataAck); ok {
			server.ack(ack.DSN)
		} else {
			s.sayAndNote(server, message)
		}
	}
}

// finish ends the faults, and checks that everything then arrives.
func (s *simulation) finish() {
	s.calm, s.diskStuck = true, false
	for index := range s.live {
		server := s.connected(index)
		server.full, server.outbox = false, append(server.outbox, wire.Start{})
	}
	for rounds := 0; s.disk.Position.ID < s.head; rounds++ {
		if rounds > 1000 {
			s.fail("stuck: %+v", s.status())
		}
		for index := range s.live {
			server := s.connected(index)
			s.read(server, len(server.inbox))
			s.flush(server)
		}
		s.pass(200 * time.Millisecond)
	}
	if status := s.status(); status.Pending != 0 || status.InFlight != 0 {
		s.fail("all is delivered, but the status is %+v", status)
	}
	for id, frame := range s.stored {
		r, _, stored := frame.Next(uint64(id))
		if stored && !s.kept[r.ID] && (r.Template == record.Flow4ID || !s.fickle) {
			s.fail("record %d was never stored by a server", id)
		}
	}
}
