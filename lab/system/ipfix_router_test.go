package system_test

import (
	"net/netip"
	"testing"

	"tallygate/exporter/ipfix"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// farCollector is an agent with a required UDP collector one router away. The router has to look for the collector's host.
type farCollector struct {
	*daemon.Site
	t       *testing.T
	network *topology.Gateway
	address netip.AddrPort
}

// newFarCollector leaves the host off: its link is up, as a switch would keep it, and nothing answers there.
func newFarCollector(t *testing.T, family topology.Family) *farCollector {
	network := topology.NewGateway(t, topology.Options{})
	network.Run("ip", "address", "add", "fe80::1/64", "dev", network.WAN.Name) // the source of its neighbour solicitations
	host := network.Server.Address(family).Next()
	f := &farCollector{daemon.NewSite(t, network.Client.Namespace), t, network, netip.AddrPortFrom(host, ipfix.DefaultPort)}
	f.Configure(ipfixSection(f.address, ", required: true, reconnect_max: 1s"))
	return f
}

// switchOn starts nfcapd before the host gets its address, so that no datagram finds a closed port.
func (f *farCollector) switchOn() *nfcapd {
	host := f.network.Server
	host.Namespace.Sysctl("net.ipv4.ip_nonlocal_bind", "1")
	host.Namespace.Sysctl("net.ipv6.ip_nonlocal_bind", "1")
	collector := startNfcapd(f.t, host.Namespace.Command, f.address)
	host.Namespace.Run("ip", "address", "add", f.address.Addr().String(), "dev", host.Name)
	return collector
}

func (f *farCollector) status() ipfix.CollectorStatus { return f.Status().IPFIX.Collectors[0] }

func (f *farCollector) wantPending(want uint64) {
	f.t.Helper()
	status := f.status()
	if status.Pending != want {
		f.t.Fatalf("%d records should wait: %+v", want, status)
	}
}

func TestUDPCollectorThatIsOffBehindARouterLosesNothing(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	const rounds = 12
	cases := []struct {
		name      string
		family    topology.Family
		interrupt func(*daemon.Process)
	}{
		{"running", topology.IPv4, nil},
		{"stopped", topology.IPv6, (*daemon.Process).Stop},
		{"killed", topology.IPv4, (*daemon.Process).Kill},
	}
	// The cases mostly wait for the router, so they take each step together.
	var sites []*farCollector
	var agents []*daemon.Process
	var want topology.Count
	for _, c := range cases {
		f := newFarCollector(t, c.family)
		want = spoolEveryKind(t, f.Site, rounds)
		agent := f.StartAgent()
		agent.Until(c.name+": the records are on their way", func() bool {
			status := f.status()
			return status.Sent == rounds*ipfixKinds || status.Failures > 0
		})
		if c.interrupt != nil {
			c.interrupt(agent)
			agent = f.StartAgent()
		}
		sites, agents = append(sites, f), append(agents, agent)
	}
	var collectors []*nfcapd
	for i, f := range sites {
		agents[i].Until(cases[i].name+": the collector is an alarm", alarmRaised(f.Site, string(ipfix.AlarmCollectorDown)))
		f.wantPending(rounds * ipfixKinds)
		collectors = append(collectors, f.switchOn())
	}
	for i, f := range sites {
		agents[i].Until(cases[i].name+": the backlog is sent", func() bool { return f.status().Pending == 0 })
		if alarmRaised(f.Site, string(ipfix.AlarmCollectorDown))() {
			t.Errorf("%s: the alarm is still raised", cases[i].name)
		}
		agents[i].Stop()
		collectors[i].finish(want)
	}
}
