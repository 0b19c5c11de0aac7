package audit

import (
	"os"
	"regexp"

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
func (t *tracking) check(v *View) (faults []Fault, mended bool) {
	rules := v.Rules
	tracked, heldBefore := rules.Tracked(), t.hold.Families()
	t.had |= tracked
	lost := t.had &^ tracked
	holdErr := t.hold.Set(lost)
	held := t.hold.Families()

	// A family that never had a rule matters if the gateway routes it, or if neither has one.
	missing := lost | v.routed(^tracked)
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

// routed returns those of the families that the gateway routes. Many turn IPv6 forwarding on, and have no IPv6.
func (v *View) routed(among conntrack.Families) (families conntrack.Families) {
	if among&conntrack.IPv4 != 0 && isOn("net.ipv4.ip_forward") {
		families |= conntrack.IPv4
	}
	if among&conntrack.IPv6 != 0 && isOn("net.ipv6.conf.all.forwarding") && v.usesIPv6() {
		families |= conntrack.IPv6
	}
	return families
}

// hasForwardedIPv6 matches /proc/net/snmp6 once the count is above 0.
var hasForwardedIPv6 = regexp.MustCompile(`Ip6OutForwDatagrams\s+[1-9]`)

// usesIPv6 also finds a router that has only link-local addresses, by its first packet.
func (v *View) usesIPv6() bool {
	for address := range v.ownAddresses() {
		if address.Is6() && address.IsGlobalUnicast() {
			return true
		}
	}
	counters, err := os.ReadFile("/proc/thread-self/net/snmp6")
	return err != nil || hasForwardedIPv6.Match(counters)
}

func isOn(sysctl string) bool {
	value, err := host.Sysctl(sysctl)
	return err == nil && value != "0"
}
