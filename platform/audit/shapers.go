package audit

import (
	"fmt"
	"slices"

	"tallygate/platform/host"
	"tallygate/platform/links"
)

// meteredShapers finds an ifb that is named beside other links, as by "*lan*". It carries only their packets.
func meteredShapers(v *View) (faults []Fault) {
	for _, s := range v.sections() {
		metered := s.patterns.Select(v.Links)
		shapers := slices.DeleteFunc(slices.Clone(metered), func(link links.Link) bool { return link.Kind != "ifb" || !link.Up })
		if len(shapers) > 0 && len(metered) > len(shapers) {
			faults = append(faults, Fault{Alarm: AlarmDoubleCounting, Subject: s.key, Detail: fmt.Sprintf(
				"packets are counted again on a shaper's ifb (%s), all as if they were sent: leave it out of %s", host.Some(namesOf(shapers)), s.key)})
		}
	}
	return faults
}
