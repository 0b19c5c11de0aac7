package datapath

import (
	"fmt"
	"strings"
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// The node is an edge for its own traffic, and carries other nodes' from lan0 to wan0.
func TestPathBetweenInteriorLinksKeepsItsMarks(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g, s := newGateway(t, method, topology.OffloadsOff)
		settings := edgeSettings("lan0")
		settings.Ingress = PCNEdge{"wan0", []PCNAggregate{{"b-a", prefixes("198.18.2.0/24")}}} // IPv6 is in no aggregate
		settings.Interior = []PCNMeter{{Interface: "lan0"}, {Interface: "wan0"}}
		e := s.mark(settings, "lan0")
		rig.Check(t, e.pcn.SetBlocked("b-a", true))

		classes := []int{notPCN, unmarked, thresholdMarked, excessMarked}
		server := g.Server.Namespace
		server.Run("nft", "table inet marks { chain pre { type filter hook prerouting priority 0; }; }")
		for _, class := range classes {
			server.Run("nft", fmt.Sprintf(`add counter inet marks class%d;
				add rule inet marks pre ip dscp 46 ip ecn %d counter name class%[1]d;
				add rule inet marks pre ip6 dscp 46 ip6 ecn %[2]d counter name class%[1]d`, class, class&3))
		}
		for i, class := range classes {
			for _, family := range topology.Families {
				conn, _ := classedSocket(t, g, family, class)
				write(t, conn, i+1)
			}
			rig.Eventually(t, fmt.Sprintf("class %#x arrives as it was sent", class), func() bool {
				return strings.Contains(server.Run("nft", "list counter inet marks", fmt.Sprint("class", class)), fmt.Sprintf("packets %d ", 2*(i+1)))
			})
		}
		received, sent := e.measured()
		if received != (PCNMarked{}) || sent != 0 || e.pcnCounters() != (PCNCounters{}) {
			t.Errorf("the edge measured %+v and %d, and counted %+v", received, sent, e.pcnCounters())
		}

		// What ends here still leaves the domain, and what begins here still enters it.
		rig.Check(t, e.pcn.SetBlocked("b-a", false))
		local := *g
		local.Server = g.LAN
		conn, _ := classedSocket(t, &local, topology.IPv4, excessMarked)
		write(t, conn, 1)
		rig.Eventually(t, "the egress has counted", func() bool {
			received, _ = e.measured()
			return received == PCNMarked{Excess: 128}
		})
		local = *g
		local.Client = g.WAN
		conn, _ = classedSocket(t, &local, topology.IPv4, notPCN)
		write(t, conn, 1)
		rig.Eventually(t, "the ingress has counted", func() bool {
			_, sent = e.measured()
			return sent == 128
		})
	})
}

func TestPathFromAnUnlistedLinkThatLosesMarksRaisesAnAlarm(t *testing.T) {
	t.Parallel()
	g, s := newGateway(t, Auto, topology.OffloadsOff)
	settings := edgeSettings("wan0")
	e := s.mark(settings)
	raisedBy := func(class int) bool {
		conn, _ := classedSocket(t, g, topology.IPv4, class)
		before := g.Uplink().Packets
		write(t, conn, 1)
		rig.Eventually(t, "the packet arrives", func() bool { return g.Uplink().Packets > before })
		s.Do(e.audit)
		return e.alarms.Raised(AlarmPCNMarksLost)
	}
	if raisedBy(unmarked) {
		t.Error("the alarm was raised with no mark lost")
	}
	if !raisedBy(thresholdMarked) {
		t.Error("a mark was erased with no alarm")
	}
	settings.Interior = []PCNMeter{{Interface: "lan0"}}
	e.reset(s, settings)
	if raisedBy(thresholdMarked) {
		t.Error("the alarm outlasts its cure")
	}
}
