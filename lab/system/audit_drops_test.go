package system_test

import (
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/topology"
)

func TestDroppedPacketsAreInNoFlowRecord(t *testing.T) {
	t.Parallel()
	const (
		conntrack = "conntrack: {}"
		capture   = "capture: {interfaces: [lan0]}"
		farKernel = "kernel: {interfaces: [wan0]}"
	)
	for name, c := range map[string]struct {
		attach, source    string
		family            topology.Family
		nat, kill, bridge bool
	}{
		"conntrack with NAT and a kill": {attach: "tcx", source: conntrack, family: topology.IPv4, nat: true, kill: true},
		"conntrack in IPv6":             {attach: "clsact", source: conntrack, family: topology.IPv6, nat: true},
		"conntrack under br_netfilter":  {attach: "tcx", source: conntrack, family: topology.IPv4, nat: true, bridge: true},
		"capture":                       {attach: "clsact", source: capture, family: topology.IPv4},
		"capture in IPv6":               {attach: "tcx", source: capture, family: topology.IPv6},
		"capture on the far side":       {attach: "clsact", source: "capture: {interfaces: [wan0]}", family: topology.IPv4},
		"capture behind NAT":            {attach: "tcx", source: "capture: {interfaces: [wan0]}", family: topology.IPv6, nat: true},
		"kernel on the far side":        {attach: "tcx", source: farKernel, family: topology.IPv6},
		"kernel behind NAT, and a kill": {attach: "clsact", source: farKernel, family: topology.IPv4, nat: true, kill: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			charging := newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 100_000, Grant: 100_000})
			g := charging.Gateway
			s := &auditSite{postpaidSite{kernelSite: kernelSite{Site: charging.Site.Site, gateway: g, t: t}}}
			g.TrackConnections()
			if c.nat {
				g.WAN.Masquerade()
			}
			facing := "lan0"
			if c.bridge {
				facing = "br0"
				s.bridgeLAN()
				s.addPort("lan0")
				g.Sysctl("net.bridge.bridge-nf-call-iptables", "1")
			}
			s.start(c.attach, gysite.Diameter(charging.StartOCS("ocs.example.net")), gyPatient, gyPolicy,
				"subscribers: {interfaces: ["+facing+"], unknown: drop, default_policy: metered}", "collectors: {active_timeout: 1s, idle_timeout: 1s, "+c.source+"}")
			s.Ask(charging.AddArguments()...).Succeed()
			flow := g.Up(c.family).UDP(10, 900)
			flow.Reply(10, 900)

			// Each round sends far more than is left, in both directions of the flow and on new flows.
			overrun := func() {
				flow.Spill(200, 900)
				g.Up(c.family).Burst(5, 900)
				s.agent.Until("flows are recorded", func() bool { return s.Status().Spool.Records > 0 })
			}
			overrun()
			if c.kill {
				s.agent.Kill()
				flow.Spill(100, 900)
				s.agent = s.StartAgent()
			}
			overrun()

			billed := s.stored().Where(func(r daemon.Record) bool { return r.Protocol == 17 }).Traffic()
			if billed != g.Total() || billed.Octets > 100_000 || billed.Octets < 99_000 {
				t.Errorf("billed %+v, and %+v passed", billed, g.Total())
			}
		})
	}
}
