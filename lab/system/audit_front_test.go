package system_test

import (
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

const kernelOnLAN = "collectors: {kernel: {interfaces: [lan0]}}"

func (s *auditSite) loadProgram(kind ebpf.ProgramType, steps ...asm.Instruction) *ebpf.Program {
	s.t.Helper()
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: kind, Instructions: append(steps, asm.Return())})
	rig.Check(s.t, err)
	s.t.Cleanup(func() { _ = program.Close() })
	return program
}

// overtakeByTCX puts a program with one verdict first in both directions of lan0.
func (s *auditSite) overtakeByTCX(verdict netlink.TcAct) {
	s.t.Helper()
	program := s.loadProgram(ebpf.SchedCLS, asm.Mov.Imm(asm.R0, int32(verdict)))
	for _, direction := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
		s.gateway.Do(func() {
			attached, err := link.AttachTCX(link.TCXOptions{Interface: s.gateway.LAN.Index, Program: program, Attach: direction, Anchor: link.Head()})
			rig.Check(s.t, err)
			s.t.Cleanup(func() { _ = attached.Close() })
		})
	}
}

// overtakeByFilter does the same with tc filters of the agent's own priority.
func (s *auditSite) overtakeByFilter(verdict netlink.TcAct) {
	s.t.Helper()
	program := s.loadProgram(ebpf.SchedCLS, asm.Mov.Imm(asm.R0, int32(verdict)))
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		rig.Check(s.t, s.gateway.Netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: s.gateway.LAN.Index, Parent: parent, Priority: 1, Protocol: unix.ETH_P_ALL},
			Fd:          program.FD(), DirectAction: true,
		}))
	}
}

func eachRival(t *testing.T, test func(t *testing.T, attach string, overtake func(*auditSite, netlink.TcAct))) {
	t.Parallel()
	for _, c := range []struct {
		name, attach string
		overtake     func(*auditSite, netlink.TcAct)
	}{
		{"TCX before TCX", "tcx", (*auditSite).overtakeByTCX},
		{"TCX before clsact", "clsact", (*auditSite).overtakeByTCX},
		{"a filter before clsact", "clsact", (*auditSite).overtakeByFilter},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			test(t, c.attach, c.overtake)
		})
	}
}

// awaitFront waits until doctor, which reads the kernel, finds the agent's programs first again.
func (s *auditSite) awaitFront() {
	s.t.Helper()
	s.awaitLog("getting back in front")
	s.agent.Until("the programs are in place", func() bool {
		return s.Status().Sources[0].Inputs == 1 && s.diagnosis("foreign_program").Detail == ""
	})
}

func TestAuditGetsBackInFront(t *testing.T) {
	eachRival(t, func(t *testing.T, attach string, overtake func(*auditSite, netlink.TcAct)) {
		s := newAuditSite(t, topology.OffloadsOff)
		s.start(attach, kernelOnLAN, clientOn("lan0"))
		flow := s.gateway.Up(topology.IPv4).UDP(5, 972)
		overtake(s, netlink.TC_ACT_OK)
		s.awaitFront()
		flow.Reply(5, 972)
		flow.Send(5, 972)
		charged := s.show("alice")
		s.expectNoAuditAlarm()

		// The next start finds all as it should be.
		records := s.settle(s.agent)
		s.expect(records, s.gateway.Total(), 1)
		if charged.Octets() != s.gateway.Total().Octets {
			t.Errorf("charged %d of %+v", charged.Octets(), s.gateway.Total())
		}
	})
}

func TestAuditGetsBackInFrontAtAStart(t *testing.T) {
	eachRival(t, func(t *testing.T, attach string, overtake func(*auditSite, netlink.TcAct)) {
		for _, source := range []string{kernelOnLAN, ""} {
			s := newAuditSite(t, topology.OffloadsOff)
			s.start(attach, source, clientOn("lan0"))
			s.agent.Kill()
			overtaken := time.Now().UnixMilli()
			overtake(s, netlink.TC_ACT_OK)
			flow := s.gateway.Up(topology.IPv4).UDP(400, 972)
			missedUntil := time.Now().UnixMilli()
			if s.diagnosis("foreign_program").Detail == "" {
				t.Error("doctor finds nothing")
			}
			s.agent = s.StartAgent()
			flow.Send(3, 972)
			flow.Reply(2, 972)
			charged := s.show("alice")
			records := s.stored()
			expectGapOver(t, records, overtaken, missedUntil)
			if charged.Octets() != 5000 || len(gapsIn(records)) != 1 || source != "" && records.Traffic().Octets != 5000 {
				t.Errorf("charged %d and billed %+v of 5000, with the gaps %+v", charged.Octets(), records.Traffic(), gapsIn(records))
			}
		}
	})
}

// A rival that hands packets on lets both our old place and our new one see them.
func TestAuditCountsNothingTwiceOnItsWayToTheFront(t *testing.T) {
	eachRival(t, func(t *testing.T, attach string, overtake func(*auditSite, netlink.TcAct)) {
		s := newAuditSite(t, topology.OffloadsOff)
		s.start(attach, kernelOnLAN)
		stop := s.gateway.Up(topology.IPv4).DialUDP().Flood(topology.Load{Size: 100, Pause: 100 * time.Microsecond})
		overtake(s, netlink.TC_ACT_UNSPEC)
		s.awaitFront()
		overtake(s, netlink.TC_ACT_UNSPEC)
		if attach == "tcx" {
			s.awaitFault("foreign_program", "keeps attaching")
		}
		sent := stop()
		billed := s.stored().Traffic().Packets
		t.Logf("billed %d packets of %d", billed, sent)
		if billed > sent || billed == 0 {
			t.Errorf("billed %d packets of %d", billed, sent)
		}
	})
}

// redirectByXDP sends all that lan0 receives straight out of wan0.
func (s *auditSite) redirectByXDP() {
	s.t.Helper()
	s.attachXDP(asm.Mov.Imm(asm.R1, int32(s.gateway.WAN.Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call())
}

func (s *auditSite) attachXDP(steps ...asm.Instruction) {
	s.t.Helper()
	program := s.loadProgram(ebpf.XDP, steps...)
	lan := s.gateway.Link("lan0")
	s.gateway.Do(func() { rig.Check(s.t, netlink.LinkSetXdpFdWithFlags(lan, program.FD(), unix.XDP_FLAGS_SKB_MODE)) })
}

func TestAuditFindsAnXDPRedirect(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ attach, section string }{
		"kernel by TCX":         {"tcx", kernelOnLAN},
		"subscribers by clsact": {"clsact", clientOn("lan0")},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newAuditSite(t, topology.OffloadsOff)
			s.start(c.attach, c.section)
			s.redirectByXDP()
			from := time.Now().UnixMilli()
			s.gateway.Up(topology.IPv4).Burst(400, 972)
			until := time.Now().UnixMilli()
			s.awaitFault("foreign_program", "XDP program on lan0", "remove it")
			expectGapOver(t, s.stored(), from, until)
		})
	}
	for _, source := range []string{"capture: {interfaces: [lan0]}", "conntrack: {}"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			s := newAuditSite(t, topology.OffloadsOff)
			s.gateway.TrackConnections()
			s.start("auto", "collectors: {"+source+"}")
			s.redirectByXDP()
			from := time.Now().UnixMilli()
			mend := s.awaitFault("xdp_program", "lan0")
			until := time.Now().UnixMilli()
			s.gateway.Run("sh", "-ec", mend)
			s.awaitCalm()
			expectGapOver(t, s.stored(), from, until)
		})
	}
}
