package datapath

import (
	"errors"
	"testing"

	"github.com/cilium/ebpf"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

func TestSeenAgreesWithTheLinksCounters(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		g, s := newGateway(t, method, topology.OffloadsOff)
		a := s.start("lan0")
		before := g.Link("lan0").Attrs().Statistics
		exchange(g.Up(topology.IPv4))
		a.stop()
		a = s.start("lan0")
		exchange(g.Up(topology.IPv6))
		rig.Eventually(t, "the counts agree", func() bool {
			seen, err := a.Seen(g.LAN.Index)
			rig.Check(t, err)
			now := g.Link("lan0").Attrs().Statistics
			received, sent := now.RxPackets-before.RxPackets, now.TxPackets-before.TxPackets
			return seen == SeenFrames{Ingress: SeenCount{received, received}, Egress: SeenCount{sent, sent}}
		})
		a.stop()
		a = s.start()
		_, err := a.Seen(g.LAN.Index)
		if !errors.Is(err, ebpf.ErrKeyNotExist) {
			t.Errorf("a link with no role keeps its totals: %v", err)
		}
	})
}
