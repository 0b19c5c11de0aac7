package audit

import (
	"fmt"
	"net/netip"
	"slices"

	"tallygate/platform/alarm"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// AlarmStackedLink means that some of a metered link's traffic takes a link beside or beneath it.
// Its subject is the link to meter instead.
const AlarmStackedLink alarm.Name = "stacked_link_bypass"

func stackedBypasses(v *View) (faults []Fault) {
	for _, s := range v.sections() {
		reported := make(map[string]bool)
		for _, link := range v.tops(s.patterns) {
			fault, found := v.wayAround(link, s)
			if found && !reported[fault.Subject] {
				reported[fault.Subject] = true
				fault.Alarm, fault.Gap = AlarmStackedLink, true
				faults = append(faults, fault)
			}
		}
	}
	return faults
}

func (v *View) wayAround(link links.Link, s section) (fault Fault, found bool) {
	master := v.stack.byIndex[link.Master]
	parent, stacked := v.stack.byIndex[link.Parent]
	switch {
	case !link.Up:
		return Fault{}, false
	case isBond(master) && !s.patterns.Match(master.Name):
		others := s.unmetered(v.stack.members[master.Index])
		return Fault{Subject: master.Name, Detail: fmt.Sprintf(
			"%s is a member of %s, whose traffic on %s is missed: name %[2]s in %[4]s, in place of its members",
			link.Name, master.Name, host.Some(namesOf(others)), s.key)}, len(others) > 0
	case link.Kind == "vrf":
		members := s.unmetered(v.stack.members[link.Index])
		return Fault{Subject: link.Name, Detail: fmt.Sprintf(
			"%s is a VRF, and what it routes does not cross it: name its members (%s) in %s, in place of it",
			link.Name, host.Some(namesOf(members)), s.key)}, len(members) > 0
	case !stacked || len(s.patterns.Select(v.stack.beneath(link, anyLink))) > 0:
		return Fault{}, false
	case link.Kind == "ipvlan":
		return Fault{Subject: parent.Name, Detail: fmt.Sprintf(
			"the ipvlan %s receives only what is sent to its own addresses, and an uplink to be routed arrives on %s: name %[2]s in %s, in place of it",
			link.Name, parent.Name, s.key)}, true
	case link.Kind == "macvlan" && !link.Passthru:
		return v.aroundMacvlan(link, parent, s)
	default:
		return Fault{}, false
	}
}

func isBond(link links.Link) bool { return link.Kind == "bond" || link.Kind == "team" }

// unguardedBonds finds those that are enforced on their members. The firewall knows a packet only
// by its bond, so the guard cannot hold a new member.
func unguardedBonds(v *View) (faults []Fault) {
	if !v.Guarded {
		return nil
	}
	for _, bond := range v.Links {
		if isBond(bond) && !v.Subscribers.Match(bond.Name) && len(v.Subscribers.Select(v.stack.members[bond.Index])) > 0 {
			faults = append(faults, Fault{Alarm: AlarmStackedLink, Subject: bond.Name, Detail: fmt.Sprintf(
				"a member that joins %s while no agent runs would forward for anyone, since the guard cannot tell a bond's members apart: "+
					"name %[1]s in %s, in place of its members", bond.Name, subscribersKey)})
		}
	}
	return faults
}

// unmetered returns the links that are up and that the section does not name.
func (s section) unmetered(among []links.Link) []links.Link {
	return slices.DeleteFunc(slices.Clone(among), func(link links.Link) bool { return !link.Up || s.patterns.Match(link.Name) })
}

// aroundMacvlan looks at the other ways into the macvlan's segment: its parent, and the parent's other macvlans.
func (v *View) aroundMacvlan(link, parent links.Link, s section) (fault Fault, found bool) {
	siblings := slices.DeleteFunc(slices.Clone(v.stack.children[parent.Index]), func(other links.Link) bool { return other.Kind != "macvlan" })
	others := s.unmetered(append([]links.Link{parent}, siblings...))
	own := v.addressesOf(link)
	cure := fmt.Sprintf("name %s in %s, in place of %s", parent.Name, s.key, link.Name)
	for _, other := range others {
		for _, subnet := range v.addressesOf(other) {
			if slices.ContainsFunc(own, subnet.Overlaps) && links.RouteTo(neighbourIn(subnet)) == other.Index {
				return Fault{Subject: parent.Name, Detail: fmt.Sprintf(
					"the downlink to %s leaves by %s, and so goes around the macvlan %s: %s", subnet.Masked(), other.Name, link.Name, cure)}, true
			}
		}
	}
	if !slices.ContainsFunc(own, isIPv4) {
		return Fault{}, false
	}
	for _, other := range others {
		if links.AnswersARPForOthers(other, slices.ContainsFunc(v.addressesOf(other), isIPv4)) {
			return Fault{
				Subject: parent.Name, Mend: "sysctl -w " + host.Quote("net/ipv4/conf/"+other.Name+"/arp_ignore") + "=1",
				Detail: fmt.Sprintf("%s answers ARP for the addresses of the macvlan %s, so the uplink can arrive there and go around it: %s, or set arp_ignore on %[1]s",
					other.Name, link.Name, cure),
			}, true
		}
	}
	return Fault{}, false
}

func isIPv4(prefix netip.Prefix) bool { return prefix.Addr().Is4() }

// neighbourIn picks an address from the middle of a subnet, where a gateway seldom has its own.
func neighbourIn(subnet netip.Prefix) netip.Addr {
	octets := subnet.Masked().Addr().AsSlice()
	if !subnet.IsSingleIP() {
		octets[subnet.Bits()/8] |= 0x80 >> (subnet.Bits() % 8)
	}
	middle, _ := netip.AddrFromSlice(octets)
	if middle == subnet.Addr() {
		return middle.Prev()
	}
	return middle
}

// addressesOf reads the host's addresses when they are first needed.
func (v *View) addressesOf(link links.Link) []netip.Prefix {
	if v.addresses == nil {
		v.addresses = links.Addresses()
	}
	return v.addresses[link.Index]
}
