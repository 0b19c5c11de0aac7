package topology

import (
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
	"tallygate/platform/host"
)

// Family is a version of IP.
type Family int

// The families.
const (
	IPv4 Family = 4
	IPv6 Family = 6
)

// Families lists both, for tests to range over.
var Families = []Family{IPv4, IPv6}

func (f Family) String() string {
	if f == IPv4 {
		return "IPv4"
	}
	return "IPv6"
}

// Port is one end of a veth pair.
type Port struct {
	Namespace *Namespace
	Name      string
	Index     int
	MAC       net.HardwareAddr

	subnet, host byte
}

// Address is 198.18.SUBNET.HOST or 2001:db8:SUBNET::HOST.
func (p *Port) Address(family Family) netip.Addr {
	if family == IPv4 {
		return netip.AddrFrom4([4]byte{198, 18, p.subnet, p.host})
	}
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0, p.subnet, 15: p.host})
}

func (p *Port) prefix(family Family) netip.Prefix {
	if family == IPv4 {
		return netip.PrefixFrom(p.Address(family), 24)
	}
	return netip.PrefixFrom(p.Address(family), 64)
}

// Connect joins two namespaces with a veth pair that is ready for traffic, with offloads off and
// static neighbours. The first end is host 1 of the numbered subnet, and the second host 2.
func Connect(subnet byte, a *Namespace, aName string, b *Namespace, bName string) (*Port, *Port) {
	a.t.Helper()
	ends := [2]*Port{
		{Namespace: a, Name: aName, MAC: net.HardwareAddr{2, 0, 0, 0, subnet, 1}, subnet: subnet, host: 1},
		{Namespace: b, Name: bName, MAC: net.HardwareAddr{2, 0, 0, 0, subnet, 2}, subnet: subnet, host: 2},
	}
	veth := &netlink.Veth{
		LinkAttrs: netlink.NewLinkAttrs(),
		PeerName:  bName, PeerHardwareAddr: ends[1].MAC, PeerNamespace: netlink.NsFd(b.handle), PeerTxQLen: -1,
	}
	veth.Name, veth.HardwareAddr = aName, ends[0].MAC
	check(a.t, "add veth "+aName, a.Netlink.LinkAdd(veth))
	for _, p := range ends {
		p.Namespace.silenceMLD()
		p.Index = p.link().Attrs().Index
		p.SetSegmentation(false)
		check(a.t, "bring up "+p.Name, p.Namespace.Netlink.LinkSetUp(p.link()))
	}
	ends[0].configure(ends[1])
	ends[1].configure(ends[0])
	return ends[0], ends[1]
}

// configure waits for what the kernel finishes in the background: until then it drops packets.
func (p *Port) configure(peer *Port) {
	n := p.Namespace
	n.t.Helper()
	rig.Eventually(n.t, p.Name+" has a carrier", func() bool { return p.link().Attrs().OperState == netlink.OperUp })
	for _, family := range Families {
		address := &netlink.Addr{IPNet: ipNet(p.prefix(family)), Flags: unix.IFA_F_NODAD}
		check(n.t, "add an address", n.Netlink.AddrAdd(p.link(), address))
		check(n.t, "add a neighbour", n.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: p.Index, State: netlink.NUD_PERMANENT, IP: peer.Address(family).AsSlice(), HardwareAddr: peer.MAC,
		}))
		rig.Eventually(n.t, p.Name+" has its address", func() bool {
			routes, err := n.Netlink.RouteGet(address.IP)
			return err == nil && len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
		})
	}
}

// Link returns the link of this name.
func (n *Namespace) Link(name string) netlink.Link {
	n.t.Helper()
	link, err := n.Netlink.LinkByName(name)
	check(n.t, "find link "+name, err)
	return link
}

func (p *Port) link() netlink.Link { return p.Namespace.Link(p.Name) }

// Route sends traffic for the subnets of some ports to a neighbour. With no ports it is the default route.
func (n *Namespace) Route(via *Port, to ...*Port) {
	n.t.Helper()
	for _, family := range Families {
		gateway := via.Address(family).AsSlice()
		if len(to) == 0 {
			check(n.t, "add the default route", n.Netlink.RouteReplace(&netlink.Route{Gw: gateway}))
		}
		for _, p := range to {
			check(n.t, "add a route", n.Netlink.RouteReplace(&netlink.Route{Gw: gateway, Dst: ipNet(p.prefix(family).Masked())}))
		}
	}
}

// Forward makes the namespace a router.
func (n *Namespace) Forward() {
	n.t.Helper()
	n.Sysctl("net.ipv4.ip_forward", "1")
	n.Sysctl("net.ipv6.conf.all.forwarding", "1")
}

func ipNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}

// SetSegmentation says whether the port hands offloaded buffers whole to the other end.
// If not, it cuts them into wire packets, after its own tc hook has seen them.
func (p *Port) SetSegmentation(offloaded bool) {
	p.Namespace.t.Helper()
	p.setFeature(unix.ETHTOOL_STSO, offloaded)
	p.setFeature(unix.ETHTOOL_SGSO, offloaded)
	segments := 1 // covers UDP, which has no such switch
	if offloaded {
		segments = 65535
	}
	check(p.Namespace.t, "limit segments", p.Namespace.Netlink.LinkSetGSOMaxSegs(p.link(), segments))
}

// SetGRO says whether the port merges the wire packets that it receives.
func (p *Port) SetGRO(on bool) {
	p.Namespace.t.Helper()
	p.setFeature(unix.ETHTOOL_SGRO, on)
}

func (p *Port) setFeature(command uint32, on bool) {
	n := p.Namespace
	n.t.Helper()
	var value uint32
	if on {
		value = 1
	}
	n.Do(func() {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		check(n.t, "open a socket", err)
		defer unix.Close(fd) //nolint:errcheck // nothing was written
		_, err = host.Ethtool(fd, p.Name, command, value)
		check(n.t, "set an offload on "+p.Name, err)
	})
}
