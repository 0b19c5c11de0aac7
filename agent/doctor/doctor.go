// Package doctor checks that a host can do what a configuration asks, and says how to mend it.
package doctor

import (
	"fmt"
	"slices"

	"tallygate/platform/audit"
	"tallygate/platform/conntrack"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// Examine checks the host, and the calling thread's network namespace. It changes nothing.
// The plan is that of the configuration in file, which some of the commands edit.
func Examine(plan Plan, file string) []host.Finding {
	findings := []host.Finding{kernelVersion(plan, host.KernelRelease()), capabilities(plan)}
	if len(plan.datapathUsers()) > 0 {
		findings = append(findings, bpf(plan), tcx(host.KernelRelease()), pinDir(plan.PinDir))
	}
	if plan.Survey || plan.Conntrack {
		findings = slices.Concat(findings, conntrack.Inspect(), conntrack.InspectOffloads())
	}
	if plan.Survey || plan.SCTP {
		findings = append(findings, sctp())
	}
	findings = slices.Concat(findings, interfaces(plan), DoubleCounting(plan))
	for _, audited := range audit.Inspect(plan.Scope()) {
		if !slices.Contains(findings, audited) { // DoubleCounting has some of them
			findings = append(findings, audited)
		}
	}
	findings = append(findings, Spool(plan)...)
	for i := range findings {
		if findings[i].Mend == "" {
			findings[i].Mend = reconfigure(findings[i], plan, file)
		}
		if plan.Survey && findings[i].Level == host.Broken {
			findings[i].Level = host.Warning
		}
	}
	return findings
}

func finding(check string, level host.Level, mend, format string, args ...any) host.Finding {
	return host.Finding{Check: check, Level: level, Mend: mend, Detail: fmt.Sprintf(format, args...)}
}

func namesOf(list []links.Link) []string {
	names := make([]string, len(list))
	for i, link := range list {
		names[i] = link.Name
	}
	return names
}
