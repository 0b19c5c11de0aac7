package audit

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"tallygate/platform/alarm"
	"tallygate/platform/datapath"
	"tallygate/platform/host"
	"tallygate/platform/intake"
	"tallygate/platform/links"
)

// AlarmBridgedTraffic means that what a bridge switches between its ports is billed. Its subject is empty, or the bridge.
const AlarmBridgedTraffic alarm.Name = "bridged_traffic_billed"

// netfilterBridges lists the bridges whose packets meet conntrack and NAT as they come in from a port.
func (v *View) netfilterBridges() (bridges []links.Link) {
	everywhere := len(datapath.BridgeNetfilterSettings()) > 0
	for _, link := range v.Links {
		if link.Kind == "bridge" && (everywhere || link.Netfilter) {
			bridges = append(bridges, link)
		}
	}
	return bridges
}

func bridgedTraffic(v *View) []Fault {
	if !v.Conntrack {
		return nil
	}
	switching := slices.DeleteFunc(v.netfilterBridges(), func(bridge links.Link) bool { return len(v.stack.members[bridge.Index]) < 2 })
	if len(switching) == 0 {
		return nil
	}
	var commands []string
	for _, setting := range datapath.BridgeNetfilterSettings() {
		commands = append(commands, "sysctl -w "+setting+"=0")
	}
	for _, bridge := range switching {
		if bridge.Netfilter {
			commands = append(commands, "ip link set dev "+host.Quote(bridge.Name)+" type bridge nf_call_iptables 0 nf_call_ip6tables 0")
		}
	}
	return []Fault{{Alarm: AlarmBridgedTraffic, Mend: strings.Join(commands, " && "), Detail: fmt.Sprintf(
		"br_netfilter is on, so collectors.conntrack bills the traffic between two hosts on %s: "+
			"use collectors.kernel, or turn br_netfilter off unless you filter bridged traffic", host.Some(namesOf(switching)))}}
}

// switchedBetweenPorts finds the LANs with several metered ports, where the meter cannot leave out what is switched.
func switchedBetweenPorts(v *View) (faults []Fault) {
	lans := sync.OnceValue(func() map[int]*intake.LAN {
		survey, _ := intake.Look() // the next round tries again
		return survey.LANs()
	})
	for _, s := range v.sections() {
		for _, bridge := range v.Links {
			ports := v.stack.members[bridge.Index]
			metered := s.patterns.Select(ports)
			if bridge.Kind != "bridge" || len(metered) < 2 || s.leavesOutSwitched(ports) || lans()[bridge.Index] == nil {
				continue
			}
			faults = append(faults, Fault{Alarm: AlarmBridgedTraffic, Subject: bridge.Name, Detail: fmt.Sprintf(
				"what %s switches between its metered ports (%s) is billed, and so are frames for other hosts: name %[1]s in %[3]s, in place of its ports",
				bridge.Name, host.Some(namesOf(metered)), s.key)})
		}
	}
	return faults
}

// leavesOutSwitched reports whether the datapath does so on a LAN with these ports. A capture never does.
func (s section) leavesOutSwitched(ports []links.Link) bool {
	watched := slices.ContainsFunc(ports, func(port links.Link) bool { return port.Promiscuous })
	all := len(s.patterns.Select(ports)) == len(ports)
	return all && (s.key == subscribersKey || s.key == kernelKey && !watched)
}
