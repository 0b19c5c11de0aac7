package datapath

import (
	"context"
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/filter"
	"tallygate/platform/links"
)

const alice Handle = 7

// keeper is an agent with subscribers.
type keeper struct {
	*agent
	credit *Credit
	events chan Event
}

func (s *site) enforce(settings CreditSettings, interfaces ...string) *keeper {
	s.t.Helper()
	s.subscribers = true
	k := &keeper{agent: s.claim(interfaces...), events: make(chan Event, 1000)}
	var err error
	s.Do(func() { k.credit, err = k.Enforce(links.Patterns(interfaces), settings) })
	rig.Check(s.t, err)

	k.run(func(ctx context.Context) error { return k.credit.Run(ctx, func(event Event) { k.events <- event }) })
	return k
}

func host32(address netip.Addr) netip.Prefix { return netip.PrefixFrom(address, address.BitLen()) }

// admit starts alice afresh, with the client's addresses.
func (k *keeper) admit(terms Terms) {
	k.t.Helper()
	rig.Check(k.t, k.credit.Remove(alice))
	rig.Check(k.t, k.credit.Add(alice, &terms))
	rig.Check(k.t, k.credit.Bind(alice, host32(source4)))
	rig.Check(k.t, k.credit.Bind(alice, netip.PrefixFrom(source6, 120)))
}

func (k *keeper) update(terms Terms) Reading {
	k.t.Helper()
	reading, err := k.credit.Update(alice, &terms)
	rig.Check(k.t, err)
	return reading
}

func (k *keeper) usage(bucket int) Usage {
	k.t.Helper()
	reading, err := k.credit.Read(alice)
	rig.Check(k.t, err)
	return reading.Buckets[bucket]
}

func (k *keeper) counters() CreditCounters {
	k.t.Helper()
	counters, err := k.credit.Counters()
	rig.Check(k.t, err)
	return counters
}

func one(bucket Bucket) Terms { return Terms{Buckets: []Bucket{bucket}} }

func total(octets uint64) Bucket {
	return Bucket{Mode: Limited, Limits: Limits{octets, NoLimit, NoLimit, NoTimeLimit}}
}

var unlimited = Bucket{Mode: Unlimited}

func rules(t testing.TB, lines ...string) *filter.List {
	t.Helper()
	list, err := filter.Parse(lines)
	rig.Check(t, err)
	return list
}

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// till runs the credit programs on frames that no interface carried.
type till struct {
	*keeper
	site *site
}

func newTill(t testing.TB) *till {
	s := newSite(t, topology.NewNamespace(t), Auto)
	return s.till()
}

func (s *site) till() *till {
	k := s.enforce(CreditSettings{Unknown: DropUnknown})
	rig.Check(s.t, k.objects.interfaces.Put(uint32(1), &interfaceEntry{roleFlows | roleCredit, framingEthernet, padded("lo")}))
	return &till{k, s}
}

// part runs a subtest on the same till, since loading the programs is slow in a virtual machine.
func (b *till) part(t *testing.T, name string, test func(*testing.T, *till)) {
	t.Run(name, func(t *testing.T) {
		defer func(outer testing.TB) { b.t = outer }(b.t)
		b.t = t
		rig.Check(t, b.credit.Configure(CreditSettings{Unknown: DropUnknown}))
		b.heard()
		test(t, b)
	})
}

type fate string

const (
	passed  fate = "passed"
	dropped fate = "dropped"
	marked  fate = "marked"
)

// creditContext is struct __sk_buff, with the fields that these tests set or read.
type creditContext struct {
	_        [2]uint32
	Mark     uint32
	_        [6]uint32
	Ingress  uint32
	_        [31]uint32
	Segments uint32
	_        uint64
	Size     uint32
	_        [3]uint32
}

func (b *till) run(d direction, frame []byte, context creditContext) fate {
	b.t.Helper()
	var after creditContext
	verdict, err := b.objects.programs[d].Run(&ebpf.RunOptions{Data: frame, Context: context, ContextOut: &after})
	rig.Check(b.t, err)
	switch {
	case verdict != 1<<32-1:
		return dropped
	case after.Mark != context.Mark:
		return marked
	}
	return passed
}

func framed(packet []byte) []byte {
	if packet[0]>>4 == 4 {
		return ether4(packet)
	}
	return ether6(packet)
}

// up sends an IP packet from the subscriber.
func (b *till) up(packet []byte) fate {
	b.t.Helper()
	return b.run(ingress, framed(packet), creditContext{})
}

// down forwards the answer to such a packet.
func (b *till) down(packet []byte) fate {
	b.t.Helper()
	return b.run(egress, framed(reversed(packet)), creditContext{Ingress: 2})
}

func addressesOf(packet []byte) (source, destination, rest []byte) {
	if packet[0]>>4 == 4 {
		return packet[12:16], packet[16:20], packet[4*(packet[0]&15):]
	}
	return packet[8:24], packet[24:40], packet[40:]
}

func reversed(packet []byte) []byte {
	answer := slices.Clone(packet)
	source, destination, ports := addressesOf(packet)
	newSource, newDestination, newPorts := addressesOf(answer)
	copy(newSource, destination)
	copy(newDestination, source)
	copy(newPorts, ports[2:4])
	copy(newPorts[2:], ports[:2])
	return answer
}

func from(address string, packet []byte) []byte {
	source, _, _ := addressesOf(packet)
	copy(source, netip.MustParseAddr(address).AsSlice())
	return packet
}

// to returns a packet for a remote address and port.
func to(remote string, protocol uint8, port uint16) []byte {
	address, build := netip.MustParseAddr(remote), ipv6
	if address.Is4() {
		build = ipv4
	}
	packet := build(protocol, with(tcp(0), 2, port))
	_, destination, _ := addressesOf(packet)
	copy(destination, address.AsSlice())
	return packet
}

// sized returns a UDP packet of this many octets.
func sized(octets int) []byte { return ipv4(unix.IPPROTO_UDP, udp(octets-28)) }

func (b *till) expectFates(got []fate, want ...fate) {
	b.t.Helper()
	if !slices.Equal(got, want) {
		b.t.Errorf("the packets were %v, want %v", got, want)
	}
}

// heard returns the events so far. It knows their end by a last one that it causes.
func (b *till) heard() (events []Event) {
	b.t.Helper()
	const last, address = 99, "198.18.99.99"
	rig.Check(b.t, b.credit.Add(last, &Terms{Buckets: []Bucket{{Mode: Waiting}}}))
	rig.Check(b.t, b.credit.Bind(last, host32(netip.MustParseAddr(address))))
	b.up(from(address, sized(100)))
	rig.Check(b.t, b.credit.Unbind(last, host32(netip.MustParseAddr(address))))
	rig.Check(b.t, b.credit.Remove(last))
	rig.Eventually(b.t, "the last event comes", func() bool {
		for len(b.events) > 0 {
			event := <-b.events
			if event.Handle == last {
				return true
			}
			events = append(events, event)
		}
		return false
	})
	return events
}

func (b *till) expectSignals(want ...Signals) {
	b.t.Helper()
	var got []Signals
	for _, event := range b.heard() {
		got = append(got, event.Signals)
	}
	if !slices.Equal(got, want) {
		b.t.Errorf("the events had signals %v, want %v", got, want)
	}
}
