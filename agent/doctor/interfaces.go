package doctor

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"tallygate/platform/datapath"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

const (
	kernelSource     = "collectors.kernel"
	captureSource    = "collectors.capture"
	subscriberSource = "subscribers"
)

func interfaces(plan Plan) []host.Finding {
	present, err := links.List()
	if err != nil {
		return []host.Finding{finding("interfaces", host.Warning, "", "%v", err)}
	}
	return slices.Concat(
		presence(kernelSource, plan.Kernel, present),
		offloads(kernelSource, plan.Kernel.Select(present)),
		presence(subscriberSource, plan.Subscribers, present),
		offloads(subscriberSource, plan.Subscribers.Select(present)),
		bridges(slices.Concat(plan.Kernel, plan.Subscribers).Select(present)),
		presence(captureSource, plan.Capture, present),
		offloads(captureSource, plan.Capture.Select(present)),
	)
}

func presence(source string, patterns links.Patterns, present []links.Link) (findings []host.Finding) {
	for _, name := range patterns.Absent(present) {
		findings = append(findings, finding("interfaces", host.Broken, "",
			"%s: there is no interface %s: create it, or name one that this host has (%s)", source, name, host.Some(namesOf(present))))
	}
	for _, pattern := range patterns {
		if links.IsGlob(pattern) && len(links.Patterns{pattern}.Select(present)) == 0 {
			findings = append(findings, finding("interfaces", host.Note, "", "%s: no interface matches %s yet", source, pattern))
		}
	}
	selected := patterns.Select(present)
	if len(selected) > 0 {
		findings = append(findings, finding("interfaces", host.OK, "", "%s meters %s", source, host.Some(namesOf(selected))))
	}
	if down := namesOf(slices.DeleteFunc(selected, func(link links.Link) bool { return link.Up })); len(down) > 0 {
		findings = append(findings, finding("interfaces", host.Warning, host.ForEach("ip link set dev", down, "up"), "%s: down: %s", source, host.Some(down)))
	}
	return findings
}

// bridges warns where br_netfilter reassembles and translates packets before the datapath sees them.
func bridges(metered []links.Link) []host.Finding {
	names := namesOf(slices.DeleteFunc(metered, func(link links.Link) bool { return link.Kind != "bridge" }))
	var settings []string
	for _, name := range datapath.BridgeNetfilterSettings() {
		settings = append(settings, name+"=0")
	}
	if len(names) == 0 || len(settings) == 0 {
		return nil
	}
	return []host.Finding{finding("br_netfilter", host.Warning, "sysctl -w "+strings.Join(settings, " "),
		"br_netfilter is on, so what %s receives is counted after destination NAT, and a fragmented IPv4 datagram as one packet: "+
			"turn it off unless you filter bridged traffic", host.Some(names))}
}

// offloads is for the sources that learn the number of segments from the kernel.
func offloads(source string, metered []links.Link) []host.Finding {
	if len(metered) == 0 {
		return nil
	}
	users := host.OffloadUsers(namesOf(metered))
	if names := users["lro"]; len(names) > 0 {
		return []host.Finding{finding("offloads", host.Warning, host.ForEach("ethtool -K", names, "lro off"),
			"%s: the lro offload is on for %s, whose merged packets may not say how many segments they hold", source, host.Some(names))}
	}
	return []host.Finding{finding("offloads", host.OK, "", "%s: offloaded buffers count as their wire segments (offloads on: %s)",
		source, cmp.Or(host.Some(slices.Sorted(maps.Keys(users))), "none"))}
}
