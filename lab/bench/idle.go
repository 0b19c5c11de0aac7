package main

import (
	"time"

	"tallygate/exporter/crane/client"
	"tallygate/lab/topology"
)

const idleTime = 10 * time.Second

func benchIdle(t topology.T) {
	site, agent := startMetering(t, topology.NewGateway(t, topology.Options{}),
		"collectors: {active_timeout: 2s, idle_timeout: 1s, kernel: {interfaces: [lan0]}}")
	site.Collect(1, "out.jsonl")
	agent.Until("the server is active", func() bool { return site.Status().CRANE.Sessions[0].Servers[0].State == client.Active })
	time.Sleep(time.Second)
	before := agent.Value("io", "write_bytes")
	time.Sleep(idleTime)
	resident, written := agent.Megabytes("VmRSS"), agent.Value("io", "write_bytes")-before
	figure("Resident memory", "%.0f MB, of which %.0f anonymous %s", resident, agent.Megabytes("RssAnon"), verdict("25", resident < 25))
	figure("Written to disk in "+idleTime.String(), "%d bytes %s", written, verdict("0", written == 0))
}
