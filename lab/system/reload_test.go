package system_test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"

	"tallygate/exporter/crane/client"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

func craneSessionsOf(site *daemon.Site, sessions ...string) string {
	return fmt.Sprintf(`crane: {listen: ["tcp://%s"], sessions: [%s]}`, site.CRANE, strings.Join(sessions, ", "))
}

func serverIsActive(site *daemon.Site, session int) func() bool {
	return func() bool { return site.Status().CRANE.Sessions[session].Servers[0].State == client.Active }
}

func TestReloadLeavesAnUnchangedSessionConnected(t *testing.T) {
	const first, second = "{id: 1, servers: [{address: 127.0.0.1}]}", "{id: 2, ack_timeout: %ds, servers: [{address: 127.0.0.1}]}"
	s := newAPISite(t)
	s.Configure(craneSessionsOf(s.Site, first))
	agent := s.StartAgent()
	s.Collect(1, "first.jsonl")
	agent.Until("the server is active", serverIsActive(s.Site, 0))

	s.Configure(craneSessionsOf(s.Site, first, fmt.Sprintf(second, 5)), s.plainAPI())
	agent.Signal(syscall.SIGHUP)
	agent.Until("the signal has reloaded", func() bool { return s.Status().Configuration.Applied == 1 })
	s.Collect(2, "second.jsonl")
	agent.Until("the new session's server is active", serverIsActive(s.Site, 1))

	s.Configure(craneSessionsOf(s.Site, first, fmt.Sprintf(second, 6)))
	wantExit(t, s.Ask("reload"), 0, "Changes: api, crane.sessions")
	agent.Until("it is back", serverIsActive(s.Site, 1))
	if status := s.Status().CRANE; status.Accepted != 3 || !serverIsActive(s.Site, 0)() {
		t.Errorf("the first server has not kept its connection: %+v", status)
	}
	wantText(t, agent.Stderr(), `msg="configuration applied" by=SIGHUP`)
}

func TestReloadOfABadConfigurationChangesNothing(t *testing.T) {
	s := newAPISite(t)
	s.Configure(s.Billing())
	agent := s.StartAgent()
	s.Collect(1, "bills.jsonl")
	agent.Until("the server is active", serverIsActive(s.Site, 0))
	before := s.Status().Configuration.ETag
	taken, err := net.Listen("tcp", s.address)
	rig.Check(t, err)
	defer taken.Close()
	refused := func(status int, says ...string) {
		t.Helper()
		wantExit(t, s.Ask("reload"), status, says...)
		now := s.Status()
		if now.Configuration.ETag != before || now.CRANE.Accepted != 1 || !serverIsActive(s.Site, 0)() ||
			len(now.Spool.Consumers) != 1 || now.IPFIX != nil || !slices.Equal(alarmNames(now), []string{"reload_failed"}) {
			t.Errorf("after %q: %+v", says, now)
		}
	}
	s.Configure("spool: {max_size: lots}", "crame: {}")
	refused(2, "tallygate.yaml:3: spool.max_size", `tallygate.yaml:4: crame: unknown key: did you mean "crane"?`)
	s.Write("tallygate.yaml", []byte("state_dir: elsewhere\ncontrol: {socket: other.sock}"))
	refused(1, "needs a restart: state_dir, control.socket")
	s.Write("tallygate.yaml", nil)
	refused(2, "is empty")
	s.Configure(s.plainAPI())
	refused(1, "api.listen", "address already in use")
	s.Configure("collectors: {capture: {files: [missing.pcap]}}")
	refused(1, "missing.pcap")
	// Only a start finds this, after the other parts have changed.
	s.Configure(s.Billing(), `ipfix: {collectors: [{address: "udp://`+s.address+`"}]}`, `api: {listen: ["http://`+s.CRANE+`"]}`)
	refused(1, "api.listen", "address already in use")

	s.Configure(s.Billing())
	if wantExit(t, s.Ask("reload"), 0, "Changes: none"); len(s.Status().Alarms) > 0 {
		t.Errorf("alarms: %v", s.Status().Alarms)
	}
}

func TestReloadClearsTheAlarmsOfWhatItRemoves(t *testing.T) {
	s := newAPISite(t)
	s.Configure(`diameter: {origin_host: gw1.example.net, origin_realm: example.net, peers: [{address: "tcp://`+s.address+`"}]}`, "gy: {}")
	agent := s.StartAgent()
	agent.Until("the peer is down", func() bool { return len(s.Status().Alarms) > 0 })
	s.Configure()
	if wantExit(t, s.Ask("reload"), 0); len(s.Status().Alarms) > 0 || s.Status().Diameter != nil {
		t.Errorf("got %+v", s.Status())
	}
}

// These sources count nothing while they are stopped.
func TestReloadLeavesNoGapInLiveCaptureOrConntrack(t *testing.T) {
	for name, sources := range map[string][2]string{
		"capture":   {"capture: {interfaces: [lan0]}", "capture: {interfaces: [lan0, absent0]}"},
		"conntrack": {"conntrack: {}", "conntrack: {}"},
	} {
		t.Run(name, func(t *testing.T) {
			rig.NeedTools(t, "nsenter")
			g := topology.NewGateway(t, topology.Options{})
			g.TrackConnections()
			site := daemon.NewSite(t, g.Namespace)
			configure := func(round int) {
				site.Configure(site.Billing(), fmt.Sprintf("collectors: {active_timeout: %dms, idle_timeout: 50ms, %s}", 100+round, sources[round%2]))
			}
			configure(0)
			agent := site.StartAgent()
			site.Collect(1, "bills.jsonl")
			flow := g.Up(topology.IPv4).DialUDP()
			stop := meanwhile(func() { flow.Send(5, 500) })
			for round := 1; round <= 20; round++ {
				configure(round)
				_, err := site.Client().Reload(t.Context())
				rig.Check(t, err)
				if absent := slices.Contains(alarmNames(site.Status()), "interface_absent"); absent != strings.Contains(sources[round%2], "absent0") {
					t.Errorf("round %d has the alarms %v", round, site.Status().Alarms)
				}
			}
			stop()
			agent.Until("billing has the traffic", func() bool { return site.Records("bills.jsonl").Traffic().Octets >= g.Total().Octets })
			if records := site.Records("bills.jsonl"); records.Traffic() != g.Total() || len(records.Overflows()) > 0 {
				t.Errorf("billed %v of %v, with the gaps %v", records.Traffic(), g.Total(), records.Overflows())
			}
			if counted := site.Status().Sources[0].Octets; counted != g.Total().Octets {
				t.Errorf("the source was restarted: it has seen %d octets of %d", counted, g.Total().Octets)
			}
		})
	}
}

// meanwhile repeats work, at least once, until it is stopped.
func meanwhile(work func()) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			work()
			select {
			case <-stopping:
				return
			default:
			}
		}
	}()
	return func() { close(stopping); <-stopped }
}
