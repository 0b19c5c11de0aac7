package datapath

import (
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

func (a *agent) awaitLANRoles(g *topology.Gateway, want role) {
	a.t.Helper()
	rig.Eventually(a.t, "the port has its roles", func() bool {
		var entry interfaceEntry
		rig.Check(a.t, a.objects.interfaces.Lookup(uint32(g.LAN.Index), &entry))
		return entry.Roles&(roleLANFlows|roleLANCredit) == want
	})
}

func TestPathBetweenThePortsOfALANIsNotCharged(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g := topology.NewBridged(t, topology.Options{}, 1)
		s := newSite(t, g.Namespace, method)
		k := s.keep("lan*")
		neighbour := g.Neighbours[0]
		toNeighbour := topology.Path{From: g.Client.Namespace, To: neighbour.Namespace, Address: neighbour.Address(topology.IPv4)}
		rig.Check(t, k.credit.Bind(alice, host32(neighbour.Address(topology.IPv4))))
		var charged topology.Count
		expectMore := func(packets uint64) {
			t.Helper()
			charged = charged.Plus(topology.Count{Octets: packets * 1000, Packets: packets})
			k.expectDelivered(exactly(charged.Octets, charged.Packets))
		}
		exchange(toNeighbour)
		g.Up(topology.IPv6).UDP(3, 972-20).Reply(1, 972-20)
		expectMore(4)

		// The bridge floods what is for a virtual router, until this gateway takes that over.
		sendToVirtualMAC(g.Gateway)
		k.burstIgnored(g.Gateway, 20)
		expectMore(0)
		addVirtualRouter(g.Gateway, "br-lan")
		k.awaitStation(s, "br-lan", true)
		g.Up(topology.IPv4).UDP(3, 972).Reply(1, 972)
		expectMore(4)

		// With the router behind one of the ports, switching is the service.
		g.Shell("ip route replace default via %s", toNeighbour.Address)
		k.awaitLANRoles(g.Gateway, 0)
		toNeighbour.UDP(1, 972)
		expectMore(2)
	})
}
