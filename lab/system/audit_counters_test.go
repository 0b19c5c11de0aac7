package system_test

import (
	"strings"
	"testing"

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
		if gaps := gapsIn(s.stored()); len(gaps) > 0 {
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
