// Package intake works out which frames the gateway takes in on each link, besides those for the link's
// own MAC address. A link also receives frames for other hosts when a switch floods them, when it is a
// promiscuous bridge, and when it is a mirror port. Only on a mirror port are those to be metered.
package intake

import (
	"maps"
	"slices"

	"tallygate/platform/links"
)

// Intake describes one link.
type Intake struct {
	links.Link
	// Stations is the addresses of the links that are up and lie on this one, such as a VRRP macvlan.
	Stations []links.MAC
	// TakesAll says that a frame for any address may go further, as on a bridge's port.
	TakesAll bool
	// Carrier says that another link sends through this one.
	Carrier bool
	// Routed says that the link, or one that lies on it, has an IP address and either forwards or is a bridge.
	Routed bool
	// Forwards says that the link, or one that lies on it, has an IP address and forwards.
	Forwards bool
	// Bridge is the index of the bridge or other switch that the link is a port of, or 0.
	// Port is then a number from 0 up that no other port of it has.
	Bridge, Port int
	// Ports is how many the link has, if it is a switch.
	Ports int
}

// Takes reports whether a frame for this address, which is not the link's own, goes further.
func (i *Intake) Takes(destination links.MAC) bool {
	return i.TakesAll || slices.Contains(i.Stations, destination)
}

// DeclaredMirror reports whether the operator has asked for other hosts' frames. On a bridge that gives
// only what it switches between its ports.
func (i *Intake) DeclaredMirror() bool { return i.Promiscuous && i.Kind != "bridge" }

// Mirror reports whether the link is there to watch other hosts' frames.
func (i *Intake) Mirror() bool { return !i.Routed || i.DeclaredMirror() }

// MayBeMirror reports whether nothing about the link itself explains frames for other hosts. They are
// then metered unless it faces subscribers, since a mirror port can have an address too.
func (i *Intake) MayBeMirror() bool { return i.Kind != "bridge" && !i.TakesAll && len(i.Stations) == 0 }

// Survey has every link of a namespace, by index. It never changes once it is made.
type Survey map[int]*Intake

// routing is the links, by index, that have an IP address and those that forward.
type routing struct {
	addressed, forwarding map[int]bool
}

var (
	// stackedKinds receive the frames of their parent. A tunnel has a parent too, and receives none.
	stackedKinds = []string{"vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec", "dsa"}
	// bundleKinds take from their members only what is for themselves. Any other master is a switch.
	bundleKinds = []string{"bond", "team", "vrf"}
)

func newSurvey(present map[int]links.Link, routes routing) Survey {
	survey := make(Survey, len(present))
	ports := make(map[int]int)
	for _, index := range slices.Sorted(maps.Keys(present)) {
		link := present[index]
		intake := &Intake{Link: link}
		if link.Master != 0 && !slices.Contains(bundleKinds, present[link.Master].Kind) {
			intake.Bridge, intake.Port = link.Master, ports[link.Master]
			ports[link.Master]++
		}
		survey[index] = intake
	}

	members := make(map[int][]*Intake)
	for _, intake := range survey {
		intake.Ports = ports[intake.Index]
		if intake.Master != 0 && intake.Bridge == 0 {
			members[intake.Master] = append(members[intake.Master], intake)
		}
	}
	for _, upper := range survey {
		takesAll := upper.Bridge != 0 || upper.Passthru || upper.Loopback()
		forwards := routes.addressed[upper.Index] && routes.forwarding[upper.Index]
		routed := forwards || routes.addressed[upper.Index] && upper.Kind == "bridge"
		for _, lower := range survey.downFrom(upper, members) {
			lower.TakesAll = lower.TakesAll || takesAll
			lower.Carrier = lower.Carrier || lower != upper || upper.Bridge != 0
			lower.Routed = lower.Routed || routed
			lower.Forwards = lower.Forwards || forwards
			if upper.Up && upper.Ethernet && upper.MAC != lower.MAC {
				lower.Stations = append(lower.Stations, upper.MAC)
			}
		}
	}
	return survey
}

// downFrom lists a link and those whose frames it receives.
func (s Survey) downFrom(top *Intake, members map[int][]*Intake) []*Intake {
	found := []*Intake{top}
	for next := 0; next < len(found); next++ {
		link := found[next]
		lower := members[link.Index]
		if s[link.Parent] != nil && slices.Contains(stackedKinds, link.Kind) {
			lower = []*Intake{s[link.Parent]}
		}
		for _, candidate := range lower {
			if !slices.Contains(found, candidate) { // half-reported changes can show a loop
				found = append(found, candidate)
			}
		}
	}
	return found
}
