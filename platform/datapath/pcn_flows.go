package datapath

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
)

// PCNFlow is one direction of a flow. A protocol that has no ports has 0 for both.
type PCNFlow struct {
	Protocol            uint8
	Source, Destination netip.AddrPort
}

// pcnFlowKey is struct pcn_flow in bpf/pcn_marks.h.
type pcnFlowKey struct {
	Source, Destination                            [16]byte
	DestinationPort, SourcePort, Protocol, Version uint16
}

func (f PCNFlow) key() *pcnFlowKey {
	source, destination := keyOf(netip.PrefixFrom(f.Source.Addr(), f.Source.Addr().BitLen())),
		keyOf(netip.PrefixFrom(f.Destination.Addr(), f.Destination.Addr().BitLen()))
	return &pcnFlowKey{source.Address, destination.Address, f.Destination.Port(), f.Source.Port(), uint16(f.Protocol), uint16(source.Kind)}
}

func (k *pcnFlowKey) flow() PCNFlow {
	end := func(address [16]byte, port uint16) netip.AddrPort {
		return netip.AddrPortFrom(prefixKey{wholeLength, uint32(k.Version), address}.prefix().Addr(), port)
	}
	return PCNFlow{uint8(k.Protocol), end(k.Source, k.SourcePort), end(k.Destination, k.DestinationPort)}
}

// Standing is enum standing in bpf/pcn_ingress.h.
type Standing uint64

// A flow is Seen if its first packet found its aggregate open.
const (
	Seen Standing = iota
	Admitted
	Terminated
)

func (s Standing) String() string { return [...]string{"seen", "admitted", "terminated"}[s] }

// admissionEntry is struct admission in bpf/pcn_ingress.h.
type admissionEntry struct {
	Standing          Standing
	Now, Newer, Older struct {
		Time   time.Duration
		Octets uint64
	}
}

// rateWindow is RATE_WINDOW_NS in bpf/pcn_ingress.h.
const rateWindow = time.Second

// rate is over the last one or two windows, and 0 for a flow that has been silent for one.
func (e *admissionEntry) rate(now time.Duration) uint64 {
	elapsed := e.Now.Time - e.Older.Time
	if elapsed <= 0 || now-e.Now.Time > rateWindow || e.Now.Octets < e.Older.Octets {
		return 0
	}
	// A flow that is younger than this is not judged by its first burst.
	const shortest = rateWindow / 10
	return uint64(float64(e.Now.Octets-e.Older.Octets) / max(elapsed, shortest).Seconds())
}

// PCNAdmission is a flow that the ingress knows.
type PCNAdmission struct {
	Flow     PCNFlow
	Standing Standing
	// Rate is the octets a second that it offers now.
	Rate uint64
}

// Decide sets a flow's standing, from its next packet on.
func (p *PCN) Decide(flow PCNFlow, standing Standing) error {
	entry := admissionEntry{Standing: standing}
	entry.Now.Time = Now()
	entry.Newer, entry.Older = entry.Now, entry.Now
	return explainFull(p.maps["pcn_flows"].Put(flow.key(), &entry), MaxPCNFlows, "PCN flows")
}

// Flows visits the flows that the ingress knows.
func (p *PCN) Flows(visit func(PCNAdmission)) error {
	now := Now()
	return p.eachFlow(func(key *pcnFlowKey, entry *admissionEntry) {
		if !p.expired(entry, now) {
			visit(PCNAdmission{key.flow(), entry.Standing, entry.rate(now)})
		}
	})
}

func (p *PCN) expired(entry *admissionEntry, now time.Duration) bool {
	return entry.Standing != Admitted && now-entry.Now.Time >= p.settings.FlowTimeout
}

// Sweep frees the room of the flows that have timed out.
func (p *PCN) Sweep() error {
	now := Now()
	return p.deleteFlows(func(_ *pcnFlowKey, entry *admissionEntry) bool { return p.expired(entry, now) })
}

func (p *PCN) deleteFlows(unwanted func(*pcnFlowKey, *admissionEntry) bool) error {
	var failed error
	err := p.eachFlow(func(key *pcnFlowKey, entry *admissionEntry) {
		if failed == nil && unwanted(key, entry) {
			failed = unlessAbsent(p.maps["pcn_flows"].Delete(key))
		}
	})
	return errors.Join(err, failed)
}

func (p *PCN) eachFlow(visit func(*pcnFlowKey, *admissionEntry)) error {
	if err := newBatch[pcnFlowKey, admissionEntry](readBatch).each(p.maps["pcn_flows"].BatchLookup, visit); err != nil {
		return fmt.Errorf("read the PCN flows: %w", err)
	}
	return nil
}

// SetBlocked says whether an ingress aggregate refuses new flows.
func (p *PCN) SetBlocked(id string, blocked bool) error {
	if blocked {
		return p.maps["pcn_blocked"].Put(aggregateName(id), uint32(0))
	}
	return unlessAbsent(p.maps["pcn_blocked"].Delete(aggregateName(id)))
}

// Blocked reports whether an ingress aggregate refuses new flows.
func (p *PCN) Blocked(id string) (bool, error) {
	err := p.maps["pcn_blocked"].Lookup(aggregateName(id), new(uint32))
	return err == nil, unlessAbsent(err)
}

// forgetOldDecisions removes those about aggregates that are no longer configured.
func (p *PCN) forgetOldDecisions() error {
	configured := make(map[uint64]bool)
	for _, aggregate := range p.settings.Ingress.Aggregates {
		configured[aggregateName(aggregate.ID)] = true
	}
	return errors.Join(
		deleteKeys(p.maps["pcn_blocked"], func(name uint64) bool { return configured[name] }),
		p.deleteFlows(func(key *pcnFlowKey, _ *admissionEntry) bool {
			destination := prefixKey{wholeLength, uint32(key.Version), key.Destination}
			return errors.Is(p.maps["pcn_destinations"].Lookup(&destination, new(aggregateEntry)), ebpf.ErrKeyNotExist)
		}),
	)
}
