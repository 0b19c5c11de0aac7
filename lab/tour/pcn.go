package main

import (
	"fmt"
	"strings"
	"time"

	"tallygate/lab/daemon"
	"tallygate/lab/decision"
	"tallygate/lab/topology"
)

func playPCN(t topology.T) {
	domain := decision.NewDomain(t)
	shown := 0
	await := func(kind string) {
		for deadline := time.Now().Add(time.Minute); !domain.Controller.Did(kind); time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("the decision point did not %s; it did %v", kind, domain.Controller.Steps())
			}
		}
		time.Sleep(time.Second)
		steps := domain.Controller.Steps()
		for _, step := range steps[shown:] {
			fmt.Printf("    decision point: %-9s  %s\n", step.Kind, step.Detail)
		}
		shown = len(steps)
	}
	var calls []*decision.Call
	setRates := func(rate int64) {
		for _, call := range calls {
			call.SetRate(rate)
		}
	}

	say("An ingress, an interior and an egress node. The interior link admits %.1f Mbit/s and supports %.1f.", decision.Admissible/1e6, decision.Supportable/1e6)
	say("Eight calls of 0.25 Mbit/s are more than it admits, so it marks them.")
	for i := range 8 {
		calls = append(calls, domain.Call(t, topology.Families[i%2], 250_000))
	}
	await("block")
	showPCN("egress", domain.Egress)
	late := domain.Call(t, topology.IPv4, 0)
	late.Send(decision.NotPCN, 50)
	time.Sleep(decision.Period)
	say("A ninth call sends 50 packets, and %d arrive.", late.Received())
	showPCN("ingress", domain.Ingress)

	say("The eight calls treble their rate, to 6 Mbit/s in all.")
	setRates(750_000)
	time.Sleep(2500 * time.Millisecond)
	showPCN("egress", domain.Egress)
	say("The decision point's flow termination is switched on.")
	domain.Controller.Terminates.Store(true)
	await("terminate")
	show("tallygate pcn flows "+decision.Aggregate, domain.Ingress.Ask("pcn", "flows", decision.Aggregate).Succeed())
	showPCN("egress", domain.Egress)

	say("The calls fall quiet.")
	setRates(50_000)
	await("admit")
	showPCN("ingress", domain.Ingress)
}

func showPCN(role string, site *daemon.Site) {
	status := site.Ask("status").Succeed()
	show("tallygate status    # at the "+role, status[strings.Index(status, "\nPCN ")+1:])
}
