package config

import (
	"strings"
	"testing"

	"tallygate/lab/rig"
	"tallygate/platform/datapath"
)

const pcnPeer = "diameter: {origin_host: gw1.example.net, origin_realm: example.org, peers: [{address: 192.0.2.20, applications: [pcn]}]}\n"

func TestPCNDefaults(t *testing.T) {
	c, warnings, err := Parse("a.yaml", []byte(pcnPeer+`
pcn:
  behaviour: sm
  egress: {interface: core0, aggregates: [{id: a-b, source: [198.51.100.0/24, 198.51.100.7]}]}
  ingress: {interface: core0, aggregates: [{id: b-a, destination: [198.51.100.0/24]}]}
  interior: [{interface: core0, admissible_rate: 400Mbit}]`))
	rig.Check(t, err)
	p := c.PCN
	if len(warnings) > 0 || p.DestinationRealm != "example.org" || p.Egress.Onset != 0.05 || p.Egress.End >= 0.05 ||
		p.Interior[0].Meter != (datapath.PCNMeter{Interface: "core0", Excess: datapath.TokenBucket{Rate: 400e6, Depth: 2.5e6}}) {
		t.Errorf("got %+v, %+v and %v", p, p.Egress, warnings)
	}

	c, warnings, err = Parse("a.yaml", []byte("pcn: {interior: [{interface: core0, admissible_rate: 1Mbit, supportable_rate: 8Mbit, excess_meter: classic}]}"))
	rig.Check(t, err)
	want := datapath.PCNMeter{
		Interface: "core0", Threshold: datapath.TokenBucket{Rate: 1e6, Depth: 15000}, ThresholdLevel: 7500,
		Excess: datapath.TokenBucket{Rate: 8e6, Depth: 50000}, Classic: true,
	}
	if got := c.PCN.Interior[0].Meter; got != want || len(warnings) > 0 {
		t.Errorf("got %+v and %v", got, warnings)
	}
}

func TestPCNErrors(t *testing.T) {
	const one, link = "aggregates: [{id: a, source: [10.0.0.0/8]}]", "interior: [{interface: x, admissible_rate: 2, supportable_rate: 3}]"
	for section, want := range map[string]string{
		"":                      "needs egress, ingress or interior",
		"egress: {" + one + "}": "needs an interface, or collectors.capture",
		"egress: {interface: x, onset: 0.3, end: 0.31, " + one + "}":                                              "end: 0.31 is above the onset threshold, 0.3",
		"egress: {interface: x, onset: 50, " + one + "}":                                                          "onset: 50 is out of range",
		"egress: {interface: x, cle_change: 10, " + one + "}":                                                     "cle_change: 10 is out of range",
		"egress: {interface: x, flow_numbers: true, " + one + "}":                                                 "flow_numbers: needs flow_list",
		"egress: {interface: 'eth*', " + one + "}":                                                                "is a pattern",
		"egress: {interface: x, aggregates: [{id: a, tunnel_source: [10.1.1.1]}, {id: b, source: [10.0.0.0/8]}]}": `aggregates[1]: 10.0.0.0/8 of "b" overlaps 10.1.1.1/32 of "a"`,
		"ingress: {interface: x, aggregates: [{id: a, destination: ['::/0']}, {id: b, destination: ['::/0']}]}":   "overlaps",
		"ingress: {interface: x, aggregates: [{id: a, destination: ['::1']}, {id: a, destination: ['::2']}]}":     "a is already used",
		"ingress: {interface: x, aggregates: [{id: a}]}":                                                          "needs destination",
		"ingress: {aggregates: [{id: a, destination: ['::1']}]}":                                                  "interface: is required",
		"interior: [{interface: x, admissible_rate: 2Mbit, supportable_rate: 1Mbit}]":                             "1Mbit is below admissible_rate",
		"interior: [{interface: x, admissible_rate: 2Mbit}]":                                                      "supportable_rate: is required",
		"dscp: [64], " + link:                 "64 is out of range",
		"period: 0s, " + link:                 "0s is out of range",
		"codes: {sent_rate: 64001}, " + link:  "64001 is the code of aggregate_id too",
		"codes: {poll_command: 280}, " + link: "280 is out of range",
	} {
		_, _, err := Parse("a.yaml", []byte(pcnPeer+"pcn: {"+section+"}"))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s gave %v, want only %q", section, err, want)
		}
	}
}
