package datapath

import (
	"fmt"
	"net"
	"testing"
	"time"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/intake"
	"tallygate/platform/links"
)

// virtualMAC is that of a VRRP router (RFC 9568 section 7.3).
const virtualMAC = "00:00:5e:00:01:33"

// sendToVirtualMAC makes the client send its uplink there.
func sendToVirtualMAC(g *topology.Gateway) {
	for _, family := range topology.Families {
		g.Client.Namespace.SetNeighbour("eth0", g.LAN.Address(family), virtualMAC)
	}
}

// addVirtualRouter makes a macvlan, as keepalived does.
func addVirtualRouter(g *topology.Gateway, parent string) {
	g.Shell(`
		ip link add vrrp link %s address %s type macvlan mode bridge
		ip link set vrrp addrgenmode none
		ip address add 198.18.1.254/32 dev vrrp
		ip link set vrrp up`, parent, virtualMAC)
	g.Sysctl("net.ipv4.conf.all.rp_filter", "0")
	g.Sysctl("net.ipv4.conf.vrrp.rp_filter", "0")
}

func (a *agent) awaitStation(s *site, link string, present bool) {
	a.t.Helper()
	mac, err := net.ParseMAC(virtualMAC)
	rig.Check(a.t, err)
	key := stationKey{Index: uint64(s.Link(link).Attrs().Index), MAC: links.MAC(mac)}
	rig.Eventually(a.t, "the programs know the stations of "+link, func() bool {
		return (a.facts.stations.Lookup(&key, new(uint32)) == nil) == present
	})
}

// burstIgnored sends packets towards the server, and waits until the programs have ignored them all.
func (a *agent) burstIgnored(g *topology.Gateway, count int) {
	a.t.Helper()
	ignored := func() uint64 {
		seen, err := a.Seen(g.LAN.Index)
		rig.Check(a.t, err)
		return seen.Ignored
	}
	want := ignored() + 2*uint64(count)
	for _, family := range topology.Families {
		g.Up(family).Burst(count, 972)
	}
	rig.Eventually(a.t, "the frames are ignored", func() bool { return ignored() == want })
}

func TestPathToAStandbyGatewayIsNotCharged(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g, s := newGateway(t, method, topology.OffloadsOff)
		k := s.keep("lan0")
		g.Up(topology.IPv4).UDP(1, 100)
		sendToVirtualMAC(g)
		k.burstIgnored(g, 100)
		k.expectDelivered(g.Total)

		// It takes over, and is charged for. Then it stands by again.
		addVirtualRouter(g, "lan0")
		k.awaitStation(s, "lan0", true)
		g.Up(topology.IPv4).UDP(10, 972).Reply(2, 10)
		k.expectDelivered(g.Total)
		g.Shell("ip link set vrrp down")
		k.awaitStation(s, "lan0", false)
		k.burstIgnored(g, 10)
		k.expectDelivered(g.Total)

		// A macvlan in this mode takes in every frame.
		g.Shell("ip link del vrrp\nip link add whole link lan0 up type macvlan mode passthru")
		k.awaitFacts(s, "lan0", func(entry factsEntry) bool { return entry.Traits&traitTakesAll != 0 })
		g.Up(topology.IPv6).UDP(10, 972)
		k.expectDelivered(g.Total)
	})
}

func TestPathAfterATakeoverWithNoAgentIsNotFree(t *testing.T) {
	t.Parallel()
	g, s := newGateway(t, Auto, topology.OffloadsOff)
	k := s.enforce(CreditSettings{Unknown: DropUnknown}, "lan0") // it follows no links, as when it is dead
	k.admit(one(unlimited))
	addVirtualRouter(g, "lan0")
	sendToVirtualMAC(g)
	flow := g.Up(topology.IPv4).DialUDP()
	stop := flow.Flood(topology.Load{Size: 100, Pause: time.Millisecond})
	rig.Eventually(t, "the frames arrive", func() bool { return g.Link("vrrp").Attrs().Statistics.RxPackets > 20 })
	stop()
	if g.Uplink().Packets > 0 {
		t.Errorf("%+v were forwarded, and %+v charged", g.Uplink(), k.usage(0).Counts)
	}

	// The router's first frame, here a request by ARP, makes it known.
	g.Shell("ip route add 198.18.1.99 dev vrrp")
	g.Do(func() {
		conn, err := net.Dial("udp", "198.18.1.99:9")
		rig.Check(t, err)
		defer conn.Close()
		_, err = conn.Write(nil)
		rig.Check(t, err)
	})
	g.Up(topology.IPv4).UDP(10, 972)
	rig.Eventually(t, "what is forwarded is charged", func() bool { return k.usage(0).UplinkOctets == g.Uplink().Octets })
}

func TestPathToAMirrorPortIsMetered(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g, s := newGateway(t, method, topology.OffloadsOff)
		a := s.start("lan0")
		sendToVirtualMAC(g)
		var sent topology.Count
		rig.Eventually(t, "the link is doubted", func() bool {
			g.Up(topology.IPv4).Burst(100, 972)
			sent = sent.Plus(topology.Count{Octets: 100_000, Packets: 100})
			return a.alarms.Raised(intake.AlarmMaybeMirror)
		})
		a.expect(exactly(sent.Octets, sent.Packets))

		g.Shell("ip address flush dev lan0")
		a.awaitFacts(s, "lan0", func(entry factsEntry) bool { return entry.Traits&traitUnrouted != 0 })
		g.Up(topology.IPv4).Burst(100, 972)
		a.expect(exactly(sent.Octets+100_000, sent.Packets+100))
	})
}

func TestPathAcrossAPromiscuousBridgeIsNotCharged(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g := topology.NewBridged(t, topology.Options{}, 1)
		s := newSite(t, g.Namespace, method)
		k := s.keep("br-lan")
		neighbour := g.Neighbours[0]
		rig.Check(t, k.credit.Bind(alice, host32(neighbour.Address(topology.IPv4))))
		var routed topology.Count
		crossBoth := func() {
			t.Helper()
			for _, family := range topology.Families {
				exchange(topology.Path{From: g.Client.Namespace, To: neighbour.Namespace, Address: neighbour.Address(family)})
			}
			g.Up(topology.IPv4).UDP(3, 972).Reply(1, 972)
			routed = routed.Plus(topology.Count{Octets: 4000, Packets: 4})
			k.expectDelivered(exactly(routed.Octets, routed.Packets))
		}

		g.Shell("ip link set br-lan promisc on")
		crossBoth()
		g.Shell("ip link set br-lan promisc off")
		addVirtualRouter(g.Gateway, "br-lan")
		k.awaitStation(s, "br-lan", true)
		sendToVirtualMAC(g.Gateway)
		crossBoth()
	})
}

func TestPathOfAFloodedPacketIsChargedOnce(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g := topology.NewBridged(t, topology.Options{Offloads: topology.OffloadsSegmented}, 3)
		g.TrackConnections()
		k := newSite(t, g.Namespace, method).keep("lan*")
		forget := func(learning string) {
			g.Shell("ip link set lan0 type bridge_slave learning %s\nip link set lan0 type bridge_slave fdb_flush", learning)
		}
		sentToOthers := func() (frames uint64) {
			for port := range g.Neighbours {
				frames += g.Link(fmt.Sprint("lan", port+1)).Attrs().Statistics.TxPackets
			}
			return frames
		}

		// In IPv6 the datagrams of a flow are equal to the last bit, and each is charged.
		forget("off")
		for _, family := range topology.Families {
			g.Down(family).UDP(20, 972).Send(2, 5000)
		}
		g.Down(topology.IPv4).TCP(300_000)
		k.expectDelivered(g.Total)
		if sentToOthers() < 3*g.Downlink().Packets {
			t.Errorf("the other ports sent only %d frames", sentToOthers())
		}
		forget("on")
		flow := g.Down(topology.IPv6).UDP(5, 972)
		flow.Reply(1, 10)
		flow.Send(5, 972)
		k.expectDelivered(g.Total)

		// What the first port refuses, no other sends.
		forget("off")
		before, refused := sentToOthers(), k.counters().NoCredit
		k.update(one(total(k.usage(0).Octets() + 10_500)))
		g.Down(topology.IPv4).Burst(30, 972)
		rig.Eventually(t, "the rest is refused", func() bool { return k.counters().NoCredit == refused+20 })
		k.expectDelivered(g.Total)
		copies := sentToOthers() - before
		if copies != 3*10 {
			t.Errorf("the other ports sent %d copies of 10 packets", copies)
		}
	})
}
