package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"tallygate/lab/daemon"
	"tallygate/lab/freeradius"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// agent is the product under test.
type agent struct {
	*daemon.Process
	binary, disk string
	ready        bool
	// all has every process so far.
	all []*daemon.Process
	// overtaken counts the foreign programs that each has met, and restored has those that began on a copy.
	overtaken map[*daemon.Process]int
	restored  map[*daemon.Process]bool
}

// configuration has short timers, so that brief faults outlast them. Reloads change the numbered values.
const configuration = `state_dir: %[1]s/state
control: {socket: control.sock}
api: {loopback_read: true}
%[2]s
spool: {max_size: %[3]s}
collectors: {active_timeout: %[4]s, idle_timeout: 1s, max_flows: %[5]s, kernel: {interfaces: [lan0]}}
crane:
  listen: ["tcp://198.18.3.1:17000"]
  sessions:
    - {id: 1, name: billing, ack_timeout: %[6]s, servers: [{address: 198.18.3.11, priority: 20}, {address: 198.18.3.12, priority: 10}]}
    - {id: 2, name: audit, ack_timeout: 1s, servers: [{address: 198.18.3.13}]}
ipfix:
  collectors: [{address: "tcp://198.18.3.18:4739", required: true, reconnect_min: 100ms, reconnect_max: 500ms}]
subscribers: {interfaces: [lan0], unknown: drop, default_policy: postpaid, usage_interval: 1s}
policies:
  postpaid: {credit: none}
  gy: {credit: gy}
  prepaid: {credit: prepaid, interim_interval: 2s}
diameter:
  origin_host: gw1.example.net
  origin_realm: example.net
  watchdog: %[7]s
  reconnect: 300ms
  connect_timeout: 2s
  peers:
    - {address: "tcp://198.18.3.14:3868", applications: [gy], priority: 20}
    - {address: "tcp://198.18.3.15:3868", applications: [gy], priority: 10}
    - {address: "tcp://198.18.3.16:3868", applications: [pcn]}
gy: {tx_timeout: 1s, failover: true, failure_handling: %[8]s, replay: {interval: 1s}}
forecast: {capacity: 10Gbit}
radius:
  nas_identifier: gw1
  servers: [{address: "udp://198.18.3.17:1812", accounting: "udp://198.18.3.17:1813", secret_file: radius.secret}]
  retransmit: 300ms
  timeout: 3s
  probe_interval: 200ms
pcn:
  destination_realm: example.com
  egress: {interface: wan0, aggregates: [{id: far-near, source: [198.18.2.0/24]}]}
  ingress: {interface: wan0, aggregates: [{id: near-far, destination: [198.18.2.0/24]}]}
  interior: [{interface: wan0, admissible_rate: 1Mbit, supportable_rate: 2Mbit}]
`

func (w *world) installAgent() {
	w.agent = agent{
		binary: w.buildAgent(), disk: topology.TmpFS(w.t, "24m"), overtaken: map[*daemon.Process]int{}, restored: map[*daemon.Process]bool{},
	}
	w.site.Write("radius.secret", []byte(freeradius.Secret))
	w.configure()
	w.t.Cleanup(func() {
		for _, process := range w.agent.all {
			fmt.Fprintf(w.journal, "Agent %d:\n%s", process.PID(), process.Stderr())
		}
	})
	w.launchAgent()
	w.needAgent()
}

// configure writes one of the configuration's variants. The small spool and table overflow.
func (w *world) configure() {
	either := func(values ...string) string { return values[w.random.IntN(len(values))] }
	text := fmt.Appendf(nil, configuration, w.agent.disk, w.site.Datapath(),
		either("8MiB", "8MiB", "32KiB"), either("1s", "2s"), either("4096", "4096", "64"), either("1s", "2s"), either("1s", "2s"),
		either("continue", "retry_and_terminate", "terminate"))
	w.must(os.Rename(w.site.Write("draft.yaml", text), w.site.Config()))
}

func (w *world) launchAgent() {
	w.agent.Process = daemon.Start(w.t, w.gateway.Command(w.agent.binary, "run", "-c", w.site.Config()))
	w.agent.ready, w.agent.all = false, append(w.agent.all, w.agent.Process)
}

// agentReady reports whether the process has ever answered. It must not end of its own accord.
func (w *world) agentReady() bool {
	if w.agent.Exited() {
		w.t.Fatalf("the agent ended by itself:\n%s", w.agent.Stderr())
	}
	if !w.agent.ready {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_, err := w.site.Client().Status(ctx)
		w.agent.ready = err == nil
	}
	return w.agent.ready
}

// needAgent ends whatever keeps the agent from running, and waits for it.
func (w *world) needAgent() {
	w.end(theAgent)
	if !w.agentReady() {
		w.end(theDisk)
		rig.Eventually(w.t, "the agent answers", w.agentReady)
	}
}

func (w *world) killAgent() (end func()) {
	w.agentReady()
	w.agent.Kill()
	waits := w.random.IntN(4) > 0 // otherwise the next faults meet a starting agent
	return func() {
		w.launchAgent()
		if waits {
			rig.Eventually(w.t, "the agent answers", w.agentReady)
		}
	}
}

// reload does not wait for the change, so that other faults strike in the middle of it.
func (w *world) reload() (end func()) {
	w.needAgent()
	w.configure()
	command := w.site.Ask("reload")
	return func() {
		if within(time.Second, command.Exited) && command.Wait() == 0 {
			w.tally.add("reloads seen to complete", 1)
		}
	}
}
