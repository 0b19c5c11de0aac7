package server

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

var seeds = rig.SeedFlags(500)

// TestSimulation runs the real session and output file against a model agent, in one goroutine.
// A record must be synced before it is acknowledged, and stand in the file once, with its own values.
func TestSimulation(t *testing.T) {
	events, path := rig.Events{}, filepath.Join(t.TempDir(), "out")
	for seed := range seeds.Each(t) {
		s := newSchedule(t, seed, path, events)
		for range 120 {
			s.step()
		}
		s.heal()
		s.checkFile()
		rig.Check(t, errors.Join(s.output.close(), os.Remove(path), os.Remove(sidecarPath(path))))
	}
	events.Require(t, "record", "duplicate", "skipped DATA", "resend", "failover", "negotiation", "new templates", "older templates",
		"DATA before our answer", "names too late", "redial for names", "kill", "lost checkpoints", "failed sync", "broken connection", "reboot")
}

type schedule struct {
	t       *testing.T
	seed    int
	random  *rand.Rand
	events  rig.Events
	options Options
	agent   *modelAgent

	output     *output
	connection *connection // nil between connections
	filling    *group
	toAgent    []wire.Message

	syncFault func(*os.File) error // what the next sync of records does
	synced    []byte               // the file as it would be after a power cut
}

func newSchedule(t *testing.T, seed int, path string, events rig.Events) *schedule {
	s := &schedule{t: t, seed: seed, random: rand.New(rand.NewPCG(uint64(seed), 0)), events: events}
	s.options = Options{Peer: Peer{Agent: transport.Endpoint{Host: "gw"}, Session: 1}, Out: path, Log: slog.New(slog.DiscardHandler)}
	if s.oneIn(2) {
		s.options.Dialect = wire.XACCT
	}
	if s.oneIn(2) {
		s.options.Disable = []string{"user"}
	}
	s.agent = newModelAgent(s.random, events, s.fail)
	s.start()
	return s
}

func (s *schedule) oneIn(n int) bool { return s.random.IntN(n) == 0 }

func (s *schedule) wishes() bool { return len(s.options.Disable) > 0 }

func (s *schedule) fail(format string, arguments ...any) {
	s.t.Helper()
	s.t.Fatalf("seed %d: %s\nthe file:\n%s", s.seed, fmt.Sprintf(format, arguments...), readFile(s.t, s.options.Out))
}

func (s *schedule) start() {
	var err error
	if s.output, err = openOutput(s.options.Out, s.options.Log, s.sync); err != nil {
		s.fail("the collector does not start: %v", err)
	}
}

func (s *schedule) sync(file *os.File) error {
	if file.Name() != s.options.Out {
		return nil
	}
	if fault := s.syncFault; fault != nil {
		s.syncFault = nil
		return fault(file)
	}
	s.synced = readFile(s.t, file.Name())
	return nil
}

var errKilled = errors.New("killed")

// die ends the process in a write, and keeps any part of what was not synced. Checkpoints may be lost too.
func (s *schedule) die(file *os.File) error {
	s.events.Add("kill")
	unsynced := len(readFile(s.t, file.Name())) - len(s.synced)
	kept := min(unsynced, s.random.IntN(2*unsynced))
	if s.oneIn(3) {
		s.events.Add("lost checkpoints")
		for range 1 + s.random.IntN(2) {
			_, err := s.output.sidecar.file.WriteAt([]byte{0}, s.random.Int64N(2)*slotSize)
			rig.Check(s.t, err)
		}
	}
	rig.Check(s.t, errors.Join(file.Truncate(int64(len(s.synced)+kept)), file.Close(), s.output.sidecar.file.Close()))
	return errKilled
}

func (s *schedule) failSync(*os.File) error {
	s.events.Add("failed sync")
	return syscall.EIO
}

// agentEnd is the collector's socket. It decodes what is written, and queues it for the agent.
type agentEnd struct {
	net.Conn
	*schedule
}

func (agentEnd) SetWriteDeadline(time.Time) error { return nil }

func (e agentEnd) Write(encoded []byte) (int, error) {
	message, err := wire.Frame(encoded).Decode(e.options.Dialect)
	e.toAgent = append(e.toAgent, message)
	return len(encoded), err
}

func (s *schedule) connect(names manner) {
	if names > namesLate && s.wishes() { // a wish by name needs an agent that gives names
		names = namesLate
	}
	s.agent.modelConnection, s.toAgent, s.filling = modelConnection{manner: names}, nil, new(group)
	s.connection = &connection{
		link:    &link{Peer: &s.options.Peer, conn: agentEnd{schedule: s}},
		session: newSession(&s.options, wire.Connect{}, s.options.Log),
		output:  s.output,
		stored:  func(Counts) {},
	}
	s.flush(nil)
}

// disconnect stores what was read, as a connection does at its end. The acknowledgements are lost.
func (s *schedule) disconnect() {
	s.store()
	s.connection, s.agent.modelConnection = nil, modelConnection{}
}

// flush sends what the session has to say. Only names that are overdue may end the connection.
func (s *schedule) flush(err error) {
	switch {
	case errors.Is(err, errNoNamesYet) && s.wishes() && s.agent.namesExcused:
		s.events.Add("redial for names")
		s.disconnect()
	case err != nil:
		s.fail("the session ends: %v", err)
	default:
		rig.Check(s.t, s.connection.send(s.connection.session.outbox...))
		s.connection.session.outbox = nil
	}
}

func (s *schedule) deliverToCollector() {
	for count := 1 + s.random.IntN(6); count > 0 && len(s.agent.outbox) > 0; count-- {
		frame := s.options.Dialect.Append(nil, 1, s.agent.outbox[0])
		s.agent.outbox = s.agent.outbox[1:]
		s.flush(s.connection.session.receive(frame, s.filling))
	}
}

func (s *schedule) deliverToAgent() {
	for count := 1 + s.random.IntN(6); count > 0 && len(s.toAgent) > 0; count-- {
		message, before := s.toAgent[0], s.agent.pending
		s.toAgent = s.toAgent[1:]
		s.agent.receive(message, s.wishes())
		for _, r := range before[:len(before)-len(s.agent.pending)] {
			if !bytes.Contains(s.synced, []byte(r.identity())) {
				s.fail("%+v covers DSN %d, which is not synced", message, r.dsn)
			}
		}
	}
}

func (s *schedule) store() {
	if s.connection == nil {
		return
	}
	before := s.output.counts.Duplicates
	s.connection.intake = newIntake()
	s.connection.intake.filling, s.filling = s.filling, new(group)
	s.connection.intake.close()
	err := s.connection.storeGroups()
	s.events["duplicate"] += int(s.output.counts.Duplicates - before)
	switch {
	case err == nil:
		return
	case errors.Is(err, errKilled):
		s.start()
	case !errors.Is(err, syscall.EIO):
		s.fail("%v", err)
	}
	s.connection, s.agent.modelConnection = nil, modelConnection{}
}

// expire lets the collector's wait for names run out.
func (s *schedule) expire() {
	if s.connection.session.patience() != namesPatience {
		return
	}
	s.events.Add("names too late")
	s.agent.namesExcused = true
	s.flush(s.connection.session.timeout())
}

func (s *schedule) sendData() {
	a := s.agent
	for range 1 + s.random.IntN(5) {
		switch {
		case len(a.offers) > 0 && a.maySend(a.sent) && s.oneIn(12):
			s.events.Add("DATA before our answer")
			a.namesExcused = true
			a.sendData(a.templates, false)
		case len(a.usable) > 1 && a.maySend(a.sent) && s.oneIn(4):
			s.events.Add("older templates")
			a.sendData(a.usable[0], false)
		case len(a.usable) > 0:
			a.sendData(a.usable[len(a.usable)-1], s.oneIn(8))
		}
	}
}

func (s *schedule) step() {
	if s.connection == nil {
		s.connect([]manner{namesAtOnce, namesAtOnce, namesLate, namesLate, namesRefused, namesIgnored}[s.random.IntN(6)])
	}
	switch choice := s.random.IntN(100); {
	case choice < 22:
		s.deliverToCollector()
	case choice < 44:
		s.deliverToAgent()
	case choice < 60:
		s.sendData()
	case choice < 72:
		for range 1 + s.random.IntN(3) {
			s.agent.produce()
		}
	case choice < 84:
		s.store()
	case choice < 88:
		s.agent.giveNames()
	case choice < 91:
		s.agent.reconfigure()
	case choice < 93:
		s.expire()
	default:
		s.misfortune()
	}
}

func (s *schedule) misfortune() {
	switch s.random.IntN(12) {
	case 0, 1:
		s.syncFault = s.die
	case 2:
		s.syncFault = s.failSync
	case 3, 4:
		s.events.Add("broken connection")
		s.disconnect()
	case 5:
		s.events.Add("reboot")
		s.disconnect()
		s.agent.reboot()
	case 6, 7, 8:
		s.agent.lend()
	default:
		s.agent.reclaim()
	}
}

// heal ends the faults. The agent has no timer, so only the collector's answers can move the work on.
func (s *schedule) heal() {
	a := s.agent
	s.syncFault = nil
	a.reclaim()
	for turn := 0; len(a.pending)+len(a.offers) > 0; turn++ {
		if turn == 1000 {
			s.fail("%d records and %d offers are never answered", len(a.pending), len(a.offers))
		}
		if s.connection == nil {
			s.connect(namesAtOnce)
		}
		a.giveNames()
		for len(a.usable) > 0 && a.maySend(a.sent) {
			a.sendData(a.usable[len(a.usable)-1], false)
		}
		for len(a.outbox) > 0 {
			s.deliverToCollector()
		}
		if a.manner == namesIgnored && s.connection != nil {
			s.expire()
		}
		s.store()
		for s.connection != nil && len(s.toAgent) > 0 {
			s.deliverToAgent()
		}
	}
}

var keyByID = regexp.MustCompile(`"key\d+"`)

func withNames(line string) string {
	return strings.Replace(keyByID.ReplaceAllStringFunc(line, func(key string) string { return `"field` + key[len(`"key`):] }), `"field2"`, `"user"`, 1)
}

func (s *schedule) checkFile() {
	unstored := make(map[string]*modelRecord)
	for _, r := range s.agent.records {
		unstored[r.identity()] = r
	}
	for line := range strings.Lines(string(readFile(s.t, s.options.Out))) {
		s.events.Add("record")
		identity := line[max(0, strings.Index(line, `,"agent"`)):]
		r := unstored[identity]
		if r == nil {
			s.fail("stored twice, or never sent: %s", line)
			return
		}
		delete(unstored, identity)
		if !slices.Contains(r.lines, line) && (!r.mayLackNames || !slices.Contains(r.lines, withNames(line))) {
			s.fail("stored %swant one of %q", line, r.lines)
		}
	}
	for _, r := range unstored {
		if r.acknowledged {
			s.fail("acknowledged, and not in the file: %s", r.identity())
		}
	}
}
