package pcn

import (
	"net/netip"
	"testing"

	"tallygate/collectors/marks"
)

func TestAFlowKeepsItsNumberWhileItIsListed(t *testing.T) {
	flow := func(n int) marks.Flow {
		return marks.Flow{Protocol: uint8(n >> 16), Source: netip.AddrPortFrom(netip.IPv6Loopback(), uint16(n))}
	}
	var numbering flowNumbering
	const many = 3 * rememberedFlows
	for n := range many {
		if numbering.numberOf(0, flow(n)) != uint32(n+1) || numbering.numberOf(0, flow(0)) != 1 {
			t.Fatalf("flow %d has the wrong number, or cost the first its own", n)
		}
	}
	forgotten, elsewhere := numbering.numberOf(0, flow(1)), numbering.numberOf(1, flow(7))
	if forgotten != many+1 || elsewhere != 1 || len(numbering.recent)+len(numbering.older) > 2*rememberedFlows {
		t.Errorf("a forgotten flow got %d, and another aggregate's first %d", forgotten, elsewhere)
	}
}
