package datapath

import (
	"testing"

	"github.com/cilium/ebpf/link"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// A kill in moveToFront can leave a second link with a program that counts.
func TestAStartRemovesTheLinkOfAnUnfinishedMove(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		g, s := newGateway(t, Auto, topology.OffloadsOff)
		a := s.claim("lan0")
		tcx, isTCX := a.hooks.(tcxHooks)
		if isTCX {
			other, err := loadObjects(a.pins, Options{})
			rig.Check(t, err)
			defer other.collection.Close()
			s.Do(func() {
				head, err := link.AttachTCX(link.TCXOptions{Interface: g.LAN.Index, Program: other.programs[ingress], Attach: tcxTypes[ingress], Anchor: link.Head()})
				rig.Check(t, err)
				defer head.Close()
				rig.Check(t, head.Pin(tcx.pin(g.LAN.Index, ingress)+successorSuffix))
			})
		}
		a.stop()
		s.method = method
		a = s.claim("lan0")
		g.Up(topology.IPv4).UDP(3, 10).Reply(1, 10)
		a.expect(g.Total)
		programs := s.programsOn("lan0")
		if len(programs) != 2 || a.flows.Continuous() == isTCX {
			t.Errorf("programs: %v; continuous: %t", programs, a.flows.Continuous())
		}
	})
}

func TestTwoAgentsShareALinkWithoutAContest(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		g, s := newGateway(t, method, topology.OffloadsOff)
		agents := []*agent{s.claim("lan0"), newSite(t, g.Namespace, method).claim("lan0")}
		g.Up(topology.IPv4).UDP(3, 10)
		for _, a := range agents {
			s.Do(a.audit)
			_, lapsed := a.flows.TakeLapse()
			if lapsed {
				t.Error("an agent took the other's program for a rival")
			}
			a.expect(g.Total)
		}
	})
}
