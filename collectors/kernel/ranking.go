package kernel

import (
	"slices"
	"sync"
	"time"

	"tallygate/collectors"
	"tallygate/platform/datapath"
	"tallygate/spool/record"
)

// restFactor keeps scans to a twentieth of one core: the answer from a large table is reused
// for this many times as long as it took to find.
const restFactor = 19

// quickScan is a scan so cheap that its answer is not kept.
const quickScan = 20 * time.Millisecond

// ranking finds the largest flows of the active table.
type ranking struct {
	names userNames

	mu      sync.Mutex
	tables  *datapath.FlowTables
	flows   []record.Flow
	asked   int
	expires time.Time
}

func (r *ranking) largest(n int) []record.Flow {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n <= 0 || r.tables == nil {
		return nil
	}
	if began := time.Now(); n > r.asked || !began.Before(r.expires) {
		r.flows, r.asked, r.expires = scan(r.tables, n, r.names), n, began
		if took := time.Since(began); took > quickScan {
			r.expires = time.Now().Add(restFactor * took)
		}
	}
	return slices.Clone(r.flows[:min(n, len(r.flows))])
}

// use sets the tables to read, or none, and forgets the last answer.
func (r *ranking) use(tables *datapath.FlowTables) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tables, r.flows, r.asked = tables, nil, 0
}

func scan(tables *datapath.FlowTables, n int, names userNames) []record.Flow {
	largest, now := collectors.Largest{N: n}, readClock()
	// A view may be short; the same failure stops billing, which reports it.
	_ = tables.Peek(func(flow *datapath.Flow) {
		if largest.Admits(flow.Octets) {
			largest.Add(now.flow(flow, names))
		}
	})
	return largest.Flows()
}
