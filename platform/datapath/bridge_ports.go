package datapath

import (
	"maps"

	"tallygate/platform/host"
)

// Under br_netfilter, NAT comes before a bridge's programs, to which a packet for a transparent proxy then
// looks like one for the gateway. So the bridge's ports get the programs too, with roleBridgePort: see bpf/relays.h.

// BridgeNetfilterSettings lists the sysctls that have turned br_netfilter on for every bridge.
func BridgeNetfilterSettings() (on []string) {
	for _, name := range []string{"net.bridge.bridge-nf-call-iptables", "net.bridge.bridge-nf-call-ip6tables"} {
		value, _ := host.Sysctl(name) // without the module there is no such setting
		if value == "1" {
			on = append(on, name)
		}
	}
	return on
}

// findTranslatingBridges returns the bridges under br_netfilter that face subscribers, or carry a link that does.
func (d *Datapath) findTranslatingBridges() map[int]bool {
	found := make(map[int]bool)
	if d.credit == nil {
		return found
	}
	everywhere := len(BridgeNetfilterSettings()) > 0
	for _, p := range d.ports {
		bridge := d.bridgeUnder(p)
		if bridge != nil && (everywhere || bridge.Netfilter) && d.claimedRoles(p.Name)&roleCredit != 0 {
			found[bridge.Index] = true
		}
	}
	return found
}

// bridgeUnder returns the link if it is a bridge, or else the bridge that it is stacked on, or nil.
func (d *Datapath) bridgeUnder(p *port) *port {
	const deepestStack = 8 // the kernel's MAX_NEST_DEV
	for range deepestStack {
		if p == nil || p.Kind == "bridge" {
			return p
		}
		p = d.ports[p.Parent]
	}
	return nil
}

// findPortRoles returns what each bridge adds to the roles of its ports. For roleLANFlows and roleLANCredit, see bpf/switched.h.
func (d *Datapath) findPortRoles() map[int]role {
	found := make(map[int]role)
	for bridge := range d.findTranslatingBridges() {
		found[bridge] = roleBridgePort
	}
	for _, lan := range d.facts.survey.Load().LANs() {
		if !lan.Watched() && lan.Within(func(name string) bool { return d.claimedRoles(name)&roleFlows != 0 }) {
			found[lan.Bridge.Index] |= roleLANFlows
		}
		if lan.Within(func(name string) bool { return d.claimedRoles(name)&roleCredit != 0 }) {
			found[lan.Bridge.Index] |= roleLANCredit
		}
	}
	return found
}

// equipBridgePorts follows br_netfilter, of which no event tells, and the bridges' ports and routes.
// It is called with the Datapath locked.
func (d *Datapath) equipBridgePorts() {
	before := d.portRoles
	d.portRoles = d.findPortRoles()
	if maps.Equal(before, d.portRoles) {
		return
	}
	for _, p := range d.ports {
		if before[p.Master] != d.portRoles[p.Master] {
			_ = d.reconcile(p) // it has raised an alarm
		}
	}
}

// wantedRoles is the roles that a port should have from this process.
func (d *Datapath) wantedRoles(p *port) role {
	claimed := d.claimedRoles(p.Name)
	if claimed == 0 {
		return d.portRoles[p.Master] & roleBridgePort
	}
	return claimed | d.portRoles[p.Master]
}
