package datapath

import (
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/lab/vm"
	"tallygate/platform/links"
)

// programsOn lists the IDs of the programs on an interface, by either method.
func (s *site) programsOn(name string) (ids []int) {
	s.t.Helper()
	device := s.Link(name)
	for _, d := range directions {
		filters, err := s.Netlink.FilterList(device, filterParents[d])
		rig.Check(s.t, err)
		for _, filter := range filters {
			if bpf, ok := filter.(*netlink.BpfFilter); ok {
				ids = append(ids, bpf.Id)
			}
		}
		s.Do(func() {
			if found, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: tcxTypes[d]}); err == nil {
				for _, program := range found.Programs {
					ids = append(ids, int(program.ID))
				}
			}
		})
	}
	return ids
}

func (s *site) hasClsact(name string) bool {
	qdiscs, err := s.Netlink.QdiscList(s.Link(name))
	rig.Check(s.t, err)
	return strings.Contains(fmt.Sprint(qdiscs), "ingress")
}

func (s *site) expectBare(name string) {
	s.t.Helper()
	if programs := s.programsOn(name); len(programs) > 0 || s.hasClsact(name) {
		s.t.Errorf("%s still has the programs %v, or a qdisc", name, programs)
	}
}

// foreignProgram gives every packet this verdict.
func (s *site) foreignProgram(verdict int32) *ebpf.Program {
	s.t.Helper()
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()},
	})
	rig.Check(s.t, err)
	s.t.Cleanup(func() { _ = program.Close() })
	return program
}

func (s *site) addForeignFilter(name string, priority, protocol uint16, verdict int32) {
	s.t.Helper()
	program := s.foreignProgram(verdict)
	index := s.Link(name).Attrs().Index
	rig.Check(s.t, s.Netlink.QdiscReplace(clsactQdisc(index)))
	rig.Check(s.t, s.Netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: filterParents[ingress], Priority: priority, Protocol: protocol},
		Fd:          program.FD(), DirectAction: true,
	}))
}

func TestUpgradeUnderTraffic(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		g, s := newGateway(t, method, topology.OffloadsOff)
		a := s.start("lan0")
		epoch := a.Epoch()
		// One flood pauses, or it would leave the loading no processor.
		stops := []func() uint64{
			g.Up(topology.IPv4).DialUDP().Flood(topology.Load{Size: 10}),
			g.Down(topology.IPv6).DialUDP().Flood(topology.Load{Size: 20, CPU: 1, Pause: time.Millisecond}),
		}
		for range 3 {
			old := s.programsOn("lan0")
			a.stop()
			// As if the older version did not have this map.
			rig.Check(t, os.Remove(a.pins.mapPath("fragments")))
			s.maxFlows /= 2
			a = s.start("lan0")
			if now := s.programsOn("lan0"); len(now) != 2 || now[0] == old[0] || now[1] == old[1] {
				t.Fatalf("programs %v were followed by %v", old, now)
			}
			if a.Epoch() != epoch || !a.flows.Continuous() || a.tables.Fresh() {
				t.Fatal("the new process did not carry on")
			}
		}
		for _, stop := range stops {
			stop()
		}
		a.expect(g.Total)
	})
}

func TestChangeOfMethod(t *testing.T) {
	g, s := newGateway(t, Clsact, topology.OffloadsOff)
	var a *agent
	for _, s.method = range []Method{Clsact, Auto, Clsact} {
		if a != nil {
			a.stop()
		}
		a = s.start("lan0")
		g.Up(topology.IPv4).UDP(3, 10).Reply(1, 10)
	}
	a.expect(g.Total)
}

func TestLinksComeAndGo(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		s, peer := newSite(t, topology.NewNamespace(t), method), topology.NewNamespace(t)
		a := s.start("sub0", "other*")
		for range 2 {
			rig.Eventually(t, "the alarm is raised", func() bool { return a.alarms.Raised(links.AlarmAbsent) })
			if alarms := a.alarms.List(); len(alarms) != 1 || alarms[0].Name != links.AlarmAbsent || alarms[0].Subject != "sub0" {
				t.Fatalf("alarms: %+v", alarms)
			}
			near, far := topology.Connect(1, s.Namespace, "sub0", peer, "eth0")
			a.awaitAttached(1)
			rig.Eventually(t, "the alarm ends", func() bool { return len(a.alarms.List()) == 0 })
			topology.Path{From: s.Namespace, To: peer, Address: far.Address(topology.IPv4)}.UDP(4, 72)
			rig.Check(t, s.Netlink.LinkDel(s.Link("sub0")))
			a.awaitAttached(0)

			flows := a.take()
			if len(flows) != 1 || flows[0].Octets != 400 || !flows[0].Egress ||
				flows[0].InterfaceName != "sub0" || int(flows[0].InterfaceIndex) != near.Index {
				t.Fatalf("flows: %+v", flows)
			}
		}
		a.stop()
		if pins, _ := os.ReadDir(a.pins.linksPath()); len(pins) > 0 {
			t.Errorf("pins remain: %v", pins)
		}
	})
}

func (s *site) addBridge(name string) {
	s.t.Helper()
	rig.Check(s.t, s.Netlink.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: name}}))
}

func TestRenamingDecidesWhatIsAttached(t *testing.T) {
	s := newSite(t, topology.NewNamespace(t), Auto)
	s.addBridge("new0")
	a := s.start("sub*")
	rig.Check(t, s.Netlink.LinkSetName(s.Link("new0"), "sub0"))
	a.awaitAttached(1)
	rig.Check(t, s.Netlink.LinkSetName(s.Link("sub0"), "old0"))
	a.awaitAttached(0)
	a.stop()
	s.expectBare("old0")
}

func TestALongWaitForTheProgramsIsALapse(t *testing.T) {
	s := newSite(t, topology.NewNamespace(t), Auto)
	a := s.claim("sub*")
	s.addBridge("sub0")
	changes, err := a.watcher.Next(t.Context())
	rig.Check(t, err)
	learned := Now() - 2*promptly
	s.Do(func() { a.apply(changes[0], learned) })
	if since, lapsed := a.flows.TakeLapse(); !lapsed || since != learned || a.flows.Attached() != 1 {
		t.Errorf("lapsed: %v, since %v, want %v", lapsed, since, learned)
	}
}

func TestABridgeAndItsMemberGiveAWarning(t *testing.T) {
	g, s := newGateway(t, Auto, topology.OffloadsOff)
	s.addBridge("br0")
	rig.Check(t, s.Netlink.LinkSetMaster(s.Link(g.LAN.Name), s.Link("br0")))
	d, err := s.open()
	rig.Check(t, err)
	defer d.Close()
	var log strings.Builder
	d.log = slog.New(slog.NewTextHandler(&log, nil))
	s.Do(func() { _, _, err = d.CountFlows(links.Patterns{"*0"}, 1) })
	rig.Check(t, err)
	if strings.Count(log.String(), "counted twice") != 1 || !strings.Contains(log.String(), "interface=lan0 other=br0") {
		t.Errorf("logged: %s", &log)
	}
}

func TestRestartClearsUp(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		s := newSite(t, topology.NewNamespace(t), method)
		for _, name := range []string{"kept", "dropped", "deleted"} {
			s.addBridge(name)
		}
		s.start("kept", "dropped", "deleted").stop()
		rig.Check(t, s.Netlink.LinkDel(s.Link("deleted")))
		a := s.start("kept")
		s.expectBare("dropped")
		var entries int
		for all := a.objects.interfaces.Iterate(); all.Next(new(uint32), new(interfaceEntry)); {
			entries++
		}
		if attached, _ := a.hooks.attached(); entries != 1 || method == TCX && len(attached) != 1 {
			t.Errorf("%d interfaces are known, and %v have pins", entries, attached)
		}
		a.stop()

		// A role stays until Run shows that no feature wants it.
		d, err := s.open()
		rig.Check(t, err)
		defer d.Close()
		if len(s.programsOn("kept")) != 2 {
			t.Error("the programs went before the features could claim them")
		}
		s.Do(func() { d.dropUnclaimed(t.Context()) })
		s.expectBare("kept")
	})
}

func TestManyLinksNeedNoDescriptors(t *testing.T) {
	count := 40
	if vm.Inside() {
		count = 10
	}
	descriptors := func() int {
		open, err := os.ReadDir("/proc/self/fd")
		rig.Check(t, err)
		return len(open)
	}
	s := newSite(t, topology.NewNamespace(t), Auto)
	a := s.start("sub*")
	before := descriptors()
	for i := range count {
		s.addBridge(fmt.Sprint("sub", i))
	}
	a.awaitAttached(count)
	if grown := descriptors() - before; grown >= count/2 {
		t.Errorf("%d links took %d descriptors", count, grown)
	}
}

func TestRemovedAttachmentsAreRestoredAndReported(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		g, s := newGateway(t, method, topology.OffloadsOff)
		a := s.claim("lan0")
		flow := g.Up(topology.IPv4).UDP(2, 10)
		removed := Now()
		rig.Check(t, os.RemoveAll(s.pinDir))
		if method == Clsact {
			rig.Check(t, s.Netlink.QdiscDel(clsactQdisc(g.LAN.Index)))
		}
		rig.Eventually(t, "the old programs are gone", func() bool { return len(s.programsOn("lan0")) == 0 })
		s.Do(a.audit)
		if since, lapsed := a.flows.TakeLapse(); !lapsed || since > removed {
			t.Errorf("lapsed: %v, since %v; removed at %v", lapsed, since, removed)
		}
		flow.Reply(2, 10)
		a.stop()
		s.start("lan0").expect(g.Total)
	})
}

func TestOtherProgramsRunAfterOurs(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		g, s := newGateway(t, method, topology.OffloadsOff)
		const drop = int32(netlink.TC_ACT_SHOT)
		if method == Clsact {
			s.addForeignFilter("lan0", 10, unix.ETH_P_IP, drop)
		} else {
			s.Do(func() {
				earlier, err := link.AttachTCX(link.TCXOptions{Interface: g.LAN.Index, Program: s.foreignProgram(drop), Attach: ebpf.AttachTCXIngress})
				rig.Check(t, err)
				t.Cleanup(func() { _ = earlier.Close() })
			})
		}
		a := s.start("lan0")
		g.Up(topology.IPv4).Burst(3, 72)
		a.expect(exactly(300, 3))
		if passed := g.Uplink(); passed.Packets != 0 {
			t.Errorf("%+v went round the other filter", passed)
		}
	})
}

func TestClsactCollision(t *testing.T) {
	g, s := newGateway(t, Clsact, topology.OffloadsOff)
	shaper := &netlink.Ingress{QdiscAttrs: *clsactQdisc(g.LAN.Index).Attrs()}
	rig.Check(t, s.Netlink.QdiscAdd(shaper))
	s.addForeignFilter("wan0", filterPriority, unix.ETH_P_IP, int32(netlink.TC_ACT_OK))
	a := s.claim("lan0", "wan0")
	alarms := a.alarms.List()
	if len(alarms) != 2 || alarms[0].Name != AlarmClsactCollision || alarms[1].Name != AlarmClsactCollision ||
		!strings.Contains(alarms[0].Detail, "ingress qdisc") || !strings.Contains(alarms[1].Detail, "priority 1") ||
		a.flows.Attached() != 0 || len(s.programsOn("lan0")) != 0 {
		t.Fatalf("alarms: %+v", alarms)
	}

	rig.Check(t, s.Netlink.QdiscDel(shaper))
	s.Do(a.audit)
	if _, lapsed := a.flows.TakeLapse(); !lapsed || len(a.alarms.List()) != 1 {
		t.Errorf("lapse reported: %v; alarms: %+v", lapsed, a.alarms.List())
	}
	g.Up(topology.IPv6).UDP(2, 10).Reply(1, 1)
	a.expect(g.Total)
}
