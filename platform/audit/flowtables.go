package audit

import (
	"fmt"
	"net/netip"
	"slices"

	"tallygate/platform/alarm"
	"tallygate/platform/conntrack"
	"tallygate/platform/datapath"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// AlarmFlowtable means that a flowtable forwards packets past the place where they are counted. Its subject is the flowtable.
const AlarmFlowtable alarm.Name = "flowtable_bypass"

func flowtableBypasses(v *View) (faults []Fault) {
	for _, table := range v.Rules.Flowtables {
		for _, s := range v.sections() {
			skipped, devices := v.skippedBy(table, s.patterns)
			if len(skipped) == 0 {
				continue
			}
			cure := fmt.Sprintf("define it with %s in place of %s", host.Some(namesOf(skipped)), host.Some(devices))
			if table.InHardware() {
				cure = "define it without `flags offload`"
			}
			faults = append(faults, Fault{
				Alarm: AlarmFlowtable, Subject: table.String(), Gap: true, Mend: v.Rules.RemoveCommand(table),
				Detail: fmt.Sprintf("flowtable %s forwards connections past %s of %s, where they are neither counted nor stopped: %s, or turn flow offloading off",
					table, host.Some(namesOf(skipped)), s.key, cure),
			})
		}
	}
	return faults
}

// skippedBy returns the matching links that a flowtable goes around, and those of its devices by which it does.
func (v *View) skippedBy(table conntrack.Flowtable, patterns links.Patterns) (skipped []links.Link, devices []string) {
	for _, link := range v.tops(patterns) {
		// The kernel follows a route down to the lowest link, and takes the shortcut if the flowtable has that one.
		lowest := slices.DeleteFunc(v.stack.beneath(link, fastPathSkips), fastPathSkips)
		if table.InHardware() {
			lowest = append(lowest, link)
		}
		hooked := links.Patterns(table.Devices).Select(lowest)
		if len(hooked) > 0 {
			skipped = append(skipped, link)
			devices = append(devices, namesOf(hooked)...)
		}
	}
	slices.Sort(devices)
	return skipped, slices.Compact(devices)
}

// fastPathSkips tells the links whose work a flowtable can do itself.
func fastPathSkips(link links.Link) bool {
	return link.Kind == "bridge" || link.Kind == "vlan" || isPPP(link)
}

// cutShortcuts ends the offloaded connections of those whom the datapath would stop, if it saw their packets.
// The next ones take the ordinary way, and meet it.
func cutShortcuts(v *View, credit *datapath.Credit) error {
	bypassed := slices.ContainsFunc(v.Rules.Flowtables, func(table conntrack.Flowtable) bool {
		skipped, _ := v.skippedBy(table, v.Subscribers)
		return len(skipped) > 0
	})
	if !bypassed {
		return nil
	}
	judged := make(map[netip.Addr]bool)
	return conntrack.EndOffloaded(func(address netip.Addr) bool {
		stopped, known := judged[address]
		if !known {
			stopped = !credit.Serves(address) && v.Subscribers.Match(v.stack.byIndex[links.RouteTo(address)].Name)
			judged[address] = stopped
		}
		return stopped
	})
}
