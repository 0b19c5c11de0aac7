package datapath

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const (
	activeFlowsMap = "active_flows"
	// A table is pinned under this prefix and its generation.
	tablePrefix = "flows_"
	// maxTableSize keeps a table's index, 16 octets a flow, within what the kernel will allocate.
	maxTableSize = 1 << 26
)

// FlowTables is the table that the programs count into, and those that they have left and that
// are not yet cleared. Each table has a generation number and is used once: a new one takes the
// size that is configured now, and clearing one gives its memory back.
//
// The pins are the whole state, so a process may end between any two calls or inside one.
// Peek is safe at any time; the other methods are for one goroutine.
type FlowTables struct {
	pins  *pinDir
	slot  *ebpf.Map
	spec  *ebpf.MapSpec
	fresh bool

	mu sync.RWMutex
	// tables is in order of generation, and the last is the active one.
	tables []Table
}

// Table is one generation of counts.
type Table struct {
	Generation uint64
	entries    *ebpf.Map
}

func openFlowTables(pins *pinDir, maxFlows int) (*FlowTables, error) {
	if maxFlows < 1 || maxFlows > maxTableSize {
		return nil, fmt.Errorf("collectors.max_flows is %d, and the kernel's table holds 1 to %d", maxFlows, maxTableSize)
	}
	slot, err := pins.adopt(activeFlowsMap, &ebpf.MapSpec{
		Name: activeFlowsMap, Type: ebpf.ArrayOfMaps, KeySize: 4, MaxEntries: 1, InnerMap: tableSpec(0),
	})
	if err != nil {
		return nil, err
	}
	t := &FlowTables{pins: pins, slot: slot, spec: tableSpec(maxFlows)}

	generations, err := pinnedGenerations(pins)
	if err != nil {
		return nil, err
	}
	if t.fresh = len(generations) == 0; t.fresh {
		// A random start, so that no table is taken for one that was committed before a reboot.
		generations = []uint64{rand.Uint64N(1<<62) + 1}
	}
	return t, t.activate(generations...)
}

// tableSpec is struct flow_table in bpf/flows.h, with its overflow counter.
func tableSpec(maxFlows int) *ebpf.MapSpec {
	return &ebpf.MapSpec{
		Name: "flows", Type: ebpf.Hash, Flags: unix.BPF_F_NO_PREALLOC, MaxEntries: uint32(maxFlows) + 1,
		KeySize: uint32(binary.Size(flowKey{})), ValueSize: uint32(binary.Size(flowValue{})),
		Contents: []ebpf.MapKV{{Key: flowKey{}, Value: flowValue{First: math.MaxUint64}}},
	}
}

func pinnedGenerations(pins *pinDir) ([]uint64, error) {
	entries, err := os.ReadDir(pins.mapPath(""))
	if err != nil {
		return nil, explainPinDir(pins.path, err)
	}
	var generations []uint64
	for _, entry := range entries {
		number, isTable := strings.CutPrefix(entry.Name(), tablePrefix)
		if generation, err := strconv.ParseUint(number, 10, 64); isTable && err == nil {
			generations = append(generations, generation)
		}
	}
	slices.Sort(generations)
	return generations, nil
}

func tableName(generation uint64) string { return tablePrefix + strconv.FormatUint(generation, 10) }

// activate adopts or makes these tables, and has the programs count into the last.
func (t *FlowTables) activate(generations ...uint64) error {
	tables := slices.Clone(t.tables)
	for _, generation := range generations {
		entries, err := t.pins.adopt(tableName(generation), t.spec)
		if err != nil {
			return err
		}
		tables = append(tables, Table{generation, entries})
	}
	// This returns only when no program that saw the previous table is still running.
	if err := t.slot.Put(uint32(0), tables[len(tables)-1].entries); err != nil {
		return fmt.Errorf("swap the flow tables: %w", err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tables = tables
	return nil
}

// Fresh reports whether there was no table to adopt.
func (t *FlowTables) Fresh() bool { return t.fresh }

// Swap retires the active table and puts an empty one in its place. If it fails, the programs
// go on counting into the same table.
func (t *FlowTables) Swap() error {
	if err := t.pins.restore(); err != nil {
		return err
	}
	return t.activate(t.tables[len(t.tables)-1].Generation + 1)
}

// Retired returns the oldest table that the programs have left, if there is one. Its counts are final.
func (t *FlowTables) Retired() (Table, bool) { return t.tables[0], len(t.tables) > 1 }

// Clear forgets the table that Retired returned.
func (t *FlowTables) Clear() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.pins.drop(tableName(t.tables[0].Generation)); err != nil {
		return err
	}
	t.tables = t.tables[1:]
	return nil
}

// Peek visits the flows of the active table, whose counts are still moving.
func (t *FlowTables) Peek(visit func(*Flow)) error {
	t.mu.RLock()
	defer t.mu.RUnlock()
	_, err := t.tables[len(t.tables)-1].Read(visit)
	return err
}

// Read visits each flow, which lasts only for the call, and returns the traffic that found no room.
func (t Table) Read(visit func(*Flow)) (overflow Traffic, err error) {
	var flow Flow
	err = newBatch[flowKey, flowValue](readBatch).each(t.entries.BatchLookup, func(key *flowKey, value *flowValue) {
		if *key == (flowKey{}) {
			overflow = value.traffic()
		} else if value.Packets > 0 {
			flow.decode(key, value)
			visit(&flow)
		}
	})
	if err != nil {
		return Traffic{}, fmt.Errorf("read the flow table: %w", err)
	}
	return overflow, nil
}
