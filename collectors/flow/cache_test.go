package flow

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"tallygate/collectors/packet"
	"tallygate/spool/record"
)

const (
	second = int64(time.Second)
	noon   = 1_700_000_000 * second
	tcpACK = 0x10
)

// at is a 100-octet packet of the flow with this source port, some seconds after noon.
func at(seconds float64, port uint16) packet.Packet {
	return packet.Packet{Key: packet.Key{SourcePort: port}, Time: noon + int64(seconds*1e9), Octets: 100, Packets: 1}
}

func flagged(p packet.Packet, flags uint16) packet.Packet {
	p.TCPFlags = flags
	return p
}

func untimed(port uint16) packet.Packet {
	p := at(0, port)
	p.Time = 0
	return p
}

func meter(settings Settings, batchSize int, packets []packet.Packet) (flows []Flow) {
	cache := New(settings, func(f *Flow) { flows = append(flows, *f) })
	for batch := range slices.Chunk(slices.Clone(packets), batchSize) {
		cache.Add(batch)
	}
	cache.Flush()
	return flows
}

func describe(flows []Flow) (lines []string) {
	reasons := []string{1: "idle", "active", "end", "forced", "full"}
	for _, f := range flows {
		lines = append(lines, fmt.Sprintf("%d: %d in %v-%v %s",
			f.SourcePort, f.Packets, float64(f.Start-noon)/1e9, float64(f.End-noon)/1e9, reasons[f.Reason]))
	}
	return lines
}

func TestExpiry(t *testing.T) {
	type packets = []packet.Packet
	for _, c := range []struct {
		name    string
		packets packets
		want    []string
	}{
		{"idle", packets{at(0, 1), at(14, 1), at(29, 1)}, []string{"1: 2 in 0-14 idle", "1: 1 in 29-29 forced"}},
		{
			"the late packet starts the next record", packets{at(0, 1), at(14, 1), at(28, 1), at(30, 1)},
			[]string{"1: 3 in 0-28 active", "1: 1 in 30-30 forced"},
		},
		{
			"others' packets expire a silent flow", packets{at(0, 2), at(1, 1), at(2, 2), at(10, 2), at(20, 2), at(21, 2), at(22, 2), at(23, 2)},
			[]string{"1: 1 in 1-1 idle", "2: 7 in 0-23 forced"},
		},
		{
			"the last ACK joins", packets{at(0, 1), flagged(at(1, 1), tcpFIN), flagged(at(1.5, 1), tcpACK), at(2, 1)},
			[]string{"1: 3 in 0-1.5 end", "1: 1 in 2-2 forced"},
		},
		{
			"a reused port is a new flow", packets{flagged(at(0, 1), tcpRST), flagged(at(0.25, 1), tcpSYN)},
			[]string{"1: 1 in 0-0 end", "1: 1 in 0.25-0.25 forced"},
		},
		{"reordered", packets{at(5, 1), at(3, 1), at(4, 1)}, []string{"1: 3 in 3-5 forced"}},
		{
			"a stray time touches no other flow", packets{at(0, 1), at(1e6, 2), at(1, 1), at(-1e6, 3), at(2, 1), at(3, 1)},
			[]string{"1: 4 in 0-3 forced", "2: 1 in 1e+06-1e+06 forced", "3: 1 in -1e+06--1e+06 idle"},
		},
		{
			"a stray time stretches no record", packets{at(0, 1), at(1e6, 1), at(1, 1)},
			[]string{"1: 1 in 0-0 idle", "1: 1 in 1e+06-1e+06 active", "1: 1 in 1-1 forced"},
		},
		{
			"a step back strands no flow", packets{at(900, 1), at(900, 1), at(900, 1), at(900, 1), at(0, 2), at(0, 2), at(0, 2), at(0, 2)},
			[]string{"1: 4 in 900-900 forced", "2: 3 in 0-0 forced", "2: 1 in 0-0 forced"},
		},
		{"no timestamp", packets{untimed(1), at(5, 1), untimed(2), at(6, 1)}, []string{"1: 3 in 5-6 forced", "2: 1 in 5-5 forced"}},
		{
			"a full cache lets the stalest go", packets{at(0, 1), at(1, 2), at(2, 3), at(3, 1), at(4, 4)},
			[]string{"2: 1 in 1-1 full", "1: 2 in 0-3 forced", "4: 1 in 4-4 forced", "3: 1 in 2-2 forced"},
		},
	} {
		got := describe(meter(Settings{ActiveTimeout: 30 * time.Second, MaxFlows: 3}, 100, c.packets))
		if !slices.Equal(got, c.want) {
			t.Errorf("%s:\n got %q\nwant %q", c.name, got, c.want)
		}
	}
}

func TestAQuietLinkExpiresByTimer(t *testing.T) {
	var flows []Flow
	cache := New(Settings{}, func(f *Flow) { flows = append(flows, *f) })
	cache.Add([]packet.Packet{at(0, 1), flagged(at(0, 2), tcpFIN)})
	for _, step := range []struct {
		now  int64
		open int
	}{{second - 1, 2}, {second, 1}, {15*second - 1, 1}, {15 * second, 0}} {
		if cache.Expire(noon + step.now); cache.Len() != step.open || len(flows) != 2-step.open {
			t.Fatalf("after %v, %d flows are open and %d exported", time.Duration(step.now), cache.Len(), len(flows))
		}
	}
}

func TestMemoryIsGivenBackAfterABurst(t *testing.T) {
	cache := New(Settings{}, func(*Flow) {})
	for port := range uint16(3 * pageSize) {
		cache.Add([]packet.Packet{at(0, port)})
	}
	if cache.Expire(noon + 15*second); len(cache.table.pages) != 0 {
		t.Errorf("%d pages are kept", len(cache.table.pages))
	}
}

func TestRecord(t *testing.T) {
	p := packet.Packet{
		Key:  packet.Key{Source: [16]byte{198, 18, 0, 1}, Protocol: 1, DestinationPort: 0x0304, Interface: 7, VLAN: 1, InnerVLAN: 2, Flags: packet.Egress},
		Time: time.Date(2039, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano(), Octets: 3 << 30, Packets: 1, TrafficClass: 0xb9,
	}
	r := meter(Settings{}, 1, []packet.Packet{p, p})[0].Record(second, "eth0")
	want := record.Flow{
		Octets: 6 << 30, Packets: 2, Start: 2177452801000, End: 2177452801000, Source: r.Source, Destination: r.Destination,
		Protocol: 1, ICMPTypeCode: 0x0304, ClassOfService: 0xb9, EgressInterface: 7, VLAN: 1, InnerVLAN: 2,
		Direction: record.Egress, EndReason: record.ForcedEnd, InterfaceName: "eth0",
	}
	if r != want || r.Source.String() != "198.18.0.1" {
		t.Errorf("got %+v", r)
	}
}

func fragment(seconds float64, port uint16, id uint32, part packet.Fragment) packet.Packet {
	p := at(seconds, port)
	p.FragmentID, p.Fragment = id, part
	return p
}

func TestLaterFragmentsJoinTheirFlow(t *testing.T) {
	const first, later = packet.FirstFragment, packet.LaterFragment
	packets := []packet.Packet{
		fragment(0, 0, 7, later), // before its first
		fragment(0, 1, 7, first), fragment(0, 2, 8, first), fragment(0, 0, 7, later), fragment(0, 0, 8, later), fragment(0, 0, 8, later),
		fragment(60, 0, 7, later), // the ID may have been reused
	}
	got := describe(meter(Settings{ActiveTimeout: time.Hour, IdleTimeout: time.Hour}, 100, packets))
	if want := []string{"0: 2 in 0-60 forced", "1: 2 in 0-0 forced", "2: 3 in 0-0 forced"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestTheFragmentTableIsBounded(t *testing.T) {
	var table fragments
	for id := range uint32(3 * fragmentGeneration) {
		table.join(new(fragment(0, 1, id, packet.FirstFragment)))
		recent := fragment(0, 0, id-min(id, fragmentGeneration-1), packet.LaterFragment)
		if table.join(&recent); recent.SourcePort != 1 || len(table.newer)+len(table.older) > 2*fragmentGeneration {
			t.Fatalf("after %d datagrams: port %d, %d and %d remembered", id, recent.SourcePort, len(table.newer), len(table.older))
		}
	}
}

// turmoil is traffic with every trouble: ends, fragments, reordering, stray and missing times.
func turmoil(random *rand.Rand, count int) (packets []packet.Packet) {
	now := 0.0
	for range count {
		now += random.ExpFloat64() / 50
		p := at(now-random.Float64(), uint16(random.IntN(1+random.IntN(1500))))
		p.Octets = 20 + random.Uint64N(1500)
		switch draw := random.IntN(1000); {
		case draw < 100:
			p.TCPFlags = uint16(random.IntN(8))
		case draw < 110:
			p.Time = random.Int64N(MaxTime)
		case draw < 120:
			p.Time = 0
		case draw < 121:
			now -= 100 * random.Float64()
		}
		packets = append(packets, p)
	}
	return packets
}

func TestEveryOctetLeavesOnceAndAlwaysInTheSameOrder(t *testing.T) {
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 0))
		settings := Settings{
			ActiveTimeout: time.Duration(1+random.IntN(60)) * time.Second,
			IdleTimeout:   time.Duration(1+random.IntN(60)) * time.Second, MaxFlows: 1 << seed,
		}
		packets := turmoil(random, 8000)
		owed := map[packet.Key]uint64{}
		for _, p := range packets {
			owed[p.Key] += p.Octets
		}
		flows := meter(settings, 1000, packets)
		for _, f := range flows {
			if owed[f.Key] -= f.Octets; f.End < f.Start || f.End-f.Start >= int64(settings.ActiveTimeout) {
				t.Fatalf("seed %d: a record runs from %d to %d", seed, f.Start, f.End)
			}
		}
		for key, octets := range owed {
			if octets != 0 {
				t.Fatalf("seed %d: port %d is off by %d octets", seed, key.SourcePort, int64(octets))
			}
		}
		if !slices.Equal(flows, meter(settings, 1+random.IntN(70), packets)) {
			t.Fatalf("seed %d: another hash seed and batch size gave other records", seed)
		}
	}
}

func TestMemoryStaysBoundedAndEveryFlowCanBeFound(t *testing.T) {
	const limit = 300
	cache := New(Settings{ActiveTimeout: time.Hour, IdleTimeout: time.Hour, MaxFlows: limit}, func(*Flow) {})
	for batch := range slices.Chunk(turmoil(rand.New(rand.NewPCG(1, 1)), 30_000), 100) {
		cache.Add(batch)
		if cache.table.used > limit || len(cache.timers) > 3*limit {
			t.Fatalf("%d entries and %d timers", cache.table.used, len(cache.timers))
		}
		for _, e := range cache.table.all {
			if found, _ := cache.table.find(&e.Key, cache.table.seed.hash(&e.Key), 0); found != e {
				t.Fatalf("the flow of port %d is lost in the table", e.SourcePort)
			}
		}
	}
}

func TestAllYieldsOnlyOpenFlows(t *testing.T) {
	cache := New(Settings{MaxFlows: 2}, func(*Flow) {})
	cache.Add([]packet.Packet{at(0, 1), at(1, 2), at(1, 2), at(2, 3)})
	packets := make(map[uint16]uint64)
	for f := range cache.All {
		packets[f.SourcePort] = f.Packets
	}
	if len(packets) != 2 || packets[2] != 2 || packets[3] != 1 {
		t.Errorf("the packets by port are %v", packets)
	}
}

func TestAWarmCacheAllocatesNothing(t *testing.T) {
	cache := New(Settings{MaxFlows: 100}, func(*Flow) {})
	packets, now := make([]packet.Packet, 5000), 0.0
	if allocations := testing.AllocsPerRun(3, func() {
		for i := range packets {
			now += 0.01
			packets[i] = flagged(at(now, uint16(i*i%300)), uint16(i%7/6))
		}
		cache.Add(packets)
	}); allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}
