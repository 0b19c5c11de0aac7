package audit

import (
	"tallygate/platform/alarm"
	"tallygate/platform/conntrack"
	"tallygate/platform/host"
)

const (
	// AlarmNotTracking means that no rule of the operator's turns connection tracking on.
	AlarmNotTracking alarm.Name = "conntrack_not_tracking"
	// AlarmNotrack means that a rule exempts packets from tracking. Its subject is the chain.
	AlarmNotrack alarm.Name = "conntrack_notrack"
)

// tracking watches over what collectors.conntrack needs of the firewall. Its words are those of
// conntrack.Inspect, which doctor prints.
type tracking struct {
	// had is the families that the firewall has tracked at some time in this run.
	had conntrack.Families
	// hold keeps tracking on for those that it has stopped tracking.
	hold conntrack.Hold
}

// check also reports whether it has just turned tracking on again.
func (t *tracking) check(rules conntrack.Ruleset) (faults []Fault, mended bool) {
	tracked, heldBefore := rules.Tracked(), t.hold.Families()
	t.had |= tracked
	lost := t.had &^ tracked
	holdErr := t.hold.Set(lost)
	held := t.hold.Families()

	// A family that never had a rule matters if the gateway routes it, or if neither has one.
	missing := lost | routed()&^tracked
	if tracked == 0 && missing == 0 {
		missing = conntrack.IPv4 | conntrack.IPv6
	}
	if missing != 0 {
		finding := rules.Tracking()
		fault := Fault{Alarm: AlarmNotTracking, Detail: finding.Detail, Mend: finding.Mend, Gap: missing&^held != 0}
		if holdErr != nil {
			fault.Detail += " (" + holdErr.Error() + ")"
		} else if missing == lost {
			fault.Detail = "the last firewall rule that made conntrack track " + lost.String() +
				" was removed, as by `nft flush ruleset`; the agent keeps tracking on while it runs, and nothing would be metered after a restart"
		}
		faults = append(faults, fault)
	}
	for _, bypass := range rules.Bypasses() {
		fault := Fault{Alarm: AlarmFlowtable, Subject: bypass.Subject, Detail: bypass.Detail, Mend: bypass.Mend, Gap: true}
		if bypass.Check == string(AlarmNotrack) {
			fault.Alarm, fault.Gap = AlarmNotrack, false // the operator has chosen what it exempts
		}
		faults = append(faults, fault)
	}
	return faults, held&^heldBefore != 0
}

func routed() (families conntrack.Families) {
	if isOn("net.ipv4.ip_forward") {
		families |= conntrack.IPv4
	}
	if isOn("net.ipv6.conf.all.forwarding") {
		families |= conntrack.IPv6
	}
	return families
}

func isOn(sysctl string) bool {
	value, err := host.Sysctl(sysctl)
	return err == nil && value != "0"
}
