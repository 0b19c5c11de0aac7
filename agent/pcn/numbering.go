package pcn

import "tallygate/collectors/marks"

// rememberedFlows is how many other flows may be listed before a flow can lose its number.
const rememberedFlows = 1 << 15

// flowNumbering gives out Flow-Numbers, for which the draft has no rule (section 4.4.7). Each
// aggregate's flows count from 1 in the order in which they are first listed, and keep their number.
type flowNumbering struct {
	last map[int]uint32 // by aggregate
	// When recent is full it becomes older, and what was there is forgotten.
	recent, older map[listedFlow]uint32
}

type listedFlow struct {
	aggregate int
	marks.Flow
}

func (n *flowNumbering) numberOf(aggregate int, flow marks.Flow) uint32 {
	key := listedFlow{aggregate, flow}
	number, found := n.recent[key]
	if found {
		return number
	}
	if n.last == nil {
		n.last, n.recent = make(map[int]uint32), make(map[listedFlow]uint32)
	}
	number, found = n.older[key]
	if !found {
		number = max(n.last[aggregate]+1, 1) // 0 is skipped when the count wraps
		n.last[aggregate] = number
	}
	if len(n.recent) == rememberedFlows {
		n.older, n.recent = n.recent, make(map[listedFlow]uint32)
	}
	n.recent[key] = number
	return number
}
