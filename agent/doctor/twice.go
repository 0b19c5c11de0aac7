package doctor

import (
	"fmt"
	"slices"
	"strings"

	"tallygate/platform/audit"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

const twiceCheck = string(audit.AlarmDoubleCounting)

// DoubleCounting warns where two sources, or two metered interfaces, would count one packet.
// It needs no privilege, and judges by their names the interfaces that do not exist.
func DoubleCounting(plan Plan) []host.Finding {
	present, _ := links.List() // without the list, the names still tell most of it
	return doubleCounting(plan, present)
}

func doubleCounting(plan Plan, present []links.Link) (findings []host.Finding) {
	warn := func(format string, args ...any) {
		findings = append(findings, finding(twiceCheck, host.Warning, "", format, args...))
	}
	if plan.Conntrack && len(plan.Kernel) > 0 {
		warn("collectors.kernel and collectors.conntrack both count the packets that cross %s, which are billed twice: keep one", host.Some(plan.Kernel))
	}
	if plan.Conntrack && len(plan.Capture) > 0 {
		warn("collectors.capture and collectors.conntrack both count the packets that cross %s, which are billed twice "+
			"unless that is a mirror of traffic that this host does not carry: keep one", host.Some(plan.Capture))
	}
	if shared := overlaps(plan.Kernel, plan.Capture); len(shared) > 0 {
		warn("collectors.kernel and collectors.capture both meter %s, whose packets are billed twice: keep one", host.Some(shared))
	}
	patterns := slices.Concat(plan.Kernel, plan.Capture)
	for _, fault := range audit.CountedTwice(plan.Scope(), present) {
		findings = append(findings, fault.Finding())
	}
	pairs := stackedByName(patterns, present)
	if len(pairs) > 0 {
		warn("packets will be billed twice where one metered interface lies on another (%s): meter only one of each pair", host.Some(pairs))
	}
	metered := append(namesOf(patterns.Select(present)), patterns.Absent(present)...)
	if len(findings) == 0 && (len(patterns) > 1 && slices.ContainsFunc(patterns, links.IsGlob) || len(slices.Compact(metered)) > 1) {
		findings = append(findings, finding(twiceCheck, host.Note, "",
			"several interfaces are metered (%s), and a packet forwarded from one to another is counted twice, once on each: "+
				"meter only the side that faces subscribers", host.Some(patterns)))
	}
	return findings
}

func overlaps(kernel, capture links.Patterns) (shared []string) {
	for _, a := range kernel {
		for _, b := range capture {
			switch {
			case !links.Overlap(a, b):
			case !links.IsGlob(a):
				shared = append(shared, a)
			case !links.IsGlob(b) || a == b:
				shared = append(shared, b)
			default:
				shared = append(shared, fmt.Sprintf("what matches both %s and %s", a, b))
			}
		}
	}
	return shared
}

// stackedByName takes an eth0.7 or eth0.* that does not exist yet for a VLAN of eth0.
func stackedByName(patterns links.Patterns, present []links.Link) (pairs []string) {
	for _, pattern := range patterns {
		dot := strings.LastIndexByte(pattern, '.')
		if dot > 0 && patterns.Match(pattern[:dot]) && len(links.Patterns{pattern}.Select(present)) == 0 {
			pairs = append(pairs, fmt.Sprintf("vlan %s on %s", pattern, pattern[:dot]))
		}
	}
	return pairs
}
