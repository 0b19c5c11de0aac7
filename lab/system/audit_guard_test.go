package system_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

func eachAttach(t *testing.T, test func(t *testing.T, attach string)) {
	t.Parallel()
	for _, attach := range attachMethods {
		t.Run(attach, func(t *testing.T) {
			t.Parallel()
			test(t, attach)
		})
	}
}

// expectNothingRouted sends datagrams through the gateway, both ways. An exchange with the gateway itself
// follows each over the same links, so that they would have arrived by then.
func (s *auditSite) expectNothingRouted(families ...topology.Family) {
	s.t.Helper()
	g := s.gateway
	for _, family := range families {
		local := topology.Path{From: g.Client.Namespace, To: g.Namespace, Address: g.LAN.Address(family)}.UDP(1, 1)
		local.Reply(1, 1)
		before := g.Total()
		g.Up(family).Burst(20, 972)
		g.Down(family).Burst(20, 972)
		local.Send(1, 1)
		local.Reply(1, 1)
		// The gateway may have answered with a few ICMP errors, and neighbour discovery goes on.
		passed := g.Total().Minus(before)
		if passed.Octets >= 1000 {
			s.t.Errorf("%v: %+v passed", family, passed)
		}
	}
}

func TestGuardHoldsANewBridgePort(t *testing.T) { eachAttach(t, testGuardOfAPort) }

func testGuardOfAPort(t *testing.T, attach string) {
	s := newAuditSite(t, topology.OffloadsOff)
	g := s.gateway
	s.bridgeLAN()
	_, neighbour := topology.Connect(3, g.Namespace, "other0", topology.NewNamespace(t), "eth0")
	neighbour.Namespace.Run("ip", "address", "add", "198.18.1.3/24", "dev", "eth0")
	g.Client.Namespace.Run("ip", "neighbour", "add", "198.18.1.3", "dev", "eth0", "lladdr", neighbour.MAC.String())
	switched := neighbour.CountReceived()
	s.addPort("other0")
	s.start(attach, clientOn(`"port*"`))
	s.agent.Kill()

	s.renameLAN("lan0", "port1")
	s.addPort("port1")
	toNeighbour := topology.Path{From: g.Client.Namespace, To: neighbour.Namespace, Address: g.LAN.Address(topology.IPv4).Next().Next()}
	rig.Eventually(t, "the port forwards", func() bool { return strings.Contains(g.Run("bridge", "link", "show", "dev", "port1"), "forwarding") })
	toNeighbour.Burst(20, 972)
	s.expectNothingRouted(topology.Families...)
	if switched.Read().Octets >= 1000 {
		t.Errorf("the bridge switched %+v", switched.Read())
	}

	s.agent = s.StartAgent()
	g.Up(topology.IPv4).UDP(3, 972).Reply(2, 972)
	charged := s.show("alice")
	if charged.Octets() != 5000 {
		t.Errorf("charged %d of 5000", charged.Octets())
	}
	toNeighbour.UDP(1, 1)
	s.agent.Stop()
	s.Launch("detach", "-c", s.Config()).Succeed()
	tables := g.Run("nft", "list tables")
	if strings.Contains(tables, "tallygate") {
		t.Errorf("detach left: %s", tables)
	}
}

// raiseLAN makes a link the gateway's end of the client's subnet again.
func (s *auditSite) raiseLAN(name string) {
	s.t.Helper()
	s.ip("link set "+name+" up", "address replace 198.18.1.1/24 dev "+name)
	s.awaitCarrier(name)
}

// moveLAN takes lan0 from one namespace to another, where it keeps its index if that is free.
func moveLAN(from, to *topology.Namespace) {
	from.Run("ip", "link", "set", "lan0", "netns", to.Path())
}

func TestGuardHoldsARenamedLink(t *testing.T) {
	eachAttach(t, func(t *testing.T, attach string) {
		s := newAuditSite(t, topology.OffloadsOff)
		s.start(attach, clientOn(`"lan[1-9]"`)) // lan0 starts alike, and is not one of them
		s.gateway.Up(topology.IPv4).UDP(1, 1)
		s.agent.Kill()
		s.renameLAN("lan0", "lan1")
		s.raiseLAN("lan1")
		s.expectNothingRouted(topology.IPv4)
	})
}

func TestGuardHoldsALinkThatBringsAnOldIndex(t *testing.T) {
	eachAttach(t, func(t *testing.T, attach string) {
		s := newAuditSite(t, topology.OffloadsOff)
		g, elsewhere := s.gateway, topology.NewNamespace(t)
		moveLAN(g.Namespace, elsewhere)
		s.ip("link add lan7 index " + strconv.Itoa(g.LAN.Index) + " type bridge")
		s.start(attach, clientOn(`"lan*"`))
		s.agent.Kill()
		s.ip("link del lan7")
		moveLAN(elsewhere, g.Namespace)
		s.raiseLAN("lan0")
		index := g.Link("lan0").Attrs().Index
		if index != g.LAN.Index {
			t.Fatalf("lan0 came back with the index %d", index)
		}
		s.expectNothingRouted(topology.IPv4)
	})
}

func TestALinkThatLeavesAndComesBackIsEnforcedAgain(t *testing.T) {
	eachAttach(t, func(t *testing.T, attach string) {
		s := newAuditSite(t, topology.OffloadsOff)
		g, elsewhere := s.gateway, topology.NewNamespace(t)
		s.ip("address add 198.18.1.1/32 dev lo") // so that it stays the gateway's own
		s.start(attach, clientOn("lan0"), kernelOnLAN)
		moveLAN(g.Namespace, elsewhere)
		s.awaitAlarm("interface_absent")
		moveLAN(elsewhere, g.Namespace)
		s.raiseLAN("lan0")
		s.awaitCalm()
		s.subscriber("del", "alice").Succeed()
		s.expectNothingRouted(topology.IPv4)

		// With no agent, the kernel keeps a TCX program on the link and takes a filter off.
		s.agent.Kill()
		left := time.Now().UnixMilli()
		moveLAN(g.Namespace, elsewhere)
		moveLAN(elsewhere, g.Namespace)
		s.raiseLAN("lan0")
		if attach == "tcx" {
			s.expectNothingRouted(topology.IPv4)
			return
		}
		back := time.Now().UnixMilli()
		s.agent = s.StartAgent()
		expectGapOver(t, s.stored(), left, back)
	})
}
