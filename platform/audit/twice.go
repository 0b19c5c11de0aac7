package audit

import (
	"fmt"
	"slices"

	"tallygate/platform/alarm"
	"tallygate/platform/conntrack"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// AlarmDoubleCounting means that one metered link lies on another. Its subject is the section.
const AlarmDoubleCounting alarm.Name = "double_counting"

// CountedTwice is the one check that needs only the links, and no privilege.
func CountedTwice(scope Scope, present []links.Link) []Fault {
	return countedTwice(newView(scope, present, conntrack.Ruleset{}))
}

func countedTwice(v *View) (faults []Fault) {
	billed := v.pairs(slices.Concat(v.Kernel, v.Capture), anyLink)
	if len(billed) > 0 {
		faults = append(faults, Fault{Alarm: AlarmDoubleCounting, Subject: "collectors", Detail: fmt.Sprintf(
			"packets are billed twice where one metered interface lies on another (%s): meter only one of each pair", host.Some(billed))})
	}
	charged := v.pairs(v.Subscribers, keepsPacketsPlain)
	if len(charged) > 0 {
		faults = append(faults, Fault{Alarm: AlarmDoubleCounting, Subject: "subscribers", Detail: fmt.Sprintf(
			"packets are charged twice where one of subscribers.interfaces lies on another (%s): name only one of each pair", host.Some(charged))})
	}
	return faults
}

// keepsPacketsPlain is false for a tunnel, whose outer packets are the gateway's own and so are free.
func keepsPacketsPlain(link links.Link) bool {
	return isPPP(link) || slices.Contains([]string{"bridge", "bond", "team", "vlan", "macvlan", "macvtap", "ipvlan", "dsa"}, link.Kind)
}

func (v *View) pairs(patterns links.Patterns, through func(links.Link) bool) (pairs []string) {
	for _, upper := range v.tops(patterns) {
		for _, lower := range patterns.Select(v.stack.beneath(upper, through)) {
			pairs = append(pairs, fmt.Sprintf("%s %s on %s", upper.Kind, upper.Name, lower.Name))
		}
	}
	return pairs
}
