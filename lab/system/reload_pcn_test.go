package system_test

import (
	"fmt"
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/decision"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

func TestReloadOfPCNKeepsDecisionsAndReports(t *testing.T) {
	t.Parallel()
	for name, egress := range map[string]struct{ key, collectors string }{
		"kernel":  {key: "interface: lan0, "},
		"capture": {collectors: "collectors: {capture: {interfaces: [lan0]}}"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.NeedTools(t, "nsenter")
			g := topology.NewGateway(t, topology.Options{})
			var point *decision.Point
			g.Do(func() { point = decision.Start(t, pcnListener(t, "127.0.0.1:3868")) })
			site := daemon.NewSite(t, g.Namespace)
			configure := func(round int) {
				site.Configure(pcnDiameter("127.0.0.1:3868"), egress.collectors, site.Datapath(), fmt.Sprintf(
					"pcn: {egress: {%ssmoothing: 0.5, answer_timeout: %ds, aggregates: [{id: a-b, source: ['2001:db8:1::/64']}]},"+
						" ingress: {interface: wan0, aggregates: [{id: b-a, destination: [198.18.2.0/24]}]}}", egress.key, 60+round))
			}
			configure(0)
			agent := pcnStart(site)
			marked := decision.Dial(t, g.Up(topology.IPv6))
			admitted, refused := decision.Dial(t, g.Up(topology.IPv4)), decision.Dial(t, g.Up(topology.IPv4))
			admitted.Send(decision.NotPCN, 1)
			site.Ask("pcn", "block", "b-a").Succeed()
			marked.Send(decision.ThresholdMarked, 1)
			marked.SetRate(1e6)
			agent.Until("the onset is reported", func() bool { return len(point.Reports()) > 0 })

			const rounds = 5
			for round := 1; round <= rounds; round++ {
				configure(round)
				reloading := site.Ask("reload")
				admitted.Send(decision.NotPCN, 1)
				refused.Send(decision.NotPCN, 1)
				wantExit(t, reloading, 0, "Changes: pcn.egress.answer_timeout")
			}
			agent.Until("the decision has held", func() bool {
				status := site.Status().PCN
				return status.Ingress.Aggregates[0].State == "blocked" && status.Packets.Blocked == rounds &&
					admitted.Received() == 1+rounds && refused.Received() == 0
			})
			agent.Until("the marks are measured", func() bool { return site.Status().PCN.Egress.Aggregates[0].CLE > 0.9 })
			marked.SetRate(0)
			agent.Until("the end is reported", func() bool { return pcnHasEnded(point) })
		})
	}
}
