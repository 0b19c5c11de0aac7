package kernel

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/collectors"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/datapath"
	"tallygate/spool"
	"tallygate/spool/record"
	"tallygate/spool/spooltest"
)

// site is a gateway with a spool and a pin folder, on which processes run one after another.
type site struct {
	*topology.Gateway
	t          *testing.T
	store      *spooltest.Store
	pinDir     string
	options    collectors.Options
	interfaces []string
}

func newSite(t *testing.T) *site {
	s := &site{
		Gateway: topology.NewGateway(t, topology.Options{}), t: t, store: spooltest.New(t),
		pinDir: filepath.Join(topology.BPFFS(t), "tallygate"), interfaces: []string{"lan0"},
	}
	s.options = collectors.Options{
		Store: s.store, Alarms: s.store.Alarms, Log: slog.New(slog.DiscardHandler),
		ActiveTimeout: time.Hour, IdleTimeout: time.Hour, MaxFlows: 1000,
	}
	return s
}

// process is a source that is open, and metering.
type process struct {
	*Source
	t        *testing.T
	datapath *datapath.Datapath
}

func (s *site) open() *process {
	s.t.Helper()
	p := &process{t: s.t}
	s.Do(func() {
		var err error
		p.datapath, err = datapath.Open(datapath.Options{PinDir: s.pinDir, Alarms: s.options.Alarms, Log: s.options.Log})
		rig.Check(s.t, err)
		p.Source, err = Open(Options{Options: s.options, Datapath: p.datapath, Interfaces: s.interfaces})
		rig.Check(s.t, err)
	})
	return p
}

func (p *process) kill() { rig.Check(p.t, p.datapath.Close()) }

// stop runs the source just long enough to stop it in order.
func (p *process) stop() error {
	defer p.kill()
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return p.Run(ctx)
}

// run returns once the first swap is done.
func (p *process) run() (stop func()) {
	halt := rig.Background(p.t, p.Run)
	stop = sync.OnceFunc(func() {
		halt()
		p.kill()
	})
	p.t.Cleanup(stop)
	rig.Eventually(p.t, "the first swap", func() bool { return p.counter("table_swaps") > 0 })
	return stop
}

func (p *process) counter(name string) uint64 {
	counters := p.Status().Counters
	return counters[slices.IndexFunc(counters, func(c collectors.Counter) bool { return c.Name == name })].Value
}

func (s *site) billed() topology.Count {
	octets, packets := s.store.Traffic()
	return topology.Count{Octets: octets, Packets: packets}
}

func (s *site) expectBilled(gaps int) {
	s.t.Helper()
	if s.billed() != s.Total() || len(s.gaps()) != gaps {
		s.t.Fatalf("billed %+v of %+v, with gaps %+v, want %d", s.billed(), s.Total(), s.gaps(), gaps)
	}
}

func (s *site) gaps() []record.Overflow {
	return slices.DeleteFunc(s.store.Overflows(), func(o record.Overflow) bool { return o.Cause != record.NotMetering })
}

func (s *site) detach() (err error) {
	s.Do(func() {
		err = datapath.Detach(s.pinDir, "", func(remains datapath.Remains) error { return Drain(s.options, remains.Tables, nil) })
	})
	return err
}

func TestRecords(t *testing.T) {
	s := newSite(t)
	before := time.Now().UnixMilli()
	stop := s.open().run()
	udp := s.Up(topology.IPv6).UDP(3, 52)
	tcp := s.Down(topology.IPv4).TCP(1000)
	stop()
	s.expectBilled(0)

	flows := s.store.Flows()
	find := func(ends topology.Ends) record.Flow {
		return flows[slices.IndexFunc(flows, func(f record.Flow) bool {
			return f.Source == ends.Source.Addr() && f.SourcePort == ends.Source.Port()
		})]
	}
	got := find(udp.Ends)
	want := record.Flow{
		Octets: 300, Packets: 3, Start: got.Start, End: got.End, Protocol: unix.IPPROTO_UDP,
		Source: udp.Source.Addr(), SourcePort: udp.Source.Port(), Destination: udp.Destination.Addr(), DestinationPort: udp.Destination.Port(),
		IngressInterface: uint32(s.LAN.Index), InterfaceName: "lan0", EndReason: record.ForcedEnd,
	}
	if len(flows) != 3 || got != want || got.Start < before-1000 || got.End < got.Start || got.End > time.Now().UnixMilli()+1000 {
		t.Errorf("got  %+v\nwant %+v, among 3 flows", got, want)
	}
	const finSynPushAck = 0x1b
	if got := find(tcp); got.Direction != record.Egress || got.EgressInterface != uint32(s.LAN.Index) ||
		got.IngressInterface != 0 || got.TCPFlags != finSynPushAck || got.EndReason != record.EndOfFlow {
		t.Errorf("got %+v", got)
	}
}

func TestCrashAtEachStep(t *testing.T) {
	crashInCommit := func(stored bool) func(*site, *process) {
		return func(s *site, p *process) {
			s.store.FailAt(1, stored)
			if err := p.stop(); !errors.Is(err, spooltest.ErrKilled) {
				s.t.Fatalf("got %v", err)
			}
			s.store.FailAt(0, false)
		}
	}
	for name, crash := range map[string]func(*site, *process){
		"before the swap": func(_ *site, p *process) { p.kill() },
		"after the swap": func(s *site, p *process) {
			rig.Check(s.t, p.tables.Swap())
			p.kill()
		},
		"before the commit": crashInCommit(false),
		"before the clear":  crashInCommit(true),
		"after the clear": func(s *site, p *process) {
			rig.Check(s.t, p.swapAndBill(record.ActiveTimeout))
			p.kill()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			flow := s.Up(topology.IPv4).DialUDP()
			for i := range 3 {
				p := s.open()
				flow.Send(1, 10+i)
				crash(s, p)
				flow.Send(2, 100+i)
			}
			rig.Check(t, s.open().stop())
			s.expectBilled(0)
		})
	}
}

func TestTrafficWhileDeadIsBilledAtStart(t *testing.T) {
	s := newSite(t)
	s.open().kill()
	s.Up(topology.IPv4).Burst(100, 10)
	s.options.MaxFlows = 16
	s.open().run()
	rig.Eventually(t, "all is billed", func() bool { return s.billed() == s.Total() })
	if flows := len(s.store.Flows()); flows != 100 {
		t.Errorf("a smaller max_flows left %d of 100 flows", flows)
	}
}

func TestFullTableGoesToOverflow(t *testing.T) {
	s := newSite(t)
	s.options.MaxFlows = 16
	p := s.open()
	s.Up(topology.IPv4).Burst(100, 72)
	if status := p.Status(); status.Flows != 16 || status.Octets != 10_000 || p.counter("overflow_octets") != 8400 {
		t.Errorf("status: %+v", status)
	}
	p.run()
	rig.Eventually(t, "all is billed", func() bool { return s.billed() == s.Total() })
	overflows := s.store.Overflows()
	if len(overflows) != 1 || overflows[0].Cause != record.FlowTableFull || overflows[0].Packets != 84 || overflows[0].Start > overflows[0].End {
		t.Errorf("overflows: %+v", overflows)
	}

	s.Up(topology.IPv6).Burst(15, 10)
	rig.Eventually(t, "a table that is nearly full is swapped early", func() bool { return len(s.store.Flows()) >= 16+14 })
	if flows := s.store.Flows(); flows[len(flows)-1].EndReason != record.LackOfResources {
		t.Errorf("got %+v", flows[len(flows)-1])
	}
}

func TestTimeouts(t *testing.T) {
	for _, reason := range []record.EndReason{record.IdleTimeout, record.ActiveTimeout} {
		s := newSite(t)
		if reason == record.IdleTimeout {
			s.options.IdleTimeout = 50 * time.Millisecond
		} else {
			s.options.ActiveTimeout = 50 * time.Millisecond
		}
		s.open().run()
		flow := s.Up(topology.IPv4).DialUDP()
		for range 2 {
			flow.Send(1, 10)
			rig.Eventually(t, "the packet is billed", func() bool { return s.billed() == s.Total() })
		}
		if flows := s.store.Flows(); len(flows) != 2 || flows[1].EndReason != reason {
			t.Errorf("got %+v, want the reason %d", flows, reason)
		}
	}
}

func TestNothingToReportWritesNothing(t *testing.T) {
	s := newSite(t)
	s.open().kill()
	commits := s.store.Commits()
	p := s.open()
	defer p.kill()
	rig.Check(t, p.swapAndBill(record.ActiveTimeout))
	if s.store.Commits() != commits {
		t.Error("a restart and an empty table wrote to the spool")
	}
}

func TestLostPinsAreAGap(t *testing.T) {
	for _, lost := range []string{"", "maps"} {
		s := newSite(t)
		p := s.open()
		flow := s.Up(topology.IPv4).UDP(2, 10)
		rig.Check(t, p.stop())
		stopped := time.Now().UnixMilli()
		rig.Check(t, os.RemoveAll(filepath.Join(s.pinDir, lost)))

		p = s.open()
		flow.Send(3, 10)
		rig.Check(t, p.stop())
		rig.Check(t, s.open().stop())
		s.expectBilled(1)
		if gap := s.gaps()[0]; gap.Start > stopped || gap.End < stopped || gap.UnmeasuredMilliseconds != uint64(gap.End-gap.Start) {
			t.Errorf("stopped at %d, and the gap is %+v", stopped, gap)
		}
	}
}

func TestGenerationsFromBeforeARebootHideNothing(t *testing.T) {
	s := newSite(t)
	var update spool.Update
	update.Put(stateTable, []byte(checkpointKey), checkpoint{Epoch: 1, Generation: math.MaxUint64, Metered: 1}.encode())
	rig.Check(t, s.store.Commit(&update))
	p := s.open()
	s.Up(topology.IPv4).UDP(2, 10)
	rig.Check(t, p.stop())
	s.expectBilled(1)
}

func TestALinkThatWasMissedIsAGapButANewlyConfiguredOneIsNot(t *testing.T) {
	s := newSite(t)
	rig.Check(t, s.open().stop())
	s.interfaces = []string{"lan0", "wan0", "sub*"}
	rig.Check(t, s.open().stop())
	s.expectBilled(0)
	topology.Connect(3, s.Namespace, "sub0", topology.NewNamespace(t), "eth0")
	rig.Check(t, s.open().stop())
	s.expectBilled(1)
}

func TestAFreshSpoolBillsWhatTheMapsHold(t *testing.T) {
	s := newSite(t)
	s.open().kill()
	s.Up(topology.IPv4).UDP(2, 10)
	s.store = spooltest.New(t)
	s.options.Store = s.store
	rig.Check(t, s.open().stop())
	s.expectBilled(0)
}

func TestDetachLosesNothing(t *testing.T) {
	for _, stored := range []bool{false, true} {
		s := newSite(t)
		rig.Check(t, s.open().stop())
		s.Up(topology.IPv4).UDP(2, 10)
		s.store.FailAt(1, stored)
		if err := s.detach(); !errors.Is(err, spooltest.ErrKilled) {
			t.Fatalf("got %v", err)
		}
		s.store.FailAt(0, false)
		rig.Check(t, s.detach())
		s.expectBilled(0)
		if _, err := os.Stat(s.pinDir); err == nil {
			t.Error("the pin folder remains")
		}
		rig.Check(t, s.open().stop())
		s.expectBilled(1)
	}
}

func TestLiveView(t *testing.T) {
	s := newSite(t)
	p := s.open()
	stop := p.run()
	for size := range 20 {
		s.Up(topology.IPv4).UDP(1, 72+(size*7)%20)
	}
	var sizes []uint64
	for _, flow := range p.Largest(3) {
		sizes = append(sizes, flow.Octets)
	}
	if !slices.Equal(sizes, []uint64{119, 118, 117}) || len(p.Largest(50)) != 20 || p.Largest(0) != nil {
		t.Errorf("the largest are %v", sizes)
	}
	if status := p.Status(); status.Octets != s.Total().Octets || status.Packets != 20 || status.Flows != 20 || status.Inputs != 1 {
		t.Errorf("status: %+v", status)
	}
	stop()
	if status := p.Status(); status.Octets != s.Total().Octets || status.Flows != 0 || p.Largest(3) != nil {
		t.Errorf("after the stop: %+v", status)
	}
}
