package datapath

import (
	"log/slog"
	"os"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/lab/vm"
	"tallygate/platform/firewall"
)

// Linux 6.1 has another verifier and no TCX, and Debian's build has devices that a build machine may lack.
func TestOnLinux61(t *testing.T) {
	if !vm.Inside() {
		vm.Rerun(t, vm.Options{
			Run:  ".",
			Skip: "^TestBuild|^TestPath", // the first needs the compiler, and the others are for the next test
			Modules: []string{
				"veth", "tun", "bridge", "br_netfilter", "nft_masq", "vxlan", "8021q", "pppoe", "ip_gre", "crc32c_generic", "nf_tables",
				"sch_ingress", "cls_bpf", "cls_u32", "nft_chain_nat", "nft_redir", "nft_ct", "nft_reject_inet", "nf_conntrack_netlink",
			},
		})
		return
	}
	t.Run("VLAN", testVLAN)
	t.Run("PPPoE", testPPPoE)
	t.Run("GRE", testGRE)
}

// Of the ways that a packet can take through a gateway, these depend most on the kernel. They have a machine of their own.
func TestPathsOnLinux61(t *testing.T) {
	if !vm.Inside() {
		vm.Rerun(t, vm.Options{
			Run: "^TestPath(sOnLinux61|Through|ToAProxyUnder|ToAStandby|OfAFlooded)",
			Modules: []string{
				"veth", "bridge", "br_netfilter", "macvlan", "ifb", "crc32c_generic",
				"sch_ingress", "sch_tbf", "sch_htb", "cls_bpf", "cls_u32", "act_mirred",
				"nft_chain_nat", "nft_nat", "nft_redir", "nft_ct", "nft_objref", "nft_reject_inet", "nf_conntrack_netlink",
				"ipip", "sit", "ip6_gre", "ip_vti", "xfrm_user", "xfrm_interface", "esp4", "esp6", "authenc",
			},
			Programs: []string{"ip", "tc", "nft", "nsenter"},
		})
		return
	}
	t.Run("tunnel links", testTunnelLinks)
	t.Run("IPsec policies", testIPsecPolicies)
}

func pair(t *testing.T) (near, far *topology.Port, s *site) {
	near, far = topology.Connect(1, topology.NewNamespace(t), "eth0", topology.NewNamespace(t), "eth0")
	return near, far, newSite(t, near.Namespace, Auto)
}

// expectEach meters one link together with the one that carries it, and checks them apart.
func (a *agent) expectEach(want topology.Count, vlans map[string][2]uint16) {
	a.t.Helper()
	flows := a.take()
	totals := make(map[string]topology.Count)
	for _, flow := range flows {
		totals[flow.InterfaceName] = totals[flow.InterfaceName].Plus(topology.Count{Octets: flow.Octets, Packets: flow.Packets})
		if vlans[flow.InterfaceName] != [2]uint16{flow.VLAN, flow.InnerVLAN} {
			a.t.Errorf("wrong VLANs in %+v", flow)
		}
	}
	for name := range vlans {
		if totals[name] != want {
			a.t.Errorf("counted %+v on %s, want %+v", totals[name], name, want)
		}
	}
}

// expectCreditOver makes the site a gateway for a client at the far end of a link, and enforces
// on each of the interfaces in turn: the link itself, or the one that carries it.
func expectCreditOver(t *testing.T, s *site, client *topology.Namespace, link string, interfaces ...string) {
	s.Forward()
	wan, server := topology.Connect(2, s.Namespace, "wan0", topology.NewNamespace(t), "eth0")
	server.Namespace.Route(wan)
	rig.Check(t, client.Netlink.RouteAdd(&netlink.Route{Gw: overlay(1).AsSlice(), LinkIndex: client.Link(link).Attrs().Index}))
	path := topology.Path{From: client, To: server.Namespace, Address: server.Address(topology.IPv4)}
	port := serveText(t, s.Namespace, 0, "pay")
	s.Do(func() {
		_, err := firewall.Open(firewall.Options{ResponderPort: port, Mark: DefaultMark, RedirectAtOnce: true, Log: slog.Default()})
		rig.Check(t, err)
	})
	for _, name := range interfaces {
		k := s.enforce(CreditSettings{Unknown: DropUnknown}, name)
		bucket := total(1000)
		bucket.Action = Redirect
		k.admit(one(bucket))
		rig.Check(t, k.credit.Bind(alice, host32(overlay(2))))
		path.UDP(3, 172).Reply(2, 172)
		browse(t, path).expect(t, "pay")
		if used := k.usage(0); used.UplinkOctets != 600 || used.DownlinkOctets != 400 {
			t.Errorf("charged %+v on %s", used.Counts, name)
		}
		k.stop()
		rig.Check(t, s.detach())
	}
}

func testVLAN(t *testing.T) {
	near, far, s := pair(t)
	for _, p := range []*topology.Port{near, far} {
		outer := &netlink.Vlan{VlanId: 100, VlanProtocol: netlink.VLAN_PROTOCOL_8021AD}
		outer.Name, outer.ParentIndex, outer.Flags = "outer0", p.Index, unix.IFF_UP
		rig.Check(t, p.Namespace.Netlink.LinkAdd(outer))
	}
	path, crossed := join(t, near.Namespace, far.Namespace, func(host byte) netlink.Link {
		parent := []*topology.Port{near, far}[host-1].Namespace.Link("outer0")
		return &netlink.Vlan{LinkAttrs: netlink.LinkAttrs{ParentIndex: parent.Attrs().Index}, VlanId: 7}
	})
	a := s.start("eth0", "outer0", "over0")
	path.UDP(5, 3000).Reply(2, 1)
	a.expectEach(crossed(), map[string][2]uint16{"eth0": {100, 7}, "outer0": {7}, "over0": {}})
	a.stop()
	expectCreditOver(t, s, far.Namespace, "over0", "over0", "eth0")
}

func testGRE(t *testing.T) {
	near, far, s := pair(t)
	path, crossed := join(t, near.Namespace, far.Namespace, func(host byte) netlink.Link {
		ends := []*topology.Port{near, far}
		return &netlink.Gretun{
			Local: ends[host-1].Address(topology.IPv4).AsSlice(), Remote: ends[2-host].Address(topology.IPv4).AsSlice(),
		}
	})
	a := s.start("over0")
	path.UDP(5, 300).Reply(2, 1)
	a.expect(crossed)
	a.stop()
	expectCreditOver(t, s, far.Namespace, "over0", "over0")
}

func testPPPoE(t *testing.T) {
	near, far, s := pair(t)
	a := s.start("eth0", "ppp*")
	dialPPPoE(t, near, far)
	dialPPPoE(t, far, near)
	up, down := raise(t, far.Namespace, "ppp0", 2).CountReceived(), raise(t, near.Namespace, "ppp0", 1).CountReceived()
	a.awaitAttached(2)
	topology.Path{From: near.Namespace, To: far.Namespace, Address: overlay(2)}.UDP(5, 300).Reply(2, 1)
	a.expectEach(up.Read().Plus(down.Read()), map[string][2]uint16{"eth0": {}, "ppp0": {}})
	a.stop()
	expectCreditOver(t, s, far.Namespace, "ppp0", "ppp0", "eth0")
}

// dialPPPoE makes ppp0 as pppd would, on a session that needs no discovery.
func dialPPPoE(t *testing.T, local, peer *topology.Port) {
	const session = 1
	device := func() int {
		file, err := os.OpenFile("/dev/ppp", os.O_RDWR, 0)
		rig.Check(t, err)
		t.Cleanup(func() { _ = file.Close() })
		return int(file.Fd())
	}
	local.Namespace.Do(func() {
		socket, err := unix.Socket(unix.AF_PPPOX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		rig.Check(t, err)
		t.Cleanup(func() { _ = unix.Close(socket) })
		rig.Check(t, unix.Connect(socket, &unix.SockaddrPPPoE{SID: session, Remote: peer.MAC, Dev: local.Name}))
		number, err := unix.IoctlGetUint32(socket, unix.PPPIOCGCHAN)
		rig.Check(t, err)
		channel, unit := device(), device()
		rig.Check(t, unix.IoctlSetPointerInt(channel, unix.PPPIOCATTCHAN, int(number)))
		rig.Check(t, unix.IoctlSetPointerInt(unit, unix.PPPIOCNEWUNIT, 0))
		rig.Check(t, unix.IoctlSetPointerInt(channel, unix.PPPIOCCONNECT, 0))
	})
}
