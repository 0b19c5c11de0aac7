package collectors

import (
	"cmp"
	"slices"

	"tallygate/spool/record"
)

// Largest picks the flows with most octets out of any number, and holds at most 2N at a time.
type Largest struct {
	// N is how many are wanted, at least 1.
	N int

	flows []record.Flow
	floor uint64
}

// Admits reports whether a flow of this size is worth making and adding.
func (l *Largest) Admits(octets uint64) bool { return octets > l.floor }

// Add offers a flow.
func (l *Largest) Add(flow record.Flow) {
	if l.flows = append(l.flows, flow); len(l.flows)/2 >= l.N {
		l.trim()
	}
}

// Flows returns the largest so far, most octets first.
func (l *Largest) Flows() []record.Flow {
	l.trim()
	return l.flows
}

func (l *Largest) trim() {
	slices.SortFunc(l.flows, func(a, b record.Flow) int { return cmp.Compare(b.Octets, a.Octets) })
	if len(l.flows) > l.N {
		l.flows, l.floor = l.flows[:l.N], l.flows[l.N-1].Octets
	}
}
