package marks

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"tallygate/collectors/packet"
)

func aggregate(id string, prefixes ...string) Aggregate {
	a := Aggregate{ID: id}
	for _, prefix := range prefixes {
		a.Prefixes = append(a.Prefixes, netip.MustParsePrefix(prefix))
	}
	return a
}

func TestRateRoundsAndSaturates(t *testing.T) {
	for _, c := range []struct {
		octets uint64
		over   time.Duration
		want   uint64
	}{
		{1000, 200 * time.Millisecond, 5000}, {1000, 300 * time.Millisecond, 3333}, {2000, 300 * time.Millisecond, 6667},
		{math.MaxUint64, time.Second, math.MaxUint64}, {math.MaxUint64 / 4, 200 * time.Millisecond, math.MaxUint64},
	} {
		if got := Rate(c.octets, c.over); got != c.want {
			t.Errorf("%d octets in %v gave %d, want %d", c.octets, c.over, got, c.want)
		}
	}
}

func TestIndexAgreesWithAPlainSearch(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	address := func() netip.Addr {
		if random.IntN(2) == 0 {
			return netip.AddrFrom4([4]byte{3: byte(random.IntN(256))})
		}
		return netip.AddrFrom16([16]byte{15: byte(random.IntN(256))})
	}
	for range 500 {
		aggregates := make([]Aggregate, 3)
		overlapping := false
		for i := range aggregates {
			for range 2 {
				at := address()
				prefix, _ := at.Prefix(at.BitLen() - random.IntN(7))
				for _, other := range aggregates[:i] {
					overlapping = overlapping || slices.ContainsFunc(other.Prefixes, prefix.Overlaps)
				}
				aggregates[i].Prefixes = append(aggregates[i].Prefixes, prefix)
			}
		}
		index, overlaps := newIndex(aggregates)
		if overlapping != (len(overlaps) > 0) {
			t.Fatalf("%v has the overlaps %v", aggregates, overlaps)
		}
		for i := 0; i < 50 && !overlapping; i++ {
			at := address()
			want := slices.IndexFunc(aggregates, func(a Aggregate) bool {
				return slices.ContainsFunc(a.Prefixes, func(p netip.Prefix) bool { return p.Contains(at) })
			})
			if got, found := index.find(at); found != (want >= 0) || found && got != want {
				t.Fatalf("%v is in aggregate %d of %v, not %d", at, want, aggregates, got)
			}
		}
	}
}

func TestHysteresis(t *testing.T) {
	e := NewEstimator(Rules{Behaviour: ControlledLoad, Period: time.Second, Weight: 1, Onset: 0.5, End: 0.25}, 1)
	var crossings []int
	for i, marked := range []uint64{49, 50, 100, 25, 49, 24, 49, 50} {
		if e.Step([]Marked{{Unmarked: 100 - marked, Threshold: marked - 10, Excess: 10}}); e.Levels[0].Crossed {
			crossings = append(crossings, i)
		}
	}
	if !slices.Equal(crossings, []int{1, 5, 7}) {
		t.Errorf("crossed in the periods %v", crossings)
	}
}

func TestEstimateReachesItsBounds(t *testing.T) {
	const period = 200 * time.Millisecond
	e := NewEstimator(Rules{Behaviour: ControlledLoad, Period: period, Weight: DefaultWeight(period), Onset: 1, End: 1}, 1)
	for i := range 100 {
		if e.Step([]Marked{{Threshold: math.MaxUint64, Excess: math.MaxUint64}}); i == 4 && math.Abs(e.Levels[0].CLE-0.8) > 1e-9 {
			t.Errorf("after a second the estimate is %v", e.Levels[0].CLE)
		}
	}
	if level := e.Levels[0]; level.CLE != 1 || !level.Congested || level.Rates.Excess != math.MaxUint64 {
		t.Errorf("fully marked gives %+v", level)
	}
	e.Summarise(20*time.Second, func(_ int, mean Marked) {
		if mean.Excess != Rate(math.MaxUint64, 20*time.Second) {
			t.Errorf("the sum has wrapped: %+v", mean)
		}
	})
	for periods := 0; !e.Step(make([]Marked, 1)); periods++ {
		if periods > 100 {
			t.Fatalf("an idle aggregate stays at %+v", e.Levels[0])
		}
	}
	e.Summarise(time.Second, func(int, Marked) { t.Error("an idle aggregate has a summary") })
}

func TestSingleMarkingCountsThresholdMarksAsExcess(t *testing.T) {
	e := NewEstimator(Rules{Behaviour: SingleMarking, Period: time.Second, Weight: 1, Onset: 0.05, End: 0.03}, 1)
	e.Step([]Marked{{Unmarked: 90, Threshold: 4, Excess: 6}})
	if want := (Level{Marked{Unmarked: 90, Excess: 10}, 0.1, true, true, false}); e.Levels[0] != want || !e.Misencoded {
		t.Errorf("got %+v", e.Levels[0])
	}
}

func TestTallyFollowsTheCapturesClock(t *testing.T) {
	type period struct {
		end    int64
		excess uint64
		ports  string
	}
	var got []period
	tally := NewTally(TallyOptions{
		DSCP: []uint8{46}, Period: 100 * time.Millisecond, FlowList: 2, Aggregates: []Aggregate{aggregate("all", "0.0.0.0/0")},
		Deliver: func(p *Period) bool {
			next := period{end: p.End.UnixMilli(), excess: p.Received[0].Excess}
			for _, flow := range p.Flows[0] {
				next.ports += string(rune(flow.Source.Port()))
			}
			got = append(got, next)
			return next.excess == 0
		},
	})
	for _, p := range []struct {
		at   time.Duration
		port uint16
	}{
		{0, 'x'}, // a clock that starts at 0
		{10_000, 'c'}, {10_010, 'b'}, {10_020, 'c'}, {10_030, 'a'}, {10_100, 'd'},
		{10_090, 'e'}, {0, 'd'}, // out of order, and without a time
		{1e9, 'f'}, {5_000, 'g'}, // after a long silence, and from an earlier capture
	} {
		tally.Add([]packet.Packet{{Key: packet.Key{SourcePort: p.port}, Time: int64(p.at * time.Millisecond), Octets: 1, Packets: 1, TrafficClass: 0xbb}}, 0)
	}
	tally.Finish()
	if want := []period{{100, 1, "x"}, {200, 0, ""}, {10_100, 4, "ac"}, {10_200, 3, "de"}, {10_300, 0, ""}, {1e9 + 100, 1, "f"}, {5_100, 1, "g"}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
