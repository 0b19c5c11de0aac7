package system_test

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// conntrackSite is a gateway that masquerades, with billing beside the agent on its loopback.
type conntrackSite struct {
	*daemon.Site
	t       *testing.T
	gateway *topology.Gateway
}

func newConntrackSite(t *testing.T, section string) conntrackSite {
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{Masquerade: true})
	g.TrackConnections()
	site := daemon.NewSite(t, g.Namespace)
	site.Configure("collectors: {active_timeout: 100ms, idle_timeout: 50ms, conntrack: "+section+"}", site.Billing())
	site.Collect(1, "billed.jsonl")
	return conntrackSite{site, t, g}
}

// settle waits until billing has all that the gateway forwarded, and requires that it has no more.
func (s conntrackSite) settle(agent *daemon.Process) daemon.Records {
	s.t.Helper()
	// The truth is read last: a busy processor may still hold packets of a connection that has closed.
	agent.Until("billing has the traffic", func() bool { return s.Records("billed.jsonl").Traffic().Octets >= s.gateway.Total().Octets })
	agent.Stop()
	records, want := s.Records("billed.jsonl"), s.gateway.Total()
	if got := records.Traffic(); got != want {
		s.t.Errorf("billed %v, and nftables counted %v", got, want)
	}
	s.StartAgent()
	if got := s.Status().Spool.MeteredOctets; got != want.Octets {
		s.t.Errorf("after a stop and a start the spool has had %d octets, want %d", got, want.Octets)
	}
	return records
}

func TestConntrackBillsOnceAcrossKills(t *testing.T) {
	const kills = 5
	s := newConntrackSite(t, "{}")
	agent := s.StartAgent()
	var stops []func() uint64
	for cpu, family := range topology.Families {
		stops = append(stops, s.gateway.Up(family).DialUDP().Flood(topology.Load{Size: 500, CPU: cpu, Pause: time.Millisecond}))
	}
	download := s.gateway.Up(topology.IPv6).DialTCP()
	for round := range kills {
		download.Reply(200_000)
		agent.Until("the agent has billed some more", func() bool { return s.Status().Spool.MeteredOctets >= uint64(round+1)*200_000 })
		agent.Kill()
		s.gateway.Up(topology.Families[round%2]).TCP(10_000) // which stays in the table, in TIME_WAIT
		agent = s.StartAgent()
	}
	download.Close()
	for _, stop := range stops {
		stop()
	}
	s.gateway.EndConnections()
	gaps := s.settle(agent).Overflows()
	if len(gaps) != kills || len(gaps.Where(func(r daemon.Record) bool { return r.Cause == "not_metering" })) != kills {
		t.Errorf("gaps: %+v", gaps)
	}
}

func TestConntrackReportsWhatEndedWhileItWasDead(t *testing.T) {
	s := newConntrackSite(t, "{}")
	agent := s.StartAgent()
	s.gateway.Up(topology.IPv4).Burst(3, 100)
	agent.Until("the connections have records", func() bool { return s.Status().Spool.MeteredPackets == 3 })
	agent.Kill()
	s.gateway.EndConnections()
	agent = s.StartAgent()
	agent.Until("billing has the gap", func() bool {
		return len(s.Records("billed.jsonl").Where(func(r daemon.Record) bool {
			return r.Cause == "conntrack_loss" && r.UnmeasuredEvents == 3
		})) == 1
	})
	s.settle(agent)
}

func TestConntrackLosesNothingWhileSuspended(t *testing.T) {
	s := newConntrackSite(t, "{receive_buffer: 32KiB}")
	agent := s.StartAgent()
	agent.Signal(syscall.SIGSTOP)
	s.gateway.Up(topology.IPv4).Burst(2000, 100)
	s.gateway.EndConnections()
	agent.Signal(syscall.SIGCONT)
	if gaps := s.settle(agent).Overflows(); len(gaps) > 0 {
		t.Errorf("gaps: %+v", gaps)
	}
}

func TestConntrackWarnsOfOffloadsAtTheStart(t *testing.T) {
	s := newConntrackSite(t, "{}")
	s.gateway.WAN.SetGRO(true)
	agent := s.StartAgent()
	agent.Stop()
	for _, want := range []string{"ethtool -K wan0 gro off", "behind lan0, wan0 may send offloaded buffers"} {
		if !strings.Contains(agent.Stderr(), want) {
			t.Errorf("no %q in:\n%s", want, agent.Stderr())
		}
	}
}

// Here only the agent's own redirect can turn tracking on.
func TestAReloadThatAddsConntrackHasConnectionsTracked(t *testing.T) {
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	for _, setting := range []string{"acct", "timestamp", "events"} {
		g.Sysctl("net.netfilter.nf_conntrack_"+setting, "1")
	}
	s := conntrackSite{daemon.NewSite(t, g.Namespace), t, g}
	configure := func(source string) {
		s.Configure("collectors: {active_timeout: 100ms, idle_timeout: 50ms"+source+"}", s.Billing(), s.Datapath(),
			`filters: {wall: {redirect: "http://192.0.2.1/"}}`, "subscribers: {interfaces: [lan0], unknown: pass}")
	}
	configure("")
	s.Collect(1, "billed.jsonl")
	agent := s.StartAgent()
	configure(", conntrack: {}")
	s.Ask("reload").Succeed()
	g.Up(topology.IPv4).UDP(10, 100)
	s.settle(agent)
}

func TestConntrackDoesNotBillAgainWhatAnotherSourceBilled(t *testing.T) {
	s := newConntrackSite(t, "{}")
	flow := s.gateway.Up(topology.IPv4).DialUDP()
	for _, source := range []string{"conntrack: {}", "capture: {interfaces: [lan0]}", "conntrack: {}"} {
		s.Configure("collectors: {"+source+"}", s.Billing())
		agent := s.StartAgent()
		flow.Send(5, 100)
		agent.Stop()
	}
	s.settle(s.StartAgent())
}
