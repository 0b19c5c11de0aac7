package system_test

import (
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// sendPastTheQueue has the gateway send frames on lan0 by a way that no tc program sees.
func (s *auditSite) sendPastTheQueue(count int) {
	s.t.Helper()
	frame := make([]byte, 100)
	copy(frame, s.gateway.Client.MAC)
	s.gateway.Do(func() {
		socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		rig.Check(s.t, err)
		defer func() { rig.Check(s.t, unix.Close(socket)) }()
		rig.Check(s.t, unix.SetsockoptInt(socket, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1))
		for range count {
			rig.Check(s.t, unix.Sendto(socket, frame, 0, &unix.SockaddrLinklayer{Ifindex: s.gateway.LAN.Index}))
		}
	})
}

func TestAuditWarnsOfPacketsThatOnlyTheLinkCounted(t *testing.T) {
	eachAttach(t, func(t *testing.T, attach string) {
		s := newAuditSite(t, topology.OffloadsOff)
		s.start(attach, kernelOnLAN)
		s.sendPastTheQueue(400)
		s.awaitFault("link_counters_differ", "lan0 has sent about")
		gaps := gapsIn(s.stored())
		if len(gaps) > 0 {
			t.Errorf("gaps: %+v", gaps)
		}
	})
}

// One gateway has every offload on, and the other merges wire packets and shapes the downlink.
func TestAuditIsQuietUnderIperf3(t *testing.T) {
	rig.NeedTools(t, "iperf3", "tc")
	eachAttach(t, func(t *testing.T, attach string) {
		s := newAuditSite(t, topology.OffloadsOn)
		g := s.gateway
		if attach == "clsact" {
			g.Client.SetSegmentation(false)
			g.LAN.SetGRO(true)
			g.Run("tc", strings.Fields("qdisc add dev lan0 root tbf rate 50mbit burst 128k limit 3m")...)
		}
		server := daemon.Start(t, g.Server.Namespace.Command("iperf3", "--server", "--one-off", "--forceflush", "--bind", "198.18.2.2"))
		server.Until("iperf3 listens", func() bool { return strings.Contains(server.Stdout(), "listening") })
		s.start(attach, kernelOnLAN, clientOn("lan0"))
		daemon.Start(t, g.Client.Namespace.Command("iperf3", "--client", "198.18.2.2", "--bidir", "--bitrate", "200M", "--time", "7")).Succeed()
		s.expectNoAuditAlarm()
		if g.Uplink().Octets < 1e6 || g.Downlink().Octets < 1e6 {
			t.Errorf("only %+v and %+v passed", g.Uplink(), g.Downlink())
		}
	})
}

func TestAuditIsQuietThroughKillsFlapsAndReloads(t *testing.T) {
	eachAttach(t, func(t *testing.T, attach string) {
		s := newAuditSite(t, topology.OffloadsOff)
		g := s.gateway
		s.start(attach, kernelOnLAN, clientOn("lan0"))
		g.Up(topology.IPv4).DialUDP().Flood(topology.Load{Size: 100, Pause: 200 * time.Microsecond})
		// Each table swap is a second of traffic, so four of them span two of the audit's samples.
		carryOn := func() {
			swaps := s.tableSwaps()
			s.agent.Until("some seconds of traffic have passed", func() bool { return s.tableSwaps() >= swaps+4 })
		}
		s.configure(attach, "collectors: {active_timeout: 1s, kernel: {interfaces: [lan0]}}", clientOn("lan0"))
		s.Ask("reload").Succeed()
		s.ip("link set lan0 down")
		s.raiseLAN("lan0")
		carryOn()
		s.expectNoAuditAlarm()
		s.agent.Kill()
		s.agent = s.StartAgent()
		carryOn()
		s.expectNoAuditAlarm()
		gaps := gapsIn(s.stored())
		if len(gaps) > 0 {
			t.Errorf("gaps: %+v", gaps)
		}
	})
}

func (s *auditSite) tableSwaps() uint64 {
	for _, counter := range s.Status().Sources[0].Counters {
		if counter.Name == "table_swaps" {
			return counter.Value
		}
	}
	return 0
}
