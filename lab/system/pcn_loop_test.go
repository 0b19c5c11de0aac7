package system_test

import (
	"math"
	"strings"
	"testing"
	"time"

	"tallygate/agent/pcn"
	"tallygate/lab/decision"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

const (
	pcnSupportable     = decision.Supportable / 8 // in octets a second
	pcnPeriodsInSecond = int(time.Second / decision.Period)
)

// pcnLoop is a domain, with the sent rate that the ingress's kernel counted for each period.
type pcnLoop struct {
	*decision.Domain
	t     *testing.T
	calls []*decision.Call
	sent  map[int64]uint64 // by the period's end, in Unix milliseconds
}

func (l *pcnLoop) until(what string, condition func() bool) {
	l.t.Helper()
	rig.Eventually(l.t, what, func() bool {
		ingress := l.Ingress.Status().PCN.Ingress
		l.sent[ingress.PeriodEnd.UnixMilli()] = ingress.Aggregates[0].SentRate
		if l.Controller.Did("fail") {
			l.t.Fatalf("the decision point failed: %v", l.Controller.Steps())
		}
		return condition()
	})
}

func (l *pcnLoop) setRates(rate int64) {
	for _, call := range l.calls {
		call.SetRate(rate)
	}
}

// excessError compares the reports of two whole seconds with what was really sent above the
// supportable rate in the same periods. It is infinite unless all those periods are known.
func (l *pcnLoop) excessError(start time.Time) float64 {
	var reported, truth float64
	reports := 0
	for _, report := range l.Point.Reports() {
		if age := report.Time.Sub(start); age >= 0 && age < 2*time.Second && len(report.Excess) > 0 {
			reported, reports = reported+float64(report.Excess[0].Rate), reports+1
		}
	}
	for i := range 2 * pcnPeriodsInSecond {
		sent, known := l.sent[start.Add(time.Duration(i)*decision.Period).UnixMilli()]
		if !known || reports != 2*pcnPeriodsInSecond {
			return math.Inf(1)
		}
		truth += float64(sent) - pcnSupportable
	}
	return math.Abs(reported/truth - 1)
}

func TestPCNLoopCloses(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "nsenter")
	l := &pcnLoop{Domain: decision.NewDomain(t), t: t, sent: make(map[int64]uint64)}
	state := func() string { return l.Ingress.Status().PCN.Ingress.Aggregates[0].State }
	for i := range 8 {
		l.calls = append(l.calls, l.Call(t, topology.Families[i%2], 0))
		l.calls[i].Send(decision.NotPCN, 1)
	}

	l.setRates(250_000)
	l.until("load above the admissible rate blocks the aggregate", func() bool { return state() == "blocked" })
	late := l.Call(t, topology.IPv4, 0)
	late.Send(decision.NotPCN, 5)
	l.until("a new flow is refused", func() bool { return l.Ingress.Status().PCN.Packets.Blocked == 5 })
	for _, view := range [][]string{{"status"}, {"top", "--interval", "100ms"}} {
		if text := l.Egress.Ask(view...).Succeed(); !strings.Contains(text, "CLE") || !strings.Contains(text, "\na-b ") {
			t.Errorf("%s shows no aggregate:\n%s", view[0], text)
		}
	}

	// A stalled sender moves tokens across the edge of a window, so a later window may have to do.
	const overload = 750_000
	l.setRates(overload)
	l.until("the excess rate is within 5% of the truth", func() bool {
		return l.excessError(time.Now().Truncate(time.Second).Add(-2*time.Second)) <= 0.05
	})

	first := l.Ingress.Status().PCN.Ingress.PeriodEnd
	l.Controller.Terminates.Store(true)
	var back time.Time
	l.until("terminations bring the rate under the supportable one", func() bool {
		back = l.Ingress.Status().PCN.Ingress.PeriodEnd
		return l.Controller.Did("terminate") && l.flowsLeft()*overload <= decision.Supportable && l.meanSent(back) <= pcnSupportable
	})
	l.expectRecovery(first, back)

	l.setRates(0)
	l.until("the aggregate admits again", func() bool { return state() == "admitting" })
	if late.Received() != 0 {
		t.Errorf("%d packets of the refused flow arrived", late.Received())
	}
	late.Send(decision.NotPCN, 5)
	l.until("the new flow gets through", func() bool { return late.Received() == 5 })
	l.expectEveryMarkReported()
}

// meanSent is over the three periods up to this end, and infinite unless they are known.
func (l *pcnLoop) meanSent(end time.Time) (mean float64) {
	for i := range 3 {
		sent, known := l.sent[end.Add(-time.Duration(i)*decision.Period).UnixMilli()]
		if !known {
			return math.Inf(1)
		}
		mean += float64(sent) / 3
	}
	return mean
}

func (l *pcnLoop) flowsLeft() (left int) {
	flows, err := l.Ingress.Client().PCNFlows(l.t.Context(), decision.Aggregate)
	rig.Check(l.t, err)
	for _, flow := range flows.Flows {
		if flow.State != "terminated" {
			left++
		}
	}
	return left
}

// expectRecovery counts the periods of overload, which a test that was held up cannot add to.
func (l *pcnLoop) expectRecovery(first, back time.Time) {
	overloaded := 0
	for end, sent := range l.sent {
		if end > first.UnixMilli() && end <= back.UnixMilli() && sent > pcnSupportable {
			overloaded++
		}
	}
	if left := l.flowsLeft(); overloaded > 3*pcnPeriodsInSecond || !l.Controller.Did("poll") || left == 0 {
		l.t.Errorf("after %d periods of overload, %d flows are left: %v", overloaded, left, l.Controller.Steps())
	}
}

func (l *pcnLoop) expectEveryMarkReported() {
	var reported uint64
	for _, report := range l.Point.Reports() {
		for _, excess := range report.Excess {
			reported += uint64(excess.Rate) / uint64(pcnPeriodsInSecond)
		}
	}
	egress := l.Egress.Status().PCN
	if marked := l.Interior.Status().PCN.Interior[0].ExcessMarked; reported != marked && egress.MissedPeriods == 0 {
		l.t.Errorf("the link excess-marked %d octets, and %d were reported", marked, reported)
	}
	if egress.Egress.Aggregates[0].State != pcn.StateClear || egress.Packets.Stray > 0 {
		l.t.Errorf("the egress ends with %+v and %+v", egress.Egress, egress.Packets)
	}
}
