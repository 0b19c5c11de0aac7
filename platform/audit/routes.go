package audit

import (
	"net/netip"

	"tallygate/platform/links"
)

// maxRoutes bounds the look-ups of one check in one round.
const maxRoutes = 1024

// routes finds the links by which addresses are reached.
type routes struct {
	view  *View
	known map[netip.Addr]int
}

func newRoutes(v *View) *routes { return &routes{view: v, known: make(map[netip.Addr]int)} }

// meteredTowards returns the links that match, of those that the packets for an address cross.
func (r *routes) meteredTowards(address netip.Addr, patterns links.Patterns) []links.Link {
	index, known := r.known[address]
	if !known && len(r.known) < maxRoutes {
		index = links.RouteTo(address)
		r.known[address] = index
	}
	link, exists := r.view.stack.byIndex[index]
	if !exists {
		return nil
	}
	return patterns.Select(append([]links.Link{link}, r.view.stack.beneath(link, keepsPacketsPlain)...))
}
