package audit

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"tallygate/platform/alarm"
	"tallygate/platform/conntrack"
	"tallygate/platform/links"
)

// AlarmIPsec means that an IPsec tunnel's traffic is missed, or counted twice. Its subject is the section.
const AlarmIPsec alarm.Name = "ipsec_tunnel"

// natTraversalPort carries ESP in UDP (RFC 3948).
const natTraversalPort = 4500

// tunnel is the far end of an outbound IPsec policy.
type tunnel struct {
	peer         netip.Addr
	hasInterface bool
}

// ipsecTunnels leaves out collectors.kernel, which bills such a tunnel once, as its outer packets.
func ipsecTunnels(v *View) (faults []Fault) {
	if len(v.Subscribers) == 0 && len(v.Capture) == 0 && !v.Conntrack {
		return nil
	}
	const cure = "give the tunnel an xfrm interface (if_id_in and if_id_out in strongSwan, ipsec-interface in Libreswan), and name that in"
	tunnels, routes := v.tunnels(), newRoutes(v)

	peer, link, found := bareTunnelOn(v.Subscribers, tunnels, routes)
	if found {
		faults = append(faults, Fault{Alarm: AlarmIPsec, Subject: "subscribers", Gap: true, Detail: fmt.Sprintf(
			"the IPsec policy for the peer %s has no interface, so its downlink is encrypted before %s can charge it: %s subscribers.interfaces",
			peer, link.Name, cure)})
	}
	peer, link, found = bareTunnelOn(v.Capture, tunnels, routes)
	if found {
		faults = append(faults, Fault{Alarm: AlarmIPsec, Subject: "collectors.capture", Detail: fmt.Sprintf(
			"the IPsec policy for the peer %s has no interface, so %s shows its uplink twice, as ESP and as its content: "+
				"use collectors.kernel, or %s collectors.capture.interfaces in its place", peer, link.Name, cure)})
	}
	if !v.Conntrack {
		return faults
	}
	peer, found = trackedTunnel(tunnels)
	if found {
		faults = append(faults, Fault{Alarm: AlarmIPsec, Subject: "collectors.conntrack", Detail: fmt.Sprintf(
			"the IPsec tunnel with the peer %s is billed twice, since conntrack follows both it and its content: "+
				"use collectors.kernel, or give ESP and UDP port %d a notrack rule in both directions", peer, natTraversalPort)})
	}
	return faults
}

// tunnels lists the policies in tunnel mode, by peer. What cannot be read is left out.
func (v *View) tunnels() (found []tunnel) {
	if !hasXFRM() {
		return nil
	}
	haveVTI := slices.ContainsFunc(v.Links, func(link links.Link) bool { return strings.HasPrefix(link.Kind, "vti") })
	policies, _ := netlink.XfrmPolicyList(netlink.FAMILY_ALL) // an interrupted dump still has most of them
	for _, policy := range policies {
		if policy.Dir != netlink.XFRM_DIR_OUT || policy.Action != netlink.XFRM_POLICY_ALLOW {
			continue
		}
		for _, template := range policy.Tmpls {
			peer, valid := netip.AddrFromSlice(template.Dst)
			if valid && template.Mode == netlink.XFRM_MODE_TUNNEL {
				found = append(found, tunnel{peer: peer.Unmap(), hasInterface: policy.Ifid != 0 || policy.Mark != nil && haveVTI})
			}
		}
	}
	slices.SortStableFunc(found, func(a, b tunnel) int { return a.peer.Compare(b.peer) })
	return found
}

// hasXFRM reports whether the kernel has a netlink socket for IPsec. Asking it would load the module, or try to each time.
func hasXFRM() bool {
	const protocolColumn = 1
	sockets, _ := os.ReadFile("/proc/thread-self/net/netlink") // without /proc, nothing is found
	for line := range strings.Lines(string(sockets)) {
		columns := strings.Fields(line)
		if len(columns) > protocolColumn && columns[protocolColumn] == strconv.Itoa(unix.NETLINK_XFRM) {
			return true
		}
	}
	return false
}

// bareTunnelOn finds a tunnel with no interface that crosses a link that matches.
func bareTunnelOn(patterns links.Patterns, tunnels []tunnel, routes *routes) (peer netip.Addr, link links.Link, found bool) {
	for _, t := range tunnels {
		if t.hasInterface || len(patterns) == 0 {
			continue
		}
		metered := routes.meteredTowards(t.peer, patterns)
		if len(metered) > 0 {
			return t.peer, metered[0], true
		}
	}
	return netip.Addr{}, links.Link{}, false
}

// trackedTunnel finds a tunnel whose outer packets conntrack follows.
func trackedTunnel(tunnels []tunnel) (peer netip.Addr, found bool) {
	if len(tunnels) == 0 {
		return netip.Addr{}, false
	}
	ends := make(map[netip.Addr]bool)
	note := func(c conntrack.Connection) {
		ends[c.Original.Source.Addr()] = true
		ends[c.Original.Destination.Addr()] = true
	}
	// The source itself says when the table cannot be read.
	_ = conntrack.OfService(unix.IPPROTO_ESP, 0, note)
	_ = conntrack.OfService(unix.IPPROTO_UDP, natTraversalPort, note)
	for _, t := range tunnels {
		if ends[t.peer] {
			return t.peer, true
		}
	}
	return netip.Addr{}, false
}
