package datapath

import (
	"net/netip"
	"strings"
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// tunnelEnd is the client or the gateway, as one end of a tunnel between them.
type tunnelEnd struct {
	*topology.Namespace
	local, remote netip.Addr
	host          byte
}

func tunnelEnds(g *topology.Gateway, family topology.Family) []tunnelEnd {
	lan, client := g.LAN.Address(family), g.Client.Address(family)
	return []tunnelEnd{{g.Namespace, lan, client, 1}, {g.Client.Namespace, client, lan, 2}}
}

// secure gives an end its ESP states, with the null cipher, and the policies for traffic of these selectors.
func (e tunnelEnd) secure(out, in, extra string) {
	const state = "proto esp spi 7 mode tunnel flag af-unspec enc ecb(cipher_null) 0x auth hmac(sha256) 0x0123456789abcdef"
	for _, pair := range [][2]netip.Addr{{e.local, e.remote}, {e.remote, e.local}} {
		words := strings.Fields("xfrm state add src " + pair[0].String() + " dst " + pair[1].String() + " " + state)
		for i, word := range words {
			if word == "0x" {
				words[i] = "" // the cipher has no key
			}
		}
		if strings.HasPrefix(extra, "if_id") {
			words = append(words, strings.Fields(extra)...)
		}
		e.Run("ip", words...)
	}
	e.Shell(`
		ip xfrm policy add %[1]s dir out %[3]s tmpl src %[4]s dst %[5]s proto esp mode tunnel
		ip xfrm policy add %[2]s dir in %[3]s tmpl src %[5]s dst %[4]s proto esp mode tunnel
		ip xfrm policy add %[2]s dir fwd %[3]s tmpl src %[5]s dst %[4]s proto esp mode tunnel`, out, in, extra, e.local, e.remote)
}

// Each kind of link leaves something else in front of the IP header of what it receives.
func testTunnelLinks(t *testing.T) {
	const anything = "src 0.0.0.0/0 dst 0.0.0.0/0"
	g, s := newGateway(t, Auto, topology.OffloadsOff)
	g.Server.Namespace.Shell("ip route replace 198.18.9.0/24 via %s", g.WAN.Address(topology.IPv4))
	k := s.keep("over0")
	path := topology.Path{From: g.Client.Namespace, To: g.Server.Namespace, Address: target4}
	for _, c := range []struct {
		kind     string
		outer    topology.Family
		policies string
	}{
		{"xfrm", topology.IPv4, "if_id 9"},
		{"xfrm", topology.IPv6, "if_id 9"},
		{"vti key 9", topology.IPv4, "mark 9"},
		{"ipip", topology.IPv4, ""},
		{"sit mode any", topology.IPv4, ""},
		{"ip6tnl mode any", topology.IPv6, ""},
		{"ip6gre key 9", topology.IPv6, ""},
	} {
		t.Log(c.kind, "over", c.outer)
		ends := tunnelEnds(g, c.outer)
		for _, end := range ends {
			if c.kind == "xfrm" {
				end.Shell("ip link add over0 type xfrm dev lo if_id 9")
			} else {
				end.Shell("ip link add over0 type %s local %s remote %s", c.kind, end.local, end.remote)
			}
			if c.policies != "" {
				end.secure(anything, anything, c.policies)
			}
			end.Sysctl("net.ipv6.conf.over0.disable_ipv6", "1")
			raise(t, end.Namespace, "over0", end.host)
		}
		g.Client.Namespace.Shell("ip route add %s dev over0", target4)
		k.awaitAttached(1)
		k.admit(one(total(1_000_000)))
		rig.Check(t, k.credit.Bind(alice, host32(overlay(2))))
		k.taken = topology.Count{}
		path.UDP(5, 972).Reply(2, 472)
		k.expectDelivered(exactly(6000, 7))

		for _, end := range ends {
			end.Shell("ip link del over0\nip xfrm policy flush\nip xfrm state flush")
		}
		k.awaitAttached(0)
	}
}

func testIPsecPolicies(t *testing.T) {
	g, s := newGateway(t, Auto, topology.OffloadsOff)
	const up, down = "src 198.18.1.2 dst 198.18.2.2", "src 198.18.2.2 dst 198.18.1.2"
	ends := tunnelEnds(g, topology.IPv4)
	ends[0].secure(down, up, "")
	ends[1].secure(up, down, "")
	k := s.keep("lan0")
	before := g.Link("lan0").Attrs().Statistics
	g.Up(topology.IPv4).UDP(5, 972).Reply(2, 472)

	const ethernetHeader = 14
	after := g.Link("lan0").Attrs().Statistics
	k.expect(exactly(after.RxBytes+after.TxBytes-before.RxBytes-before.TxBytes-7*ethernetHeader, 7))
	used := k.usage(0)
	if used.UplinkOctets != 5000 {
		t.Errorf("charged %+v", used.Counts)
	}
}
