package pcn

import (
	"encoding/hex"
	"log/slog"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"tallygate/agent/diameter"
	"tallygate/collectors/marks"
	"tallygate/lab/rig"
	"tallygate/platform/datapath"
)

func TestReportOnTheWire(t *testing.T) {
	const description = "permit in 17 from 192.0.2.10 5004 to 198.51.100.7 5006"
	flow, err := parseFlow(description)
	rig.Check(t, err)
	due := []entry{{state{0, true}, true, 0.5, math.MaxUint32 + 5, []marks.Flow{flow}, nil}}
	octets := func(codes Codes) string {
		report := newDictionary(codes).encode(time.Time{}, due, []marks.Aggregate{{ID: "a-b"}}, relayLimit)[0]
		return hex.EncodeToString((&diameter.Message{AVPs: slices.Concat(report.congestion, report.excess)}).Encode()[20:])
	}
	want := "0000fa02 4000002c  0000fa01 4000000b 612d6200  0000fa03 4000000c 3f000000  0000fa04 4000000c 00000000" +
		"0000fa05 40000064  0000fa01 4000000b 612d6200  0000fa06 4000000c ffffffff" +
		"000001fb c0000042 000028af" + hex.EncodeToString([]byte(description)) + "0000"
	if got := octets(DefaultCodes()); got != strings.ReplaceAll(want, " ", "") {
		t.Errorf("got %s", got)
	}
	if got := octets(Codes{Vendor: 32473, AggregateID: 1, CongestionInfo: 2}); !strings.HasPrefix(got, "00000002c000003c00007ed900000001c000000f00007ed9") {
		t.Errorf("under a vendor, got %s", got)
	}
}

func TestTenThousandAggregatesFitOneReport(t *testing.T) {
	due, aggregates := make([]entry, 10_000), make([]marks.Aggregate, 10_000)
	for i := range due {
		due[i], aggregates[i].ID = entry{state: state{i, true}, withState: true, excessRate: 1}, "a-b-9999"
	}
	d := newDictionary(DefaultCodes())
	if whole := d.encode(time.Time{}, due, aggregates, diameter.MaxMessageSize); len(whole) != 1 {
		t.Errorf("it took %d", len(whole))
	}
	states := 0
	for _, part := range d.encode(time.Time{}, due, aggregates, relayLimit) {
		if states += len(part.states); len((&diameter.Message{AVPs: slices.Concat(part.congestion, part.excess)}).Encode()) > relayLimit-2000 {
			t.Error("a part has no room for its envelope")
		}
	}
	if states != len(due) {
		t.Errorf("the parts have %d states", states)
	}
}

func TestAnotherServerBehindARelayIsToldTheRest(t *testing.T) {
	r, levels := newReporter(3), []marks.Level{{Congested: true, Crossed: true}, {}, {}}
	r.usePath("relay")
	r.succeeded(1, []state{r.due(levels, nil)[0].state}, "first")
	levels[0].Crossed, levels[1] = false, levels[0]
	r.succeeded(2, []state{r.due(levels, nil)[0].state}, "second")
	levels[1].Crossed = false
	if due := r.due(levels, nil); len(due) != 1 || due[0].state != (state{0, true}) {
		t.Errorf("then came %+v", due)
	}
}

func TestALateAcknowledgementOfAnEndForgetsNoLaterOnset(t *testing.T) {
	r := newReporter(1)
	r.usePath("pdp")
	cross := func(congested bool) (uint64, []state) {
		states := []state{r.due([]marks.Level{{Congested: congested, Crossed: true}}, nil)[0].state}
		number, _ := r.send(states, time.Time{})
		return number, states
	}
	late, end := cross(false)
	cross(true)
	last, _ := cross(false) // if this one is lost and the agent killed, the onset stands
	if ended := r.succeeded(late, end, "pdp"); len(ended) > 0 {
		t.Error("the first end counts as the last word")
	}
	if ended := r.succeeded(last, end, "pdp"); len(ended) != 1 {
		t.Error("the last end does not")
	}
}

func TestHistory(t *testing.T) {
	at := time.UnixMilli
	h := history{length: 400 * time.Millisecond, span: 2 * time.Second}
	if _, ready := h.find(time.Time{}, at(0)); ready {
		t.Error("answered before any period")
	}
	for end := int64(400); end <= 5600; end += 400 {
		h.add(at(end), []uint64{uint64(end), math.MaxUint64})
	}
	const later = -1
	for _, c := range []struct{ asked, now, want int64 }{
		{4000, 5700, 4000}, {5000, 5700, 4800}, {1000, 5700, 3600}, {9000, 5700, 5600}, {6000, 5700, later}, {6000, 6010, later},
	} {
		period, ready := h.find(at(c.asked), at(c.now))
		if ready != (c.want != later) || ready && (!period.end.Equal(at(c.want)) || int64(period.rate(0)) != c.want*5/2 || period.rate(1) != math.MaxUint32) {
			t.Errorf("%+v gave %+v, %v", c, period, ready)
		}
	}
	h.add(at(4400), []uint64{0, 0})
	if period, _ := h.find(time.Time{}, at(4400)); !period.end.Equal(at(4400)) || period.rate(0) != 0 {
		t.Errorf("after the clock was set back, the latest is %+v", period)
	}
}

func TestFlowDescriptions(t *testing.T) {
	for _, text := range []string{"permit in 6 from 2001:db8::1 0 to 2001:db8::2 65535", "permit in 50 from 192.0.2.1 to 192.0.2.2"} {
		if flow, err := parseFlow(strings.Replace(text, " in ", " out ", 1)); err != nil || describeFlow(flow) != text {
			t.Errorf("%q gave %v, %v", text, flow, err)
		}
	}
	for _, text := range []string{
		"", "deny in 17 from 192.0.2.1 1 to 192.0.2.2 2", "permit in ip from 192.0.2.1 to 192.0.2.2", "permit in 17 from 192.0.2.1 to 192.0.2.2 2",
		"permit in 17 from 192.0.2.0/24 1 to 192.0.2.2 2", "permit in 17 from 192.0.2.1 1-3 to 192.0.2.2 2", "permit in 17 from any 1 to any 2",
		"permit in 17 from 192.0.2.1 1 to 2001:db8::2 2", "permit in 17 from !192.0.2.1 1 to 192.0.2.2 2", "permit in 6 from 192.0.2.1 1 to 192.0.2.2 2 setup",
	} {
		if flow, err := parseFlow(text); err == nil {
			t.Errorf("%q gave %v", text, flow)
		}
	}
}

func TestTerminationCoversTheRateClosely(t *testing.T) {
	for rate, want := range map[uint64][]uint64{1: {10}, 100: {100}, 105: {100, 10}, 135: {100, 30, 10}, 45: {30, 10, 30}, 999: {100, 30, 30, 10}} {
		var got []uint64
		for _, flow := range covering([]datapath.PCNAdmission{{Rate: 30}, {Rate: 0}, {Rate: 100}, {Rate: 10}, {Rate: 30}}, rate) {
			got = append(got, flow.Rate)
		}
		if !slices.Equal(got, want) {
			t.Errorf("for %d, ended %v", rate, got)
		}
	}
}

func TestAReplayOutwaitsASlowDecisionPoint(t *testing.T) {
	const least, slow = 2 * time.Second, 5 * time.Second
	p := patience{least: least}
	var waits []time.Duration
	for _, answer := range []time.Duration{slow, slow, slow, slow, time.Millisecond, time.Hour} {
		waits = append(waits, p.timeout()/time.Second)
		p.learn(min(answer, p.timeout()))
	}
	if want := []time.Duration{2, 4, 8, 10, 10, 2}; !slices.Equal(waits, want) {
		t.Errorf("it waited for %d seconds, want %d", waits, want)
	}
	if p.learn(time.Hour); p.timeout() != maxPatience {
		t.Errorf("it would wait for %v", p.timeout())
	}
}

func TestAPartialPeriodAnswersNoPoll(t *testing.T) {
	n := NewIngress(IngressOptions{Period: time.Second, History: time.Minute, Log: slog.New(slog.DiscardHandler)})
	n.Live(&marks.Period{End: time.Unix(10, 0), Sent: []uint64{30}, Partial: true})
	n.Live(&marks.Period{End: time.Unix(11, 0), Sent: []uint64{100}})
	if oldest, _ := n.history.find(time.Unix(1, 0), time.Unix(11, 0)); oldest.rate(0) != 100 {
		t.Errorf("the oldest period is %+v", oldest)
	}
}
