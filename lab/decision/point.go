// Package decision is a small PCN decision point, and a domain in namespaces for it to run. Its
// messages are written from the draft with the default codes, and share nothing with agent/pcn.
package decision

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"tallygate/agent/diameter"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
)

// The default identity, and the default codes.
const (
	Host  = "pdp.example.com"
	Realm = "example.com"

	Application   = 4294967294
	ReportCommand = 16777214
	PollCommand   = 16777215
)

// AggregateID is I-E-Aggregate-Id.
var AggregateID = diameter.Text("I-E-Aggregate-Id", 64001)

var (
	congestionInfo  = diameter.Grouped("PCN-Congestion-Info", 64002)
	cleValue        = diameter.Float32("CLE-Value", 64003)
	cleReportReason = diameter.Unsigned32("CLE-Report-Reason", 64004)
	excessFlowInfo  = diameter.Grouped("PCN-Excess-Flow-Info", 64005)
	excessRate      = diameter.Unsigned32("I-E-Aggregate-Excess-Rate", 64006)
	sentInfo        = diameter.Grouped("PCN-Sent-Info", 64007)
	sentRate        = diameter.Unsigned32("I-E-Aggregate-Sent-Rate", 64008)
	flowDescription = diameter.Text("Flow-Description", 507).OfVendor(diameter.Vendor3GPP)
	flowNumber      = diameter.Unsigned32("Flow-Number", 509).OfVendor(diameter.Vendor3GPP)

	common = diameter.AVPs{diameter.AuthApplicationID.New(Application), diameter.AuthSessionState.New(1)}
)

// Report is a Congestion-Report-Request.
type Report struct {
	Time      time.Time
	Crossings []Crossing
	Excess    []Excess
}

// Crossing is a PCN-Congestion-Info.
type Crossing struct {
	Aggregate string
	CLE       float32
	Onset     bool
}

// Excess is a PCN-Excess-Flow-Info.
type Excess struct {
	Aggregate string
	Rate      uint32
	Flows     []string
	Numbers   []uint32
}

// Silent is the answer of a decision point that gives none.
const Silent diameter.Result = 0

// Point takes reports, and polls. It is safe for concurrent use.
type Point struct {
	*diameter.Node

	mu       sync.Mutex
	answer   diameter.Result
	reports  []Report
	ignored  int
	sessions int
	observer func(Report)
}

// Start runs a decision point until cleanup. The options need only listeners and peers.
func Start(t topology.T, options diameter.Options) *Point {
	t.Helper()
	options.OriginHost, options.OriginRealm = cmp.Or(options.OriginHost, Host), Realm
	options.Log, options.Reconnect = slog.New(slog.DiscardHandler), 100*time.Millisecond
	options.Alarms = alarm.NewSet(options.Log)
	for i := range options.Peers {
		options.Peers[i].Applications = []string{"pcn"}
	}
	node, err := diameter.Open(options)
	if err != nil {
		t.Fatalf("start the decision point: %v", err)
	}
	p := &Point{Node: node, answer: diameter.Success}
	node.Register(diameter.Application{Name: "pcn", ID: Application, Commands: []diameter.Command{
		{Code: ReportCommand, Understands: []diameter.Key{congestionInfo.Key, excessFlowInfo.Key}, Handle: p.take},
	}})
	node.Start()
	t.Cleanup(func() { _ = node.Close() }) // a test may have closed it
	return p
}

// AnswerWith sets the result for the reports to come. Only those that get Success are kept.
func (p *Point) AnswerWith(result diameter.Result) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answer = result
}

// Reports returns those that were acknowledged, in order.
func (p *Point) Reports() []Report {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.reports)
}

// Ignored counts the other reports.
func (p *Point) Ignored() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.ignored
}

func (p *Point) take(request *diameter.Incoming) {
	report, err := readReport(request.AVPs)
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil || p.answer != diameter.Success {
		p.ignored++
	} else if p.reports = append(p.reports, report); p.observer != nil {
		p.observer(report)
	}
	switch {
	case err != nil:
		request.Fail(err, common...)
	case p.answer == Silent:
		request.Drop()
	default:
		request.Answer(p.answer, common...)
	}
}

// need reads a required AVP, and adds any fault to failed.
func need[T any](def diameter.Def[T], in diameter.AVPs, failed *error) T {
	value, err := def.Need(in)
	*failed = cmp.Or(*failed, err)
	return value
}

func readReport(avps diameter.AVPs) (report Report, err error) {
	need(diameter.SessionID, avps, &err)
	need(diameter.DestinationRealm, avps, &err)
	if need(diameter.AuthApplicationID, avps, &err) != Application || need(diameter.AuthSessionState, avps, &err) != 1 {
		return report, errors.New("the application or the session state is wrong")
	}
	report.Time = need(diameter.EventTimestamp, avps, &err).UTC()
	crossings, crossingsErr := congestionInfo.All(avps)
	for _, info := range crossings {
		report.Crossings = append(report.Crossings, Crossing{need(AggregateID, info, &err), need(cleValue, info, &err), need(cleReportReason, info, &err) == 0})
	}
	excesses, excessErr := excessFlowInfo.All(avps)
	for _, info := range excesses {
		flows, _ := flowDescription.All(info) // any text is sound
		numbers, numbersErr := flowNumber.All(info)
		excessErr = cmp.Or(excessErr, numbersErr)
		report.Excess = append(report.Excess, Excess{need(AggregateID, info, &err), need(excessRate, info, &err), flows, numbers})
	}
	if len(crossings)+len(excesses) == 0 {
		return report, errors.New("the report is empty")
	}
	return report, cmp.Or(err, crossingsErr, excessErr)
}

// Ask sends a Measurement-Poll-Request with these further AVPs to a host in example.net, and returns the answer.
func (p *Point) Ask(host string, avps ...diameter.AVP) (*diameter.Message, error) {
	p.mu.Lock()
	p.sessions++
	request := p.NewRequest(Application, PollCommand, diameter.SessionID.New(fmt.Sprintf("%s;1;%d", p.OriginHost(), p.sessions)))
	p.mu.Unlock()
	request.Add(slices.Concat(common, diameter.AVPs{diameter.DestinationRealm.New("example.net"), diameter.DestinationHost.New(host)}, avps)...)
	outcome := p.Exchange(context.Background(), diameter.Request{Message: request, Timeout: rig.Patience})
	return outcome.Answer, outcome.Err
}

// Poll asks an ingress node for the rate that an aggregate sent at a time, and returns when that period ended.
func (p *Point) Poll(host, aggregate string, at time.Time) (rate uint32, end time.Time, err error) {
	answer, err := p.Ask(host, AggregateID.New(aggregate), diameter.EventTimestamp.New(at))
	if err != nil {
		return 0, end, err
	}
	if result, _ := answer.Result(); result != diameter.Success {
		return 0, end, fmt.Errorf("the poll was answered with %v", result)
	}
	info := need(sentInfo, answer.AVPs, &err)
	if id := need(AggregateID, info, &err); id != aggregate {
		return 0, end, fmt.Errorf("the poll for %q was answered for %q", aggregate, id)
	}
	rate, end = need(sentRate, info, &err), need(diameter.EventTimestamp, answer.AVPs, &err)
	return rate, end, err
}
