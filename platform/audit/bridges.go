package audit

import (
	"fmt"
	"slices"
	"strings"

	"tallygate/platform/alarm"
	"tallygate/platform/datapath"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// AlarmBridgedTraffic means that collectors.conntrack bills what a bridge switches between its ports.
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
