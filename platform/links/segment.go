package links

import (
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
)

// Addresses returns each link's addresses with their subnets, by index, apart from IPv6's link-local ones.
// What cannot be read is left out.
func Addresses() map[int][]netip.Prefix {
	found := make(map[int][]netip.Prefix)
	all, _ := netlink.AddrList(nil, netlink.FAMILY_ALL) // an interrupted dump still has most of them
	for _, entry := range all {
		address, _ := netip.AddrFromSlice(entry.IP)
		address = address.Unmap()
		bits, _ := entry.Mask.Size()
		if address.Is4() || !address.IsLinkLocalUnicast() {
			found[entry.LinkIndex] = append(found[entry.LinkIndex], netip.PrefixFrom(address, bits))
		}
	}
	return found
}

// RouteTo returns the index of the link by which an address is reached, or 0.
func RouteTo(address netip.Addr) int {
	routes, _ := netlink.RouteGet(address.AsSlice()) // it fails when there is no route
	if len(routes) == 0 {
		return 0
	}
	return routes[0].LinkIndex
}

// AnswersARPForOthers reports whether a link answers a host, which is reached by another link, that asks for
// that other link's address. Linux does by default. The rules are those of the kernel's ip-sysctl.rst.
func AnswersARPForOthers(link Link, hasIPv4 bool) bool {
	const (
		onlyOwnAddresses, onlyOwnSubnets, never = 1, 2, 8
		strict, loose                           = 1, 2
	)
	ignore := ipv4Setting(link, "arp_ignore")
	reversePath := ipv4Setting(link, "rp_filter")
	switch {
	case link.NoARP, ipv4Setting(link, "arp_filter") != 0:
		return false
	case ignore == onlyOwnAddresses, ignore == onlyOwnSubnets, ignore == never:
		return false
	case reversePath == strict, reversePath == loose && !hasIPv4:
		return false
	default:
		return true
	}
}

// ipv4Setting is the greater of the link's own value and that for all links.
func ipv4Setting(link Link, name string) (value int) {
	for _, scope := range []string{"all", link.Name} {
		text, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + scope + "/" + name) // what is absent counts as 0
		number, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		value = max(value, number)
	}
	return value
}

// PPPoECarriers returns the links on which the kernel has PPPoE sessions.
func PPPoECarriers(present []Link) []Link {
	const deviceColumn = 2
	text, _ := os.ReadFile("/proc/thread-self/net/pppoe") // without the module there is neither file nor session
	carrying := make(map[string]bool)
	for line := range strings.Lines(string(text)) {
		columns := strings.Fields(line)
		if len(columns) > deviceColumn {
			carrying[columns[deviceColumn]] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(present), func(link Link) bool { return !carrying[link.Name] })
}
