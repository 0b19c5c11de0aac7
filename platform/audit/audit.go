// Package audit finds the ways by which packets go around the agent, or through it twice.
//
// A check is a function from a View of the host to Faults. Inspect runs the checks once, for doctor.
// An Auditor keeps running them, holds an alarm for each fault, and reports the gaps.
// All calls must come from one network namespace.
package audit

import (
	"net/netip"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/conntrack"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// checks is what both doctor and the running agent look for. A check changes nothing.
var checks = []func(*View) []Fault{
	countedTwice,
	stackedBypasses,
	flowtableBypasses,
	xdpPrograms,
	meteredShapers,
	ipsecTunnels,
	bridgedTraffic,
	switchedBetweenPorts,
	unguardedBonds,
}

// Scope is where a configuration meters and enforces.
type Scope struct {
	// Kernel, Capture and Subscribers are the interfaces of those sections.
	Kernel, Capture, Subscribers links.Patterns
	Conntrack                    bool
	// Guarded says that strangers are not to pass on the subscribers' interfaces.
	Guarded bool
	PinDir  string
}

// Empty reports whether there is nothing to audit.
func (s Scope) Empty() bool { return len(s.sections()) == 0 && !s.Conntrack }

const (
	subscribersKey = "subscribers.interfaces"
	kernelKey      = "collectors.kernel.interfaces"
	captureKey     = "collectors.capture.interfaces"
)

// section is a key of the configuration that names interfaces.
type section struct {
	key      string
	patterns links.Patterns
}

// sections lists those that are in use, the one with most at stake first.
func (s Scope) sections() (used []section) {
	for _, candidate := range []section{
		{subscribersKey, s.Subscribers},
		{kernelKey, s.Kernel},
		{captureKey, s.Capture},
	} {
		if len(candidate.patterns) > 0 {
			used = append(used, candidate)
		}
	}
	return used
}

// Fault is something on the host that breaks a promise.
type Fault struct {
	// Alarm is also the name of doctor's check.
	Alarm   alarm.Name
	Subject string
	// Detail gives the cause and the cure.
	Detail string
	// Mend is a shell command that cures it, where there is one.
	Mend string
	// Gap says that traffic may pass uncounted while the fault lasts.
	Gap bool
	// Since, if it is not 0, is when that may have begun, on the clock of datapath.Now.
	// It is for a fault that takes more than one look to find.
	Since time.Duration
}

// Finding is the fault as doctor gives it.
func (f Fault) Finding() host.Finding {
	return host.Finding{Check: string(f.Alarm), Level: host.Warning, Detail: f.Detail, Mend: f.Mend}
}

// View is the host at one moment.
type View struct {
	Scope
	// Links is by index.
	Links []links.Link
	Rules conntrack.Ruleset

	stack     stack
	addresses map[int][]netip.Prefix
	// compared has the links whose own counters a running agent holds against the programs'.
	compared map[int]bool
	// forwarding says of each XDP program that has been read, by its ID, whether it may forward.
	forwarding map[uint32]bool
}

func newView(scope Scope, present []links.Link, rules conntrack.Ruleset) *View {
	return &View{Scope: scope, Links: present, Rules: rules, stack: newStack(present), forwarding: make(map[uint32]bool)}
}

func (v *View) faults() (found []Fault) {
	for _, check := range checks {
		found = append(found, check(v)...)
	}
	return found
}

// Inspect runs the checks once.
func Inspect(scope Scope) (findings []host.Finding) {
	const check = "audit"
	if scope.Empty() {
		return nil
	}
	present, err := links.List()
	if err != nil {
		return []host.Finding{{Check: check, Level: host.Warning, Detail: err.Error()}}
	}
	rules, err := conntrack.ReadRuleset()
	if err != nil {
		findings = append(findings, host.Finding{Check: check, Level: host.Note, Detail: "flowtables were not checked: " + err.Error()})
	}
	view := newView(scope, present, rules)
	for _, fault := range append(view.faults(), overtaken(view)...) {
		findings = append(findings, fault.Finding())
	}
	if len(findings) == 0 {
		findings = append(findings, host.Finding{Check: check, Level: host.OK, Detail: "nothing was found that goes around the agent, or through it twice"})
	}
	return findings
}
