package datapath

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// RefusalKey names one direction of a flow among the Refusals. It is a flowKey with no interface, VLAN or subscriber.
type RefusalKey [56]byte

// KeyOfRefusals takes the addresses as they are on the subscriber's link. The ICMP type and code count only for ICMP.
func KeyOfRefusals(downlink bool, protocol uint8, source, destination netip.AddrPort, icmpTypeCode uint16) (encoded RefusalKey) {
	key := flowKey{Version: 6, Protocol: protocol, SourcePort: source.Port(), DestinationPort: destination.Port()}
	if source.Addr().Is4() {
		key.Version = 4
	}
	if downlink {
		key.Direction = egress
	}
	if protocol == unix.IPPROTO_ICMP || protocol == unix.IPPROTO_ICMPV6 {
		key.SourcePort, key.DestinationPort = 0, icmpTypeCode
	}
	copy(key.Source[:], source.Addr().AsSlice())
	copy(key.Destination[:], destination.Addr().AsSlice())
	_, _ = binary.Encode(encoded[:], binary.NativeEndian, &key) // a test holds the sizes equal
	return encoded
}

// Downlink tells the direction.
func (k *RefusalKey) Downlink() bool {
	var key flowKey
	_, _ = binary.Decode(k[:], binary.NativeEndian, &key) // a test holds the sizes equal
	return key.Direction == egress
}

// Ends returns the flow's protocol, addresses and ports.
func (k *RefusalKey) Ends() (protocol uint8, source, destination netip.AddrPort) {
	var key flowKey
	_, _ = binary.Decode(k[:], binary.NativeEndian, &key) // a test holds the sizes equal
	from, to := netip.AddrFrom16(key.Source), netip.AddrFrom16(key.Destination)
	if key.Version == 4 {
		from, to = netip.AddrFrom4([4]byte(key.Source[:])), netip.AddrFrom4([4]byte(key.Destination[:]))
	}
	return key.Protocol, netip.AddrPortFrom(from, key.SourcePort), netip.AddrPortFrom(to, key.DestinationPort)
}

// Refusal is struct refusal in bpf/refusals.h: what the programs have dropped of one flow.
// Its times are on the clock of Now.
type Refusal struct {
	Octets, Packets uint64
	First, Last     time.Duration
}

// Refusals is the kernel's table of dropped traffic. It stays usable after the Datapath has closed.
type Refusals struct{ table *ebpf.Map }

// Noting is the directions in which the programs note what they drop.
type Noting struct {
	Uplink, Downlink bool
	// InBuffers counts the downlink as conntrack does, and not in wire packets.
	InBuffers bool
}

// notingBuffers is NOTING_BUFFERS in bpf/refusals.h.
const notingBuffers = 1 << 2

// NoteRefusals chooses which drops are noted, also while no agent runs.
func (c *Credit) NoteRefusals(noting Noting) error {
	var bits uint32
	if noting.InBuffers {
		bits |= notingBuffers
	}
	if noting.Uplink {
		bits |= 1 << ingress
	}
	if noting.Downlink {
		bits |= 1 << egress
	}
	err := c.datapath.objects.collection.Maps["credit_noting"].Put(uint32(0), bits)
	if err != nil {
		return fmt.Errorf("choose which drops are noted: %w", err)
	}
	return nil
}

// Refusals opens the table.
func (c *Credit) Refusals() (*Refusals, error) {
	table, err := c.datapath.objects.collection.Maps["credit_refusals"].Clone()
	if err != nil {
		return nil, fmt.Errorf("open the table of drops: %w", err)
	}
	return &Refusals{table}, nil
}

// Close releases the process's hold.
func (r *Refusals) Close() error { return r.table.Close() }

// Capacity is the most flows that the table takes. The drops of further ones are not noted.
func (r *Refusals) Capacity() int { return int(r.table.MaxEntries()) }

// Empty is cheaper than a Lookup for each of many flows.
func (r *Refusals) Empty() bool {
	var key RefusalKey
	return r.table.NextKey(nil, &key) != nil
}

// Lookup reports false if nothing of the flow was dropped.
func (r *Refusals) Lookup(key RefusalKey) (refusal Refusal, found bool) {
	err := r.table.Lookup(&key, &refusal)
	return refusal, err == nil
}

// Each visits every flow.
func (r *Refusals) Each(visit func(RefusalKey, Refusal)) error {
	if r.Empty() {
		return nil
	}
	return newBatch[RefusalKey, Refusal](readBatch).each(r.table.BatchLookup, func(key *RefusalKey, refusal *Refusal) { visit(*key, *refusal) })
}

// Remove deletes a flow's entry.
func (r *Refusals) Remove(key RefusalKey) error { return unlessAbsent(r.table.Delete(&key)) }
