package system_test

import (
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// addMacvlan puts mv0 on lan0 with an address.
func (s *auditSite) addMacvlan(address string) {
	s.t.Helper()
	s.ip("link add mv0 link lan0 type macvlan mode bridge", "address add "+address+" dev mv0", "link set mv0 up")
}

// metering is the ways to meter or charge one link.
func metering(name string) map[string]struct{ attach, section string } {
	return map[string]struct{ attach, section string }{
		"subscribers by TCX": {"tcx", clientOn(name)},
		"kernel by clsact":   {"clsact", "collectors: {kernel: {interfaces: [" + name + "]}}"},
		"capture":            {"auto", "collectors: {capture: {interfaces: [" + name + "]}}"},
	}
}

func TestAuditFindsAnUplinkOnAMacvlansParent(t *testing.T) {
	t.Parallel()
	for name, c := range metering("mv0") {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newAuditSite(t, topology.OffloadsOff)
			g := s.gateway
			g.Sysctl("net.ipv4.conf.all.rp_filter", "0")
			g.Sysctl("net.ipv4.conf.lan0.rp_filter", "0")
			s.ip("address flush dev lan0")
			s.addMacvlan("198.18.1.1/24")
			s.start(c.attach, c.section)
			from := time.Now().UnixMilli()
			g.Up(topology.IPv4).UDP(300, 972) // the client knows the gateway by the parent's MAC address
			until := time.Now().UnixMilli()
			mend := s.awaitFault("stacked_link_bypass", "lan0 answers ARP", "name lan0 in")

			g.Run("sh", "-ec", mend)
			s.awaitCalm()
			g.Client.Namespace.Run("ip", "neighbour", "del", "198.18.1.1", "dev", "eth0")
			g.Up(topology.IPv4).UDP(3, 972)
			if c.attach == "tcx" {
				charged := s.show("alice")
				if charged.Octets() != 3000 {
					t.Errorf("after %s, %d octets of 3000 are charged", mend, charged.Octets())
				}
			}
			expectGapOver(t, s.stored(), from, until)
		})
	}
}

func TestAuditFindsTheDownlinkBesideAVRRPLink(t *testing.T) {
	t.Parallel()
	for name, c := range metering("mv0") {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newAuditSite(t, topology.OffloadsOff)
			s.gateway.Sysctl("net.ipv4.conf.all.arp_ignore", "1") // as keepalived sets it
			s.start(c.attach, c.section)
			s.addMacvlan("198.18.1.254/32")
			from := time.Now().UnixMilli()
			s.gateway.Down(topology.IPv4).UDP(100, 972)
			until := time.Now().UnixMilli()
			s.awaitFault("stacked_link_bypass", "the downlink to 198.18.1.0/24 leaves by lan0", "name lan0 in")
			expectGapOver(t, s.stored(), from, until)
		})
	}
}

// The cure that the alarms give is exact.
func TestAMacvlansParentSeesBothDirections(t *testing.T) {
	t.Parallel()
	s := newAuditSite(t, topology.OffloadsOff)
	g := s.gateway
	s.addMacvlan("198.18.1.254/32")
	client := g.Client.Namespace
	client.Run("ip", "neighbour", "add", "198.18.1.254", "dev", "eth0", "lladdr", g.Link("mv0").Attrs().HardwareAddr.String())
	client.Run("ip", "route", "replace", "default", "via", "198.18.1.254")
	g.Sysctl("net.ipv4.conf.all.rp_filter", "0")
	g.Sysctl("net.ipv4.conf.mv0.rp_filter", "0")
	s.start("auto", clientOn("lan0"))
	g.Up(topology.IPv4).UDP(3, 972).Reply(2, 972)
	charged := s.show("alice")
	if charged.Octets() != 5000 {
		t.Errorf("charged %d of 5000", charged.Octets())
	}
	s.expectNoAuditAlarm()
}

func TestAuditFindsALinkThatLiesOnAnother(t *testing.T) {
	t.Parallel()
	for name, c := range metering(`lan0, "mv*"`) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newAuditSite(t, topology.OffloadsOff)
			s.start(c.attach, c.section)
			s.addMacvlan("198.18.7.1/24")
			s.awaitFault("double_counting", "macvlan mv0 on lan0")
			s.ip("link del mv0")
			s.awaitCalm()
		})
	}
}

// bridgeLAN gives the addresses of lan0 to a bridge, which has no port yet.
func (s *auditSite) bridgeLAN() {
	s.t.Helper()
	s.ip("address flush dev lan0", "link add br0 address "+s.gateway.LAN.MAC.String()+" type bridge mcast_snooping 0",
		"address add 198.18.1.1/24 dev br0", "address add 2001:db8:1::1/64 dev br0 nodad", "link set br0 up")
}

func (s *auditSite) addPort(name string) {
	s.t.Helper()
	s.ip("link set "+name+" master br0", "link set "+name+" up")
	s.awaitCarrier(name)
	s.awaitCarrier("br0")
}

// awaitCarrier waits for the client's end too. Until the kernel has noticed the carrier, a link drops what it is to send.
func (s *auditSite) awaitCarrier(name string) {
	s.t.Helper()
	rig.Eventually(s.t, name+" has a carrier", func() bool {
		return s.gateway.Link(name).Attrs().OperState == netlink.OperUp && s.gateway.Client.Namespace.Link("eth0").Attrs().OperState == netlink.OperUp
	})
}

func (s *auditSite) renameLAN(from, to string) {
	s.t.Helper()
	s.ip("link set "+from+" down", "link set "+from+" name "+to)
}
