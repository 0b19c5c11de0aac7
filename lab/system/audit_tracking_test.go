package system_test

import (
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf/asm"

	"tallygate/lab/topology"
)

func TestAuditKeepsTrackingOnAfterAFlush(t *testing.T) {
	t.Parallel()
	s := newAuditSite(t, topology.OffloadsOff)
	g := s.gateway
	g.TrackConnections()
	s.start("auto", "collectors: {conntrack: {}}")
	flow := g.Up(topology.IPv4).UDP(200, 972)
	g.Run("nft", "flush ruleset")
	s.awaitAlarm("conntrack_not_tracking", "nft flush ruleset", "ct state new")
	flow.Send(200, 972)
	g.Run("nft", "flush ruleset")
	g.Up(topology.IPv6).UDP(200, 952)

	g.Run("sh", "-ec", s.diagnosis("conntrack_tracking").Mend)
	s.awaitCalm()
	tables := g.Run("nft", "list tables")
	if strings.Contains(tables, "tallygate") {
		t.Errorf("left behind: %s", tables)
	}
	s.expect(s.stored(), topology.Count{Octets: 600_000, Packets: 600}, 1)
}

func TestAuditSaysThatNothingWasEverTracked(t *testing.T) {
	t.Parallel()
	s := newAuditSite(t, topology.OffloadsOff)
	g := s.gateway
	g.TrackConnections()
	g.Run("nft", "flush ruleset")
	s.start("auto", "collectors: {conntrack: {}}")
	from := time.Now().UnixMilli()
	raised := s.alarms()
	if len(raised) != 1 || !strings.Contains(raised[0].Detail, "nothing is metered") {
		t.Errorf("at the start: %+v", raised)
	}
	g.Run("nft", "table ip t { chain c { ct state new; notrack; }; }")
	s.awaitFault("conntrack_notrack", "ip t c")
	s.awaitAlarm("conntrack_not_tracking", "only IPv4 is metered")
	until := time.Now().UnixMilli()
	g.TrackConnections()
	g.Run("nft", "delete table ip t")
	s.awaitCalm()
	expectGapOver(t, s.stored(), from, until)
}

func TestAuditIsQuietWithIPv4RulesAloneAndAHarmlessXDPProgram(t *testing.T) {
	t.Parallel()
	const xdpPass = 2
	s := newAuditSite(t, topology.OffloadsOff)
	g := s.gateway
	g.TrackConnections()
	g.Run("nft", "flush ruleset; table ip t { chain c { type filter hook forward priority 0; ct state new; }; }")
	s.ip("-6 address flush scope global")
	s.attachXDP(asm.Mov.Imm(asm.R0, xdpPass))
	s.start("auto", "collectors: {conntrack: {}}")
	g.Up(topology.IPv4).UDP(10, 972)
	s.expectNoAuditAlarm()

	s.ip("address add 2001:db8:1::1/64 dev lan0 nodad")
	s.awaitAlarm("conntrack_not_tracking", "only IPv4 is metered")
}
