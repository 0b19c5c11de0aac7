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
	)
	for name, c := range map[string]struct {
		attach, source string
		family         topology.Family
		nat, kill      bool
	}{
		"conntrack with NAT and a kill": {"tcx", conntrack, topology.IPv4, true, true},
		"conntrack in IPv6":             {"clsact", conntrack, topology.IPv6, true, false},
		"capture":                       {"clsact", capture, topology.IPv4, false, false},
		"capture in IPv6":               {"tcx", capture, topology.IPv6, false, false},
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
			s.start(c.attach, gysite.Diameter(charging.StartOCS("ocs.example.net")), gyPatient, gyPolicy,
				"subscribers: {interfaces: [lan0], unknown: drop, default_policy: metered}", "collectors: {active_timeout: 1s, idle_timeout: 1s, "+c.source+"}")
			s.Ask(charging.AddArguments()...).Succeed()
			flow := g.Up(c.family).UDP(10, 900)
			flow.Reply(10, 900)

			// Each round sends far more than is left, in both directions of the flow and on new flows.
			overrun := func() {
				dropped, stored := s.Status().Subscribers.Packets, s.Status().Spool.Records
				flow.Spill(200, 900)
				g.Up(c.family).Burst(5, 900)
				s.agent.Until("packets are dropped", func() bool { return s.Status().Subscribers.Packets != dropped })
				if stored == 0 {
					s.agent.Until("flows are recorded", func() bool { return s.Status().Spool.Records > 0 })
				}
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
