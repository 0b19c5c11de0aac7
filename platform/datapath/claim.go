package datapath

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"tallygate/platform/links"
)

// role is a set of the jobs that the programs do on an interface: enum role in bpf/interfaces.h.
type role uint32

const (
	roleFlows role = 1 << iota
	roleCredit
	rolePCNEgress
	rolePCNIngress
	rolePCNInterior
	// roleBridgePort has no claim of its own: it follows from the roleCredit of a bridge.
	roleBridgePort
	// Nor have these, which follow from the roleFlows or roleCredit of all the ports of a bridge.
	roleLANFlows
	roleLANCredit
)

// Claim is one feature's choice of interfaces. It is safe for concurrent use.
type Claim struct {
	role       role
	patterns   links.Patterns
	continuous bool
	attached   atomic.Int64
	lapse      atomic.Pointer[time.Duration]
}

// CountFlows counts the flows of both directions of the interfaces, in tables of maxFlows entries.
// Those that exist are attached when it returns, or have an alarm.
func (d *Datapath) CountFlows(interfaces links.Patterns, maxFlows int) (*FlowTables, *Claim, error) {
	tables, err := openFlowTables(d.pins, maxFlows)
	if err != nil {
		return nil, nil, err
	}
	claim, err := d.claim(roleFlows, interfaces)
	return tables, claim, err
}

// StopCounting ends the counting of flows that an earlier process began. If there are tables, it
// calls drain, and then removes them.
func (d *Datapath) StopCounting(drain func(*FlowTables) error) error {
	if _, err := d.claim(roleFlows, nil); err != nil {
		return err
	}
	tables, err := remainingTables(d.pins)
	if err != nil || tables == nil {
		return err
	}
	if err := drain(tables); err != nil {
		return err
	}
	if err := tables.slot.Delete(uint32(0)); err != nil {
		return fmt.Errorf("take the flow table out of use: %w", err)
	}
	return tables.Clear() // only the empty one is left
}

// claim gives a role to the interfaces that match, and takes it from all others.
// The role's maps must be ready.
func (d *Datapath) claim(r role, patterns links.Patterns) (*Claim, error) {
	if err := patterns.Validate(); err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	claim := &Claim{role: r, patterns: patterns, continuous: true}
	d.claims = append(d.claims, claim)
	d.decided |= r
	d.portRoles = d.findPortRoles()

	d.warnOfSlowStart(patterns)
	for _, p := range d.ports {
		select {
		case <-d.cancel:
			return nil, fmt.Errorf("attach the interfaces: %w", context.Canceled)
		default:
		}
		inherited := p.entry.Roles&r != 0
		if err := d.reconcile(p); err != nil && !errors.Is(err, errCollision) {
			return nil, err
		}
		if p.entry.Roles&r != 0 && (!inherited || !p.adopted) {
			claim.continuous = false
		}
		// Where flows are counted, their source reports the time between two processes.
		if r == roleCredit && inherited && !p.adopted && p.entry.Roles&(roleCredit|roleFlows) == roleCredit && d.Settled() != 0 {
			claim.noteLapse(d.Settled() - auditInterval)
		}
		d.warnOfOverlap(p)
	}
	for _, pattern := range patterns {
		d.checkPresence(pattern)
	}
	return claim, nil
}

// manyLinks take TCX some seconds. The kernel attaches one at a time, and waits out a grace period for each.
const manyLinks = 100

func (d *Datapath) warnOfSlowStart(patterns links.Patterns) {
	bare := 0
	for _, p := range d.ports {
		if !p.hooked && patterns.Match(p.Name) {
			bare++
		}
	}
	if _, slow := d.hooks.(tcxHooks); slow && bare > manyLinks {
		d.log.Warn("attaching with TCX takes tens of milliseconds for each interface, this once; datapath.attach: clsact is faster",
			"interfaces", bare)
	}
}

// Continuous reports whether every interface that the claim found already had its role, and the
// programs of an earlier process.
func (c *Claim) Continuous() bool { return c.continuous }

// Attached is the number of interfaces on which the role is at work.
func (c *Claim) Attached() int { return int(c.attached.Load()) }

// TakeLapse reports, once, that an interface has been without the programs for a while, and the
// earliest time, on the clock of Now, from which that may have been so.
func (c *Claim) TakeLapse() (since time.Duration, lapsed bool) {
	if taken := c.lapse.Swap(nil); taken != nil {
		return *taken, true
	}
	return 0, false
}

// noteLapse is called with the Datapath locked.
func (c *Claim) noteLapse(since time.Duration) {
	if pending, lapsed := c.TakeLapse(); lapsed {
		since = min(since, pending)
	}
	c.lapse.Store(&since)
}

// checkPresence keeps the alarm for an interface that a claim names. A pattern may match nothing.
func (d *Datapath) checkPresence(name string) {
	named := func(c *Claim) bool { return slices.Contains(c.patterns, name) }
	if d.names[name] > 0 {
		d.alarms.Clear(links.AlarmAbsent, name)
	} else if !links.IsGlob(name) && slices.ContainsFunc(d.claims, named) {
		d.alarms.Raise(links.AlarmAbsent, name,
			"there is no interface "+name+"; it will be attached when it appears; list the interfaces with: ip link")
	}
}

// warnOfOverlap says when one role covers both a link and its bridge, bond or parent.
func (d *Datapath) warnOfOverlap(p *port) {
	for _, index := range []int{p.Master, p.Parent} {
		if related := d.ports[index]; related != nil && d.claimedRoles(related.Name)&d.claimedRoles(p.Name)&^rolePCNInterior != 0 {
			d.log.Warn("a packet that crosses both of these interfaces is counted twice; configure only one",
				"interface", p.Name, "other", related.Name)
		}
	}
}

func (d *Datapath) claimedRoles(name string) (roles role) {
	for _, claim := range d.claims {
		if claim.patterns.Match(name) {
			roles |= claim.role
		}
	}
	return roles
}
