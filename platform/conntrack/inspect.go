package conntrack

import (
	"fmt"
	"os"

	"tallygate/platform/host"
)

// TrackingCheck names the finding that says whether any rule turns tracking on.
const TrackingCheck = "conntrack_tracking"

const trackCommand = `nft 'add table inet track; add chain inet track forward ` +
	`{ type filter hook forward priority 0; }; add rule inet track forward ct state new'`

// Inspect checks what metering by conntrack depends on, in the calling thread's network namespace.
func Inspect() []host.Finding {
	if _, err := setting("acct"); err != nil {
		return []host.Finding{{
			Check: "conntrack", Level: host.Broken, Detail: "the kernel has not loaded connection tracking",
			Mend: "modprobe nf_conntrack_netlink && sysctl -w net.netfilter.nf_conntrack_acct=1",
		}}
	}
	findings := []host.Finding{
		wantOne("acct", host.Broken, "so the kernel counts no octets"),
		wantOne("events", host.Warning, "so a connection may end without an event, and lose its last octets"),
		wantOne("timestamp", host.Note, "so a connection that reuses a tuple while the agent is down may be taken for the old one"),
	}
	if host.Require("reading the rules", host.NetAdmin) != nil {
		return append(findings, host.Finding{Check: "conntrack_rules", Level: host.Note, Detail: "the firewall's rules were not checked: that needs CAP_NET_ADMIN"})
	}
	rules, err := ReadRuleset()
	if err != nil {
		return append(findings, host.Finding{Check: "conntrack_rules", Level: host.Note, Detail: err.Error()})
	}
	findings = append(findings, rules.Tracking())
	for _, bypass := range rules.Bypasses() {
		findings = append(findings, bypass.Finding)
	}
	return findings
}

func setting(name string) (string, error) { return host.Sysctl("net.netfilter.nf_conntrack_" + name) }

func wantOne(name string, otherwise host.Level, consequence string) host.Finding {
	finding := host.Finding{Check: "conntrack_" + name, Level: otherwise}
	value, err := setting(name)
	switch {
	case err != nil:
		finding.Detail = fmt.Sprintf("the kernel has no nf_conntrack_%s, %s", name, consequence)
	case value == "1":
		finding.Level, finding.Detail = host.OK, fmt.Sprintf("nf_conntrack_%s is 1", name)
	default:
		finding.Detail = fmt.Sprintf("nf_conntrack_%s is %s, %s", name, value, consequence)
		finding.Mend = fmt.Sprintf("sysctl -w net.netfilter.nf_conntrack_%s=1", name)
	}
	return finding
}

func hasLegacyTables(family string) bool {
	names, err := os.ReadFile("/proc/thread-self/net/" + family + "_tables_names")
	return err == nil && len(names) > 0
}

// Tracked returns the families for which some rule turns tracking on. The rules of legacy
// iptables are not read, so a table of theirs gets the benefit of the doubt.
func (r Ruleset) Tracked() (families Families) {
	if r.tracksIPv4 || hasLegacyTables("ip") {
		families |= IPv4
	}
	if r.tracksIPv6 || hasLegacyTables("ip6") {
		families |= IPv6
	}
	return families
}

// Tracking puts Tracked into words.
func (r Ruleset) Tracking() host.Finding {
	finding := host.Finding{Check: TrackingCheck, Level: host.Warning, Mend: trackCommand}
	switch r.Tracked() {
	case IPv4 | IPv6:
		return host.Finding{Check: TrackingCheck, Level: host.OK, Detail: "the firewall turns connection tracking on"}
	case IPv4:
		finding.Check, finding.Detail = "conntrack_ipv6", "no firewall rule makes conntrack track IPv6, so only IPv4 is metered"
	case IPv6:
		finding.Check, finding.Detail = "conntrack_ipv4", "no firewall rule makes conntrack track IPv4, so only IPv6 is metered"
	default:
		finding.Detail = "no firewall rule makes conntrack track connections in this network namespace, so nothing is metered"
	}
	return finding
}

// Bypass is a way by which packets pass without conntrack's counting them.
type Bypass struct {
	host.Finding
	// Subject names the chain or the flowtable.
	Subject string
}

// Bypasses lists those that the rules make.
func (r Ruleset) Bypasses() (findings []Bypass) {
	warn := func(check, mend, format string, subject object) {
		finding := host.Finding{Check: check, Level: host.Warning, Detail: fmt.Sprintf(format, subject), Mend: mend}
		findings = append(findings, Bypass{finding, subject.String()})
	}
	for _, chain := range r.untracking {
		warn("conntrack_notrack", "", "chain %s has a notrack rule, and what it matches is not metered: remove it, or use collectors.kernel", chain)
	}
	for _, f := range r.Flowtables {
		if f.InHardware() {
			warn("conntrack_hardware_offload", "", "flowtable %s hands connections to hardware, which may not count them: "+
				"define it without `flags offload`", f.object)
		} else if f.flags&flowtableCounter == 0 {
			warn("conntrack_flowtable", f.counterCommand(), "flowtable %s lacks `counter`, so only the first packets of its connections are metered", f.object)
		}
	}
	return findings
}
