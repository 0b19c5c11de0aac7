// Package refused takes the packets that the datapath dropped off the records of the sources that
// count them first. Conntrack and a meter on the far side count the downlink when it arrives from
// outside, and a capture sees the uplink before any tc program does.
//
// The kernel's count of a flow's drops only grows. How much of it has been taken off commits together
// with the record, so a kill repeats nothing. A drop may come off the record before the one that
// holds it; the flow's total is exact either way.
package refused

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"tallygate/platform/datapath"
	"tallygate/spool"
	"tallygate/spool/record"
)

// deductionTable maps a datapath.RefusalKey to a deduction.
const deductionTable spool.Table = "refused"

const deductionVersion = 1

// deduction is how much of one of the kernel's entries has come off records.
type deduction struct {
	Version uint8
	// First tells the entry from an earlier one with the same key.
	First           time.Duration
	Octets, Packets uint64
}

func loadDeduction(store spool.Store, key datapath.RefusalKey, refusal datapath.Refusal) (deduction, error) {
	none := deduction{Version: deductionVersion, First: refusal.First}
	stored, err := store.Get(deductionTable, key[:])
	if err != nil || stored == nil {
		return none, err
	}
	var found deduction
	_, err = binary.Decode(stored, binary.BigEndian, &found)
	if err != nil || found.Version != deductionVersion {
		return none, fmt.Errorf("the spool's note of dropped packets is not of version %d; run the version that wrote it", deductionVersion)
	}
	if found.First != refusal.First {
		return none, nil
	}
	return found, nil
}

// take moves as much as it can of what is outstanding from the flow to the deduction.
func (d *deduction) take(flow *record.Flow, refusal datapath.Refusal) {
	octets := min(flow.Octets, refusal.Octets-d.Octets)
	packets := min(flow.Packets, refusal.Packets-d.Packets)
	flow.Octets -= octets
	flow.Packets -= packets
	d.Octets += octets
	d.Packets += packets
}

// Order tells where a source meets a packet before the datapath does.
type Order interface {
	FacesSubscribers(interfaceName string) bool
	// LeadsToSubscribers is true for a subscriber's interface, and for one beneath it.
	LeadsToSubscribers(interfaceName string) bool
	MetersFarSide() bool
	TracksUplinkFirst(source netip.Addr) bool
}

// Deductor stands between the sources and the spool. It outlives each datapath, as those sources do.
// The zero value deducts nothing. It is safe for concurrent use.
type Deductor struct {
	mu       sync.RWMutex
	refusals *datapath.Refusals
	order    Order
	nat      translations
}

// Use takes over a table, and closes the one before.
func (d *Deductor) Use(refusals *datapath.Refusals, order Order) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.refusals != nil {
		_ = d.refusals.Close() // nothing was written through it
	}
	d.refusals, d.order = refusals, order
}

// ForConntrack returns a store that takes the drops off the flows of each commit.
func (d *Deductor) ForConntrack(store spool.Store) spool.Store {
	return deductingStore{store, d, d.conntrackKeys}
}

// ForCapture is the same for a capture.
func (d *Deductor) ForCapture(store spool.Store) spool.Store {
	return deductingStore{store, d, d.captureKeys}
}

// ForKernel is the same for the datapath's own flows.
func (d *Deductor) ForKernel(store spool.Store) spool.Store {
	return deductingStore{store, d, d.kernelKeys}
}

// keyFinder returns the keys under which the kernel may have drops that a flow's record holds.
type keyFinder func(*record.Flow) []datapath.RefusalKey

func (d *Deductor) conntrackKeys(flow *record.Flow) []datapath.RefusalKey {
	source, destination := endsOf(flow)
	natSource, natDestination := source, destination
	if flow.NATSource.IsValid() {
		natSource, natDestination = flow.NATSource, flow.NATDestination
	}
	keys := []datapath.RefusalKey{keyOf(flow, downlink, natSource, natDestination)}
	if d.order.TracksUplinkFirst(flow.Source) {
		// Destination NAT has come first as well, and the datapath undoes it for a proxy on the gateway.
		keys = append(keys, keyOf(flow, uplink, source, natDestination), keyOf(flow, uplink, source, destination))
	}
	return keys
}

func (d *Deductor) kernelKeys(flow *record.Flow) []datapath.RefusalKey {
	if d.order.FacesSubscribers(flow.InterfaceName) {
		return nil // a packet is counted there only once it has passed
	}
	return d.captureKeys(flow)
}

func (d *Deductor) captureKeys(flow *record.Flow) []datapath.RefusalKey {
	source, destination := endsOf(flow)
	switch {
	case !d.order.LeadsToSubscribers(flow.InterfaceName):
		return []datapath.RefusalKey{d.nat.find(keyOf(flow, downlink, source, destination))}
	case flow.Direction != record.Egress:
		return []datapath.RefusalKey{keyOf(flow, uplink, source, destination)}
	default:
		return nil // a capture is shown what leaves only after the datapath
	}
}

const uplink, downlink = false, true

func keyOf(flow *record.Flow, isDownlink bool, source, destination netip.AddrPort) datapath.RefusalKey {
	return datapath.KeyOfRefusals(isDownlink, flow.Protocol, source, destination, flow.ICMPTypeCode)
}

func endsOf(flow *record.Flow) (source, destination netip.AddrPort) {
	return netip.AddrPortFrom(flow.Source, flow.SourcePort), netip.AddrPortFrom(flow.Destination, flow.DestinationPort)
}

type deductingStore struct {
	spool.Store
	deductor *Deductor
	keysOf   keyFinder
}

func (s deductingStore) Commit(update *spool.Update) error {
	reduced, err := s.reduce(update)
	if err != nil {
		return err
	}
	return s.Store.Commit(reduced)
}

// reduce leaves out a flow of which nothing passed.
func (s deductingStore) reduce(update *spool.Update) (*spool.Update, error) {
	s.deductor.mu.RLock()
	defer s.deductor.mu.RUnlock()
	refusals := s.deductor.refusals
	if refusals == nil || refusals.Empty() {
		return update, nil
	}
	if s.deductor.order.MetersFarSide() {
		_ = s.deductor.nat.read(refusals) // tidy raises the alarm
	}
	reduced := *update
	reduced.Records = record.Batch{}
	deductions := make(map[datapath.RefusalKey]deduction)
	for r := range update.Records.Frames().All(0) {
		if !r.IsFlow() {
			reduced.Records.Add(r)
			continue
		}
		flow := r.Flow()
		for _, key := range s.keysOf(&flow) {
			err := s.deduct(&flow, key, deductions)
			if err != nil {
				return nil, err
			}
		}
		if flow.Octets > 0 || flow.Packets > 0 {
			reduced.Records.AddFlow(&flow)
		}
	}
	for key, made := range deductions {
		encoded, _ := binary.Append(nil, binary.BigEndian, made) // every field has a fixed size
		reduced.Put(deductionTable, key[:], encoded)
	}
	return &reduced, nil
}

// deduct keeps what it has taken in deductions, since one commit may hold several records of a flow.
func (s deductingStore) deduct(flow *record.Flow, key datapath.RefusalKey, deductions map[datapath.RefusalKey]deduction) (err error) {
	refusal, found := s.deductor.refusals.Lookup(key)
	if !found {
		return nil
	}
	made, begun := deductions[key]
	if !begun || made.First != refusal.First {
		made, err = loadDeduction(s.Store, key, refusal)
	}
	made.take(flow, refusal)
	deductions[key] = made
	return err
}
