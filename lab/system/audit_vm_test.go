package system_test

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/lab/vm"
	"tallygate/platform/firewall"
	"tallygate/platform/links"
)

// Debian's kernel has flowtables, VLANs, bonds and the like, which a build machine may lack.
func TestAuditOnDebiansKernel(t *testing.T) {
	if !vm.Inside() {
		t.Parallel()
		vm.Rerun(t, vm.Options{
			Modules: []string{
				"veth", "bridge", "8021q", "bonding", "ipvlan", "vrf", "crc32c_generic", "sch_ingress", "cls_bpf", "nf_conntrack_netlink",
				"nft_ct", "nft_flow_offload", "nf_flow_table_inet", "nft_chain_nat", "nft_redir", "nft_reject_inet", "nft_meta_bridge",
			},
			Programs: []string{"nft", "ip", "bridge", "nsenter", daemon.Binary(t)},
			Env:      []string{"TALLYGATE_BINARY=/bin/tallygate"},
		})
		return
	}
	for name, test := range map[string]func(*testing.T){
		"flowtable on a bridge's port": testFlowtableOnAPort,
		"flowtable on a VLAN's parent": testFlowtableOnAParent,
		"flowtable without counter":    testFlowtableWithoutCounter,
		"bond, ipvlan and VRF":         testOtherStackedLinks,
		"the guard under a VRF":        testGuardUnderAVRF,
		"the guard of a bridge's port": func(t *testing.T) { testGuardOfAPort(t, "auto") },
	} {
		t.Run(name, test)
	}
}

func (s *auditSite) addFlowtable(devices string) {
	s.t.Helper()
	s.gateway.Run("nft", fmt.Sprintf("table inet fw { flowtable ft { hook ingress priority 0; devices = { %s }; };", devices),
		"chain forward { type filter hook forward priority 0; flow add @ft; }; }")
}

// offloadedFlow has been answered, and so is in any flowtable.
func (s *auditSite) offloadedFlow() *topology.UDPFlow {
	s.t.Helper()
	flow := s.gateway.Up(topology.IPv4).UDP(1, 972)
	flow.Reply(1, 972)
	flow.Send(1, 972)
	return flow
}

func testFlowtableOnAPort(t *testing.T) {
	s := newAuditSite(t, topology.OffloadsOff)
	g := s.gateway
	s.bridgeLAN()
	s.addPort("lan0")
	s.start("auto", "subscribers: {interfaces: [br0], unknown: drop}", "collectors: {kernel: {interfaces: [br0]}}")
	id := "alice"
	s.addClient(id)
	charged := func(traffic func()) uint64 {
		before := s.show(id)
		traffic()
		after := s.show(id)
		return after.Octets() - before.Octets()
	}
	exchange := func(flow *topology.UDPFlow) func() {
		return func() {
			flow.Send(20, 972)
			flow.Reply(20, 972)
		}
	}

	// The cure that the alarm gives takes no shortcut past the bridge.
	s.addFlowtable("br0, wan0")
	got := charged(exchange(s.offloadedFlow()))
	if got != 40_000 {
		t.Errorf("with a flowtable on the bridge, %d octets of 40000 are charged", got)
	}
	s.expectNoAuditAlarm()
	g.Run("nft", "delete table inet fw")

	s.addFlowtable("lan0, wan0")
	from := time.Now().UnixMilli()
	flow := s.offloadedFlow()
	got = charged(exchange(flow))
	if got != 0 {
		t.Errorf("%d octets are charged, so the flowtable takes no shortcut", got)
	}
	mend := s.awaitFault("flowtable_bypass", "inet fw ft", "br0 in place of lan0")
	until := time.Now().UnixMilli()

	s.subscriber("del", id).Succeed()
	s.agent.Until("the offloaded connection stops", func() bool {
		before := g.Total()
		flow.Spill(2, 972)
		return g.Total().Minus(before).Octets < 1000
	})
	s.expectNothingRouted(topology.IPv4)

	id = "bob"
	s.addClient(id)
	flow = s.offloadedFlow()
	g.Run("sh", "-ec", mend)
	s.awaitCalm()
	got = charged(exchange(flow))
	if got != 40_000 {
		t.Errorf("after %s, %d octets of 40000 are charged", mend, got)
	}
	expectGapOver(t, s.stored(), from, until)
}

func testFlowtableOnAParent(t *testing.T) {
	s := newAuditSite(t, topology.OffloadsOff)
	s.ip("address flush dev lan0", "link add lan0.7 link lan0 type vlan id 7", "address add 198.18.1.1/24 dev lan0.7", "link set lan0.7 up")
	s.gateway.Client.Namespace.Run("sh", "-ec", "ip address flush dev eth0; ip link add eth0.7 link eth0 type vlan id 7; "+
		"ip address add 198.18.1.2/24 dev eth0.7; ip link set eth0.7 up; ip route replace default via 198.18.1.1")
	s.addFlowtable("lan0, wan0")
	s.start("auto", "collectors: {capture: {interfaces: [lan0.7]}}")
	from := time.Now().UnixMilli()
	s.offloadedFlow().Send(50, 972)
	until := time.Now().UnixMilli()
	s.awaitFault("flowtable_bypass", "lan0.7 in place of lan0")
	records := s.stored()
	if records.Traffic().Octets >= 50_000 {
		t.Errorf("%+v is billed, so the flowtable takes no shortcut", records.Traffic())
	}
	expectGapOver(t, records, from, until)
}

func testFlowtableWithoutCounter(t *testing.T) {
	s := newAuditSite(t, topology.OffloadsOff)
	s.gateway.TrackConnections()
	s.start("auto", "collectors: {conntrack: {}}")
	s.addFlowtable("lan0, wan0")
	from := time.Now().UnixMilli()
	s.offloadedFlow().Send(5, 972)
	until := time.Now().UnixMilli()
	s.awaitAlarm("flowtable_bypass", "lacks `counter`")
	s.gateway.Run("sh", "-ec", s.diagnosis("conntrack_flowtable").Mend)
	s.awaitCalm()
	expectGapOver(t, s.stored(), from, until)
}

func testOtherStackedLinks(t *testing.T) {
	s := newAuditSite(t, topology.OffloadsOff)
	s.start("auto", "collectors: {capture: {interfaces: [\"in*\"]}}")
	s.ip("link add bond7 type bond", "link add in0 type veth peer name out0", "link set in0 master bond7", "link set out0 master bond7", "link set bond7 up",
		"link add in1 link wan0 type ipvlan", "link set in1 up",
		"link add in2 type vrf table 7", "link set lan0 master in2", "link set in2 up")
	s.agent.Until("three links have a way around them", func() bool { return len(s.alarms()) == 3 })
	for i, subject := range []string{"bond7", "in2", "wan0"} {
		raised := s.alarms()[i]
		if raised.Name != "stacked_link_bypass" || raised.Subject != subject {
			t.Errorf("want a way around by %s, got %+v", subject, raised)
		}
	}
}

func testGuardUnderAVRF(t *testing.T) {
	s := newAuditSite(t, topology.OffloadsOff)
	g := s.gateway
	s.ip("link add blue type vrf table 7", "link set blue up", "link set lan0 master blue", "link set wan0 master blue")
	s.awaitCarrier("lan0")
	s.awaitCarrier("wan0")
	guard := func(safe ...links.Link) {
		g.Do(func() {
			_, err := firewall.Open(firewall.Options{
				Guard: links.Patterns{"lan*"}, SafeLinks: func() ([]links.Link, <-chan struct{}) { return safe, nil }, Log: slog.Default(),
			})
			rig.Check(t, err)
		})
	}
	lan := links.Link{Index: g.LAN.Index, Name: "lan0"}
	guard(lan)
	flow := g.Up(topology.IPv4).UDP(1, 72)
	guard()
	g.Up(topology.IPv4).Burst(20, 972)
	guard(lan)
	flow.Send(1, 72)
	if g.Uplink().Octets >= 1000 {
		t.Errorf("%+v passed", g.Uplink())
	}
}
