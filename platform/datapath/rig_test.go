package datapath

import (
	"context"
	"log/slog"
	"path/filepath"
	"sync"
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
	"tallygate/platform/links"
)

// agent is a datapath in a namespace, as one process would run it.
type agent struct {
	*Datapath
	t      testing.TB
	tables *FlowTables
	flows  *Claim
	taken  topology.Count
	// stop ends it as a kill would: the kernel keeps all that is pinned.
	stop func()
}

// site is a namespace and a pin folder, on which agents run one after another.
type site struct {
	*topology.Namespace
	t           testing.TB
	pinDir      string
	method      Method
	maxFlows    int
	subscribers bool
	pcn         bool
	cancel      chan struct{}
}

func newSite(t testing.TB, namespace *topology.Namespace, method Method) *site {
	return &site{Namespace: namespace, t: t, pinDir: filepath.Join(topology.BPFFS(t), "tallygate"), method: method, maxFlows: 1000}
}

func (s *site) open() (d *Datapath, err error) {
	log := slog.New(slog.NewTextHandler(s.t.Output(), nil))
	s.Do(func() {
		d, err = Open(Options{
			PinDir: s.pinDir, Attach: s.method, Subscribers: s.subscribers, PCN: s.pcn, Cancel: s.cancel, Alarms: alarm.NewSet(log), Log: log,
		})
	})
	return d, err
}

// claim returns an agent that neither follows links nor audits.
func (s *site) claim(interfaces ...string) *agent {
	s.t.Helper()
	d, err := s.open()
	rig.Check(s.t, err)
	a := &agent{Datapath: d, t: s.t}
	s.Do(func() { a.tables, a.flows, err = d.CountFlows(links.Patterns(interfaces), s.maxFlows) })
	rig.Check(s.t, err)
	a.stop = sync.OnceFunc(func() { rig.Check(s.t, d.Close()) })
	s.t.Cleanup(a.stop)
	return a
}

func (s *site) start(interfaces ...string) *agent {
	s.t.Helper()
	a := s.claim(interfaces...)
	a.run(func(ctx context.Context) (err error) {
		s.Do(func() { err = a.Run(ctx) })
		return err
	})
	return a
}

// run starts a loop, which ends before the agent does.
func (a *agent) run(loop func(context.Context) error) {
	halt, release := rig.Background(a.t, loop), a.stop
	a.stop = func() {
		halt()
		release()
	}
}

func (s *site) detach() (err error) {
	s.Do(func() { err = Detach(s.pinDir, "", nil) })
	return err
}

// take swaps the tables, clears what was counted, adds it to taken, and returns its flows.
func (a *agent) take() (flows []Flow) {
	a.t.Helper()
	add := func(t Traffic) { a.taken = a.taken.Plus(topology.Count{Octets: t.Octets, Packets: t.Packets}) }
	rig.Check(a.t, a.tables.Swap())
	for table, ok := a.tables.Retired(); ok; table, ok = a.tables.Retired() {
		overflow, err := table.Read(func(flow *Flow) {
			flows = append(flows, *flow)
			add(flow.Traffic)
		})
		rig.Check(a.t, err)
		rig.Check(a.t, a.tables.Clear())
		add(overflow)
	}
	return flows
}

// expect takes tables until all that was taken equals the truth. A packet may be on its way
// between the programs and the other counter even after its connection has closed.
func (a *agent) expect(truth func() topology.Count) {
	a.t.Helper()
	var want topology.Count
	defer func() {
		if a.taken != want {
			a.t.Logf("counted %+v of %+v", a.taken, want)
		}
	}()
	rig.Eventually(a.t, "the counts agree", func() bool {
		a.take()
		want = truth()
		return a.taken == want && want.Packets > 0
	})
}

func exactly(octets, packets uint64) func() topology.Count {
	return func() topology.Count { return topology.Count{Octets: octets, Packets: packets} }
}

func (a *agent) awaitAttached(count int) {
	a.t.Helper()
	rig.Eventually(a.t, "the interfaces are attached", func() bool { return a.flows.Attached() == count })
}

// eachMethod runs a test with clsact, and with TCX where the kernel has it.
func eachMethod(t *testing.T, test func(*testing.T, Method)) {
	rig.NeedRoot(t)
	t.Run("clsact", func(t *testing.T) { test(t, Clsact) })
	if haveTCX() {
		t.Run("tcx", func(t *testing.T) { test(t, TCX) })
	}
}
