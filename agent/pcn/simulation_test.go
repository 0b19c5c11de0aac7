package pcn

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"tallygate/collectors/marks"
	"tallygate/lab/rig"
)

var seeds = rig.SeedFlags(5000)

const (
	simulatedAggregates = 3
	simulatedPeriod     = 200 * time.Millisecond
)

// simulation is a reporter between aggregates and two servers, which take turns. Paths change,
// reports are lost or answered late and out of order, and the agent may be killed.
type simulation struct {
	t      *testing.T
	seed   int
	random *rand.Rand
	events rig.Events

	*reporter
	now        time.Time
	levels     [simulatedAggregates]marks.Level
	remembered [simulatedAggregates]bool // on disk

	// In a mortal schedule the agent is killed, and a server that is replaced loses its state.
	mortal, calm bool
	// disturbed says that something has gone wrong, and broken that the reports are known to fail now.
	disturbed, broken bool
	way               string
	server            int
	starts            [2]int // each server's Origin-State-Id
	believed          [2][simulatedAggregates]bool
	open              []*openRequest
	acknowledged      uint64
}

type openRequest struct {
	number      uint64
	states      []state
	listener    string
	lost, probe bool
}

func TestSimulation(t *testing.T) {
	events := rig.Events{}
	for seed := range seeds.Each(t) {
		s := &simulation{t: t, seed: seed, random: rand.New(rand.NewPCG(uint64(seed), 0)), events: events, way: "first", reporter: newReporter(simulatedAggregates)}
		s.mortal = s.chance(2)
		for range 10 + s.random.IntN(50) {
			s.disturb()
			s.period()
		}
		s.heal()
	}
	events.Require(t, "acknowledgements", "late acknowledgements", "failures", "probes", "outages", "new paths", "changes behind a relay", "kills")
}

func (s *simulation) chance(oneIn int) bool { return !s.calm && s.random.IntN(oneIn) == 0 }

func (s *simulation) require(holds bool, broken string) {
	if !holds {
		s.t.Fatalf("seed %d: %s", s.seed, broken)
	}
}

func (s *simulation) disturb() {
	switch n := s.random.IntN(100); {
	case n < 3:
		s.events.Add("outages")
		s.takePath("")
	case n < 8, n < 40 && s.way == "":
		s.events.Add("new paths")
		s.takePath(fmt.Sprint(s.now))
		if s.chance(2) {
			s.replaceServer()
		}
	case n < 12:
		s.events.Add("changes behind a relay")
		s.replaceServer()
	case n < 16 && s.mortal:
		s.events.Add("kills")
		s.restart()
	}
}

func (s *simulation) takePath(way string) {
	s.way, s.disturbed = way, true
	s.mend()
}

func (s *simulation) mend() {
	s.broken = false
	for _, request := range s.open {
		request.probe = false
	}
}

func (s *simulation) replaceServer() {
	if s.mortal {
		clear(s.believed[s.server][:])
		s.starts[s.server]++
	}
	s.server, s.disturbed = 1-s.server, true
}

// restart does as Egress.Resume.
func (s *simulation) restart() {
	s.reporter, s.open, s.acknowledged, s.broken, s.disturbed = newReporter(simulatedAggregates), nil, 0, false, true
	for i, congested := range s.remembered {
		if s.levels[i].Congested = congested; congested {
			s.owe(i)
		}
	}
}

// period measures, reports and takes outcomes. It returns whether there was a report.
func (s *simulation) period() bool {
	s.now = s.now.Add(simulatedPeriod)
	for i := range s.levels {
		level := &s.levels[i]
		level.Crossed = s.chance(6)
		level.Congested = level.Congested != level.Crossed
		s.remembered[i] = s.remembered[i] || level.Crossed && level.Congested
		if s.chance(20) {
			level.Rates.Excess++
		}
	}
	s.usePath(s.way)
	due := s.due(s.levels[:], nil)
	s.judgeReport(due)
	for part := range slices.Chunk(due, 1+s.random.IntN(2*simulatedAggregates)) {
		s.transmit(part)
	}
	for i := range s.levels {
		s.levels[i].Rates.Excess = 0
	}
	for len(s.open) > 0 && (s.calm || s.chance(2)) {
		s.conclude(s.random.IntN(len(s.open)))
	}
	return len(due) > 0
}

func (s *simulation) judgeReport(due []entry) {
	held := s.way == "" || slices.ContainsFunc(s.open, func(r *openRequest) bool { return r.probe })
	s.require(s.way != "" || len(due) == 0, "a report was made with no path")
	s.require(s.disturbed || reflect.DeepEqual(due, everyReport(s.levels[:], nil)), "an undisturbed report is not that of section 4.5.2")
	for _, e := range due {
		level := s.levels[e.aggregate]
		s.require(e.congested == level.Congested && e.excessRate == level.Rates.Excess, "a report is stale")
		s.require(!held, "a report went out beside a probe")
	}
}

func (s *simulation) transmit(part []entry) {
	request := &openRequest{listener: fmt.Sprint(s.server, " ", s.starts[s.server]), lost: s.chance(8)}
	for _, e := range part {
		if e.withState {
			request.states = append(request.states, e.state)
		}
		if e.withState && !request.lost {
			s.believed[s.server][e.aggregate] = e.congested
		}
	}
	if s.broken { // of a split report, the last part stands for all
		s.events.Add("probes")
		s.mend()
		s.broken, request.probe = true, true
	}
	request.number, _ = s.send(request.states, s.now)
	s.open = append(s.open, request)
}

func (s *simulation) conclude(index int) {
	request := s.open[index]
	s.open = slices.Delete(s.open, index, index+1)
	if request.lost || s.chance(12) {
		s.events.Add("failures")
		s.failed(request.number, request.states, "peer", s.now)
		s.disturbed, s.broken = true, s.broken || request.number > s.acknowledged
		return
	}
	s.events.Add("acknowledgements")
	if request.number < s.acknowledged {
		s.events.Add("late acknowledgements")
	}
	s.acknowledged = max(s.acknowledged, request.number)
	s.mend()
	for _, aggregate := range s.succeeded(request.number, request.states, request.listener) {
		s.remembered[aggregate] = false
	}
}

// heal ends the faults. Whichever server listens now must come to have the truth, and the reports must then stop.
func (s *simulation) heal() {
	s.calm = true
	if s.way == "" {
		s.takePath("last")
	}
	s.period()
	s.levels[0].Rates.Excess = 1 // only an answer can tell that the server behind a relay is another
	for range 3 {
		s.period()
	}
	for i, level := range s.levels {
		s.require(s.believed[s.server][i] == level.Congested, "the decision point is left with a wrong state")
	}
	s.require(!s.period(), "the reports do not stop")
}
