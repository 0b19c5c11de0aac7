package datapath

import (
	"context"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// keep returns an agent that follows the links, and gives alice all the credit that she wants.
func (s *site) keep(interfaces ...string) *keeper {
	s.t.Helper()
	k := s.enforce(CreditSettings{Unknown: DropUnknown}, interfaces...)
	k.admit(one(unlimited))
	k.follow(s)
	return k
}

func (a *agent) follow(s *site) {
	a.run(func(ctx context.Context) (err error) {
		s.Do(func() { err = a.Run(ctx) })
		return err
	})
}

// awaitFacts waits until the programs know this of a link.
func (a *agent) awaitFacts(s *site, name string, holds func(factsEntry) bool) {
	a.t.Helper()
	index := uint32(s.Link(name).Attrs().Index)
	rig.Eventually(a.t, "the programs know about "+name, func() bool {
		var entry factsEntry
		return a.facts.facts.Lookup(index, &entry) == nil && holds(entry)
	})
}

const toIFB = "protocol all prio 10 u32 match u32 0 0 action mirred egress redirect dev"

func addIFB(n *topology.Namespace, name string) {
	n.Shell(`
		ip link add %s type ifb
		ip link set %[1]s addrgenmode none
		ip link set %[1]s up
		tc qdisc add dev %[1]s root tbf rate 1gbit burst 20k limit 10m`, name)
}

// addAcceptingFilter puts another tool's program after ours, on sending. It returns TC_ACT_OK.
func addAcceptingFilter(t *testing.T, port *topology.Port) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}})
	rig.Check(t, err)
	defer program.Close()
	rig.Check(t, port.Namespace.Netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: port.Index, Parent: netlink.HANDLE_MIN_EGRESS, Priority: 10, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: "accept", DirectAction: true,
	}))
}

func expectShaped(t *testing.T, n *topology.Namespace, ifb string) {
	t.Helper()
	if n.Link(ifb).Attrs().Statistics.TxPackets == 0 {
		t.Errorf("%s shaped nothing", ifb)
	}
}

func TestPathThroughShapersOnAnIFBIsExact(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g, s := newGateway(t, method, topology.OffloadsSegmented)
		k := s.enforce(CreditSettings{Unknown: DropUnknown}, "lan0")
		k.admit(one(unlimited))

		// The agent does not follow the links yet, as when it is dead. The small bucket cuts buffers up.
		addIFB(g.Namespace, "down0")
		addIFB(g.Namespace, "up0")
		g.Shell(`
			tc qdisc replace dev lan0 clsact
			tc filter add dev lan0 egress %s down0
			tc filter add dev lan0 ingress %[1]s up0`, toIFB)
		exchange(g.Up(topology.IPv4))
		k.expectDelivered(g.Total)
		expectShaped(t, g.Namespace, "down0")
		expectShaped(t, g.Namespace, "up0")

		k.follow(s)
		addIFB(g.Namespace, "down1")
		k.awaitFacts(s, "down1", func(entry factsEntry) bool { return entry.Traits&traitIFB != 0 })
		g.Shell(`
			tc filter del dev lan0 egress prio 10
			tc qdisc add dev lan0 root handle 1: htb
			tc filter add dev lan0 parent 1: %s down1`, toIFB)
		exchange(g.Up(topology.IPv6))
		k.expectDelivered(g.Total)
		expectShaped(t, g.Namespace, "down1")

		// A filter's verdict erases the stamp.
		addAcceptingFilter(t, g.LAN)
		exchange(g.Up(topology.IPv4))
		k.expectDelivered(g.Total)

		// The gateway's own packets stay free.
		k.update(one(Bucket{Mode: Spent}))
		topology.Path{From: g.Namespace, To: g.Client.Namespace, Address: source4}.UDP(3, 100)
	})
}

// Here too a packet comes to the program from an ifb, but for the first time.
func TestPathThroughAShaperAboveTheLinkIsCounted(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g := topology.NewBridged(t, topology.Options{}, 0)
		addIFB(g.Namespace, "down0")
		g.Shell("tc qdisc add dev br-lan clsact\ntc filter add dev br-lan egress %s down0", toIFB)
		k := newSite(t, g.Namespace, method).keep("lan0")
		exchange(g.Up(topology.IPv6))
		k.expectDelivered(g.Total)
		expectShaped(t, g.Namespace, "down0")

		k.update(one(Bucket{Mode: Spent}))
		topology.Path{From: g.Namespace, To: g.Client.Namespace, Address: source4}.UDP(3, 100)
	})
}
