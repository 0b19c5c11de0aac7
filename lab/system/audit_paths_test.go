package system_test

import (
	"fmt"
	"net"
	"net/netip"
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

const (
	conntrackSource = "collectors: {conntrack: {}}"
	otherHostsMAC   = "00:00:5e:00:01:33"
)

func siteOn(t *testing.T, g *topology.Gateway) *auditSite {
	return &auditSite{postpaidSite{kernelSite: kernelSite{Site: daemon.NewSite(t, g.Namespace), gateway: g, t: t}}}
}

// expectBilledUDP stops the agent.
func (s *auditSite) expectBilledUDP(want topology.Count) {
	s.t.Helper()
	billed := s.stored().Where(func(r daemon.Record) bool { return r.Protocol == 17 }).Traffic()
	if billed != want {
		s.t.Errorf("billed %+v, want %+v", billed, want)
	}
}

func TestEverySourceIsExactUnderAShaper(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"kernel: {interfaces: [lan0]}", "capture: {interfaces: [lan0]}", "conntrack: {}"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			s := newAuditSite(t, topology.OffloadsOff)
			g := s.gateway
			g.TrackConnections()
			s.start("auto", clientOn("lan0"), "collectors: {"+source+"}")
			g.Shell(`
				ip link add ifb4lan0 up type ifb
				tc qdisc replace dev lan0 clsact
				tc filter add dev lan0 egress prio 10 %s
				tc filter add dev lan0 ingress prio 10 %[1]s`, "protocol ip u32 match u32 0 0 action mirred egress redirect dev ifb4lan0")
			g.Up(topology.IPv4).UDP(1, 972).Reply(200, 972)
			charged := s.show("alice")
			if charged.Octets() != 201_000 {
				t.Errorf("%d octets of 201000 are charged", charged.Octets())
			}
			s.expectBilledUDP(topology.Count{Octets: 201_000, Packets: 201})
			s.expectNoAuditAlarm()
		})
	}
}

func TestAuditFindsAMeteredShaper(t *testing.T) {
	t.Parallel()
	s := newAuditSite(t, topology.OffloadsOff)
	s.ip("link add ifb4lan0 up type ifb")
	s.start("auto", `collectors: {kernel: {interfaces: ["*lan0"]}}`)
	s.awaitFault("double_counting", "ifb4lan0", "leave it out of collectors.kernel.interfaces")
}

func TestCaptureOnABridge(t *testing.T) {
	t.Parallel()
	t.Run("what it switches is not billed", func(t *testing.T) {
		t.Parallel()
		g := topology.NewBridged(t, topology.Options{}, 1)
		s, neighbour := siteOn(t, g.Gateway), g.Neighbours[0]
		s.start("auto", "collectors: {capture: {interfaces: [br-lan]}}")
		for _, family := range topology.Families {
			topology.Path{From: g.Client.Namespace, To: neighbour.Namespace, Address: neighbour.Address(family)}.UDP(100, 972).Reply(5, 972)
		}
		g.Up(topology.IPv4).UDP(3, 972).Reply(2, 972)
		s.expectBilledUDP(topology.Count{Octets: 5000, Packets: 5})
		s.expectNoAuditAlarm()
	})
	t.Run("what it floods is billed once", func(t *testing.T) {
		t.Parallel()
		g := topology.NewBridged(t, topology.Options{}, 3)
		g.Shell("ip link set lan0 type bridge_slave learning off fdb_flush")
		s := siteOn(t, g.Gateway)
		s.start("auto", `collectors: {capture: {interfaces: ["lan?"]}}`)
		for _, family := range topology.Families {
			g.Down(family).UDP(50, 972).Send(2, 5000)
		}
		flooded := g.Link("lan3").Attrs().Statistics.TxPackets
		if flooded < 100 {
			t.Errorf("only %d frames were flooded", flooded)
		}
		s.expectBilledUDP(g.Total())
	})
}

func TestCaptureTellsAStandbyGatewayFromAMirrorPort(t *testing.T) {
	t.Parallel()
	s := newAuditSite(t, topology.OffloadsOff)
	g := s.gateway
	g.Client.Namespace.SetNeighbour("eth0", g.LAN.Address(topology.IPv4), otherHostsMAC)
	const source = "collectors: {capture: {interfaces: [lan0]}}"
	s.start("auto", source)
	g.Up(topology.IPv4).Burst(200, 972)
	s.awaitFault("frames_for_other_hosts", "ip link set dev lan0 promisc on")
	s.expectBilledUDP(topology.Count{Octets: 200_000, Packets: 200})

	s.start("auto", source, clientOn("lan0"))
	g.Up(topology.IPv4).Burst(200, 972)
	s.expectBilledUDP(topology.Count{Octets: 200_000, Packets: 200})

	// As the active one of a pair, it takes those frames in.
	s.ip("link add vrrp link lan0 address "+otherHostsMAC+" up type macvlan", "address add 198.18.1.254/32 dev vrrp")
	g.Sysctl("net.ipv4.conf.all.rp_filter", "0")
	g.Sysctl("net.ipv4.conf.vrrp.rp_filter", "0")
	s.start("auto", source)
	g.Up(topology.IPv4).UDP(10, 972)
	s.expectBilledUDP(topology.Count{Octets: 210_000, Packets: 210})
}

func TestAuditFindsConntrackBillingBridgedTraffic(t *testing.T) {
	t.Parallel()
	g := topology.NewBridged(t, topology.Options{}, 1)
	g.TrackConnections()
	g.Sysctl("net.bridge.bridge-nf-call-iptables", "0")
	g.Shell("ip link set br-lan type bridge nf_call_iptables 1")
	s, neighbour := siteOn(t, g.Gateway), g.Neighbours[0]
	s.start("auto", conntrackSource)
	switched := topology.Path{From: g.Client.Namespace, To: neighbour.Namespace, Address: neighbour.Address(topology.IPv4)}
	switched.UDP(3, 972)
	g.Run("sh", "-ec", s.awaitFault("bridged_traffic_billed", "br-lan"))
	s.awaitCalm()
	switched.UDP(100, 972)
	s.expectBilledUDP(topology.Count{Octets: 3000, Packets: 3})
}

func TestAuditFindsAFreeUplinkToAForwardedPort(t *testing.T) {
	t.Parallel()
	for name, answers := range map[string]bool{"with no answer": false, "with a late answer": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newAuditSite(t, topology.OffloadsOff)
			g := s.gateway
			g.Run("nft", "table ip forwards { chain pre { type nat hook prerouting priority dstnat; udp dport 8080 dnat to 198.18.2.2:9000; }; }")
			s.start("auto", clientOn("lan0"))
			var client, server *net.UDPConn
			var err error
			g.Server.Namespace.Do(func() { server, err = net.ListenUDP("udp", &net.UDPAddr{Port: 9000}) })
			rig.Check(t, err)
			defer server.Close()
			forwarded := netip.AddrPortFrom(g.LAN.Address(topology.IPv4), 8080)
			g.Client.Namespace.Do(func() { client, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(forwarded)) })
			rig.Check(t, err)
			defer client.Close()
			send := func(count int) (sender net.Addr) {
				for range count {
					_, err := client.Write(make([]byte, 972))
					rig.Check(t, err)
					_, sender, err = server.ReadFrom(make([]byte, 972))
					rig.Check(t, err)
				}
				return sender
			}

			sender := send(20)
			if answers {
				_, err = server.WriteTo(nil, sender)
				rig.Check(t, err)
			}
			s.awaitFault("forwarded_port", forwarded.String())
			before := s.show("alice")
			send(50)
			after := s.show("alice")
			got := after.Octets() - before.Octets()
			if got != 50_000 {
				t.Errorf("%d octets of 50000 are charged once the port is known", got)
			}
		})
	}
}

// A policy needs no ESP in the kernel, and nor does conntrack's entry for its outer packets.
func TestAuditFindsAnIPsecPolicyWithNoInterface(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ section, says string }{
		"subscribers": {clientOn("lan0"), "encrypted before lan0 can charge it"},
		"capture":     {"collectors: {capture: {interfaces: [lan0]}}", "lan0 shows its uplink twice"},
		"conntrack":   {conntrackSource, "notrack"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newAuditSite(t, topology.OffloadsOff)
			g := s.gateway
			g.TrackConnections()
			policy := func(near *topology.Port, far *topology.Port, extra string) string {
				return fmt.Sprintf("xfrm policy add dst 198.18.9.%d dir out %s tmpl src %s dst %s proto esp mode tunnel",
					near.Index, extra, near.Address(topology.IPv4), far.Address(topology.IPv4))
			}
			s.ip(policy(g.WAN, g.Server, ""), policy(g.LAN, g.Client, "if_id 9"))
			s.start("auto", c.section)
			s.expectNoAuditAlarm()

			s.ip("xfrm policy flush", policy(g.LAN, g.Client, ""))
			g.Client.Namespace.Do(func() {
				conn, err := net.Dial("udp", "198.18.1.1:4500")
				rig.Check(t, err)
				defer conn.Close()
				_, err = conn.Write([]byte{0xff}) // a keepalive (RFC 3948 section 2.3)
				rig.Check(t, err)
			})
			s.awaitFault("ipsec_tunnel", "198.18.1.2", c.says)
			s.ip("xfrm policy flush")
			s.awaitCalm()
		})
	}
}
