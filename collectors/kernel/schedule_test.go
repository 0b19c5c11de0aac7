package kernel

import (
	"slices"
	"testing"
	"time"

	"tallygate/collectors"
	"tallygate/platform/datapath"
	"tallygate/spool/record"
	"tallygate/spool/spooltest"
)

func TestSchedule(t *testing.T) {
	const second = time.Second
	type swap struct {
		at     time.Duration
		reason record.EndReason
	}
	between := func(from, to time.Duration, arriving datapath.Counters) func(time.Duration) datapath.Counters {
		return func(now time.Duration) datapath.Counters {
			if now > from && now <= to {
				return arriving
			}
			return datapath.Counters{}
		}
	}
	packet := datapath.Counters{Packets: 1}
	for name, c := range map[string]struct {
		traffic func(now time.Duration) datapath.Counters
		want    []swap
	}{
		"silence":    {between(0, 0, packet), nil},
		"one second": {between(99*second, 100*second, packet), []swap{{115 * second, record.IdleTimeout}}},
		"a long transfer": {between(10*second, 140*second, packet), []swap{
			{70 * second, record.ActiveTimeout}, {130 * second, record.ActiveTimeout}, {155 * second, record.IdleTimeout},
		}},
		"many flows":        {between(0, second, datapath.Counters{Packets: 220, Flows: 220}), []swap{{second, record.LackOfResources}}},
		"failed allocation": {between(0, second/4, datapath.Counters{Packets: 1, OverflowPackets: 1}), []swap{{second / 4, record.LackOfResources}}},
	} {
		plan := newSchedule(collectors.Options{ActiveTimeout: 60 * second, IdleTimeout: 15 * second, MaxFlows: 1000}, 0)
		var table datapath.Counters
		var got []swap
		for now := plan.poll; now < 300*second; now += plan.poll {
			arrived := c.traffic(now)
			table.Packets += arrived.Packets
			table.Flows += arrived.Flows
			table.OverflowPackets += arrived.OverflowPackets
			if reason, due := plan.advance(now, table); due {
				got, table = append(got, swap{now, reason}), datapath.Counters{}
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestTimesSurviveLongUptimesAndClockSteps(t *testing.T) {
	const uptime = 400 * 24 * time.Hour
	flow := &datapath.Flow{Traffic: datapath.Traffic{First: uptime - 50*time.Second, Last: uptime - 20*time.Second}}
	for _, wall := range []time.Time{time.Date(2039, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2001, 1, 1, 0, 0, 0, 0, time.UTC)} {
		got := closing{instant{wall, uptime}, record.ActiveTimeout, 15 * time.Second}.record(flow, nil)
		if got.End != wall.UnixMilli()-20_000 || got.End-got.Start != 30_000 || got.EndReason != record.IdleTimeout {
			t.Errorf("at %v: %+v", wall, got)
		}
	}
}

func TestAFlowCarriesItsSubscriber(t *testing.T) {
	names := func(handle uint32) string { return []string{"nobody", "alice"}[handle] }
	for handle, want := range []string{"", "alice"} {
		if got := (closing{}).record(&datapath.Flow{Subscriber: datapath.Handle(handle)}, names); got.UserName != want {
			t.Errorf("handle %d is named %q", handle, got.UserName)
		}
	}
}

func TestAGapNeverEndsBeforeItStarts(t *testing.T) {
	store := spooltest.New(t)
	b := &biller{store: store, checkpoint: checkpoint{Epoch: 1, Metered: time.Now().Add(time.Hour).UnixMilli()}}
	if err := b.resume(start{epoch: 2}); err != nil {
		t.Fatal(err)
	}
	if gaps := store.Overflows(); len(gaps) != 1 || gaps[0].Start != gaps[0].End || gaps[0].UnmeasuredMilliseconds != 0 {
		t.Errorf("got %+v", gaps)
	}
}
