package datapath

import (
	"net"
	"testing"
	"time"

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

// br_netfilter hands a frame to a transparent proxy whatever its MAC address.
func TestPathToAProxyByAnotherHostsAddressIsCharged(t *testing.T) {
	t.Parallel()
	g := topology.NewBridged(t, topology.Options{}, 1)
	g.Sysctl("net.bridge.bridge-nf-call-iptables", "1")
	g.Run("nft", "table ip proxy { chain pre { type nat hook prerouting priority dstnat; ip daddr 198.18.2.2 redirect; }; }")
	k := newSite(t, g.Namespace, Auto).keep("lan*")
	sendToVirtualMAC(g.Gateway)
	var proxy net.PacketConn
	var client net.Conn
	var err error
	g.Do(func() { proxy, err = net.ListenPacket("udp4", ":7000") })
	rig.Check(t, err)
	defer proxy.Close()
	g.Client.Namespace.Do(func() { client, err = net.Dial("udp4", "198.18.2.2:7000") })
	rig.Check(t, err)
	defer client.Close()
	rig.Check(t, proxy.SetDeadline(time.Now().Add(time.Minute)))

	payload := make([]byte, 972)
	for range 5 {
		_, err = client.Write(payload)
		rig.Check(t, err)
		_, from, err := proxy.ReadFrom(payload)
		rig.Check(t, err)
		_, err = proxy.WriteTo(nil, from)
		rig.Check(t, err)
	}
	charged := k.usage(0).UplinkOctets
	if charged != 4000 {
		t.Errorf("charged %d for the 4000 octets that followed the first answer", charged)
	}
}
