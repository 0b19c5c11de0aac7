package pcn_test

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"tallygate/agent/diameter"
	"tallygate/agent/pcn"
	"tallygate/collectors/marks"
	"tallygate/lab/decision"
	"tallygate/lab/rig"
	"tallygate/platform/alarm"
	"tallygate/platform/transport"
	"tallygate/spool/spooltest"
)

// node is an egress for the aggregates a and b, with periods of a second, and two decision points.
type node struct {
	*pcn.Egress
	t               *testing.T
	alarms          *alarm.Set
	primary, backup *decision.Point
	clock           time.Time
}

func newNode(t *testing.T, changes ...func(*pcn.EgressOptions)) *node {
	log := slog.New(slog.NewTextHandler(t.Output(), nil))
	n := &node{t: t, alarms: alarm.NewSet(log), clock: time.Date(2024, 5, 1, 0, 0, 0, 0, time.UTC)}
	options := diameter.Options{OriginHost: "gw1.example.net", OriginRealm: "example.net", Alarms: n.alarms, Log: log}
	start := func(host string) *decision.Point {
		point := decision.Start(t, diameter.Options{
			OriginHost: host, Listen: []transport.Endpoint{{Scheme: transport.TCP, Host: "127.0.0.1"}}, Peers: []diameter.Peer{{Host: options.OriginHost}},
		})
		options.Peers = append(options.Peers, diameter.Peer{Address: point.Listeners()[0], Applications: []string{pcn.ApplicationName}})
		return point
	}
	n.primary, n.backup = start("primary.example.com"), start("backup.example.com")
	peers, err := diameter.Open(options)
	rig.Check(t, err)
	peers.Register(pcn.Application(pcn.DefaultCodes(), nil))
	peers.Start()
	t.Cleanup(func() { rig.Check(t, peers.Close()) })
	rig.Eventually(t, "both are connected", func() bool {
		return !slices.ContainsFunc(peers.Status().Peers, func(p diameter.PeerStatus) bool { return p.State != diameter.StateOpen })
	})
	egress := pcn.EgressOptions{
		Rules:      marks.Rules{Behaviour: marks.ControlledLoad, Period: time.Second, Weight: 1, Onset: 0.5, End: 0.3},
		Aggregates: []marks.Aggregate{{ID: "a"}, {ID: "b"}}, Codes: pcn.DefaultCodes(), Node: peers, DestinationRealm: decision.Realm,
		AnswerTimeout: 2 * time.Second, SummaryInterval: time.Hour, Store: spooltest.New(t), Alarms: n.alarms, Log: log,
	}
	for _, change := range changes {
		change(&egress)
	}
	n.Egress = pcn.NewEgress(egress)
	return n
}

var (
	clean  = marks.Marked{Unmarked: 100}
	marked = marks.Marked{Threshold: 100}
)

func (n *node) next(a, b marks.Marked) *marks.Period {
	n.clock = n.clock.Add(time.Second)
	return &marks.Period{End: n.clock, Received: []marks.Marked{a, b}}
}

// live waits for the outcome of all that the period sends.
func (n *node) live(a, b marks.Marked) {
	n.t.Helper()
	n.Live(n.next(a, b))
	rig.Eventually(n.t, "every report has an outcome", func() bool {
		status := n.Status()
		return status.Sent == status.Acknowledged+status.Failed
	})
}

func (n *node) expect(point *decision.Point, want ...decision.Report) {
	n.t.Helper()
	if diff := cmp.Diff(want, point.Reports()); diff != "" {
		n.t.Errorf("the reports to %s differ (-want +got):\n%s", point.OriginHost(), diff)
	}
}

func onset(id string) decision.Crossing { return decision.Crossing{Aggregate: id, CLE: 1, Onset: true} }

func TestAfterAnOutageOnlyThePresentIsReported(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.primary.AnswerWith(diameter.TooBusy)
	n.backup.AnswerWith(diameter.UnableToComply)
	for range 3 {
		n.live(marks.Marked{Excess: 999}, clean)
	}
	n.live(clean, marked)
	if !n.alarms.Raised(pcn.AlarmReportsFailing) {
		t.Error("there is no alarm")
	}
	n.primary.AnswerWith(diameter.Success)
	n.live(clean, marks.Marked{Excess: 7})
	recovered := n.clock
	n.live(clean, marked)
	n.expect(n.primary, decision.Report{
		Time: recovered, Crossings: []decision.Crossing{{Aggregate: "a"}, onset("b")}, Excess: []decision.Excess{{Aggregate: "b", Rate: 7}},
	})
	if n.alarms.Raised(pcn.AlarmReportsFailing) {
		t.Error("the alarm stays")
	}
}

func TestASilentDecisionPointIsLeft(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.live(marked, clean)
	n.primary.AnswerWith(decision.Silent)
	for range 4 {
		n.live(marked, marked)
	}
	n.expect(n.backup,
		decision.Report{Time: n.clock.Add(-2 * time.Second), Crossings: []decision.Crossing{onset("b")}},
		decision.Report{Time: n.clock.Add(-time.Second), Crossings: []decision.Crossing{onset("a")}})
}

func TestAStandingStateFollowsAFailover(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.live(marked, clean)
	rig.Check(t, n.primary.Close())
	rig.Eventually(t, "the backup is told", func() bool {
		n.live(marked, clean)
		return len(n.backup.Reports()) > 0
	})
	n.live(marked, clean)
	n.expect(n.backup, decision.Report{Time: n.clock.Add(-time.Second), Crossings: []decision.Crossing{onset("a")}})
}

func TestAReplayLosesNoReport(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.primary.AnswerWith(decision.Silent)
	var want []decision.Report
	for rate := range uint32(3) {
		_, err := n.Replay(t.Context(), n.next(marks.Marked{Unmarked: 100, Excess: uint64(rate + 1)}, clean))
		rig.Check(t, err)
		want = append(want, decision.Report{Time: n.clock, Excess: []decision.Excess{{Aggregate: "a", Rate: rate + 1}}})
	}
	if n.expect(n.backup, want...); n.primary.Ignored() != 1 {
		t.Errorf("the silent one was tried %d times", n.primary.Ignored())
	}
}
