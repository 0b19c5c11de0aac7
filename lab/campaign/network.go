package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// hostRules count each subscriber's traffic, and then discard it without an ICMP error.
const hostRules = `table inet campaign {
	%s
	chain count {
		type filter hook prerouting priority raw;
		%s
	}
	chain discard { type filter hook input priority filter; meta l4proto udp drop; }
}`

const partitionRules = `table ip campaign {
	set cut { type ipv4_addr; }
	chain in { type filter hook input priority filter; iifname eth0 ip daddr @cut drop; }
	chain out { type filter hook output priority filter; oifname eth0 ip saddr @cut drop; }
}`

func (w *world) addAddress(port *topology.Port, address netip.Addr) {
	n := port.Namespace
	w.must(n.Netlink.AddrAdd(n.Link(port.Name), &netlink.Addr{IPNet: netlink.NewIPNet(address.AsSlice())}))
}

// placeSubscribers gives the client host every subscriber's addresses, and both hosts their counters.
func (w *world) placeSubscribers() {
	g := w.gateway
	for host, end := range map[*topology.Port]string{g.Server: "saddr", g.Client: "daddr"} {
		var counters, rules strings.Builder
		for _, s := range subscribers {
			fmt.Fprintf(&counters, "counter %s {}\n", s.id)
			fmt.Fprintf(&rules, "ip %s { %s, %s } counter name %s\n", end, s.address(topology.IPv4), s.guestPrefix(topology.IPv4), s.id)
			fmt.Fprintf(&rules, "ip6 %s { %s, %s } counter name %s\n", end, s.address(topology.IPv6), s.guestPrefix(topology.IPv6), s.id)
		}
		host.Namespace.Run("nft", "-f", w.site.Write("host.nft", fmt.Appendf(nil, hostRules, &counters, &rules)))
	}
	for _, s := range subscribers {
		for _, family := range topology.Families {
			w.addAddress(g.Client, s.address(family))
		}
	}
	g.Sysctl("net.ipv6.conf.lan0.keep_addr_on_down", "1")
	w.reachSubscribers()
}

// reachSubscribers keeps neighbour discovery, which would be metered, off the subscribers' link,
// and routes their guests' addresses over it.
func (w *world) reachSubscribers() {
	g := w.gateway
	for _, s := range subscribers {
		for _, family := range topology.Families {
			w.must(g.Netlink.NeighSet(&netlink.Neigh{
				LinkIndex: g.LAN.Index, State: netlink.NUD_PERMANENT, IP: s.address(family).AsSlice(), HardwareAddr: g.Client.MAC,
			}))
			_, guests, err := net.ParseCIDR(s.guestPrefix(family).String())
			w.must(err)
			w.must(g.Netlink.RouteReplace(&netlink.Route{Dst: guests, Gw: s.address(family).AsSlice()}))
		}
	}
}

// received returns the octets that a host has counted for each subscriber.
func (w *world) received(host *topology.Port) map[string]uint64 {
	var listing struct {
		Nftables []struct {
			Counter struct {
				Name  string
				Bytes uint64
			}
		}
	}
	w.must(json.Unmarshal([]byte(host.Namespace.Run("nft", "--json", "list", "counters")), &listing))
	octets := map[string]uint64{}
	for _, item := range listing.Nftables {
		octets[item.Counter.Name] = item.Counter.Bytes
	}
	return octets
}

// partition drops all packets between the gateway and one server, silently.
func (w *world) partition(address netip.Addr) (end func()) {
	element := fmt.Sprintf("element ip campaign cut { %s }", address)
	w.core.Namespace.Run("nft", "add "+element)
	return func() { w.core.Namespace.Run("nft", "delete "+element) }
}

func (w *world) flapServerLink() (end func()) {
	link := w.gateway.Link(w.uplink.Name)
	w.must(w.gateway.Netlink.LinkSetDown(link))
	return func() { w.must(w.gateway.Netlink.LinkSetUp(link)) }
}

// flapSubscriberLink pauses the senders. A packet that is lost on a dying link has passed the
// billing point and is rightly billed, but no host could count it.
func (w *world) flapSubscriberLink() (end func()) {
	w.sending.Lock()
	defer w.sending.Unlock()
	g := w.gateway
	w.awaitQuiet()
	w.must(g.Netlink.LinkSetDown(g.Link(g.LAN.Name)))
	time.Sleep(50 * time.Millisecond)
	w.must(g.Netlink.LinkSetUp(g.Link(g.LAN.Name)))
	rig.Eventually(w.t, "the link is up", func() bool { return g.Link(g.LAN.Name).Attrs().OperState == netlink.OperUp })
	w.reachSubscribers()
	return func() {}
}

// awaitQuiet lets the packets that are on their way arrive.
func (w *world) awaitQuiet() {
	var last topology.Count
	rig.Eventually(w.t, "the hosts' counters stand still", func() bool {
		before := last
		last = w.gateway.Total()
		return last == before
	})
}
