package config

import (
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"tallygate/agent/diameter"
	"tallygate/collectors/marks"
	"tallygate/platform/datapath"
)

const (
	maxAggregateID = 255
	maxFlowList    = 100
	// maxHistoryRates bounds the ingress's history, at 4 octets for an aggregate and period.
	maxHistoryRates = 1 << 26
)

// PCNEgress measures marks and reports them.
type PCNEgress struct {
	Interface       string               `yaml:"interface"`
	Onset           float64              `yaml:"onset"`
	End             float64              `yaml:"end"`
	Smoothing       float64              `yaml:"smoothing"`
	CLEChange       float64              `yaml:"cle_change"`
	FlowList        int                  `yaml:"flow_list"`
	FlowNumbers     bool                 `yaml:"flow_numbers"`
	AnswerTimeout   time.Duration        `yaml:"answer_timeout"`
	MaxReportSize   Size                 `yaml:"max_report_size"`
	SummaryInterval time.Duration        `yaml:"summary_interval"`
	Aggregates      []PCNEgressAggregate `yaml:"aggregates"`
}

// PCNEgressAggregate is known by its hosts' addresses, or by those of its ingress node's tunnels.
type PCNEgressAggregate struct {
	ID           string         `yaml:"id"`
	Source       []netip.Prefix `yaml:"source"`
	TunnelSource []netip.Prefix `yaml:"tunnel_source"`
}

func (e *PCNEgress) defaults() { e.AnswerTimeout, e.SummaryInterval = 2*time.Second, time.Minute }

func (e *PCNEgress) check(at place) {
	checkOneInterface(at.key("interface"), e.Interface)
	within(at.key("flow_list"), e.FlowList, 0, maxFlowList)
	if e.FlowNumbers && e.FlowList == 0 {
		at.key("flow_numbers").errorf("needs flow_list above 0, or no flow is listed to have a number")
	}
	if !(e.CLEChange >= 0 && e.CLEChange < 1) { // NaN fails too
		at.key("cle_change").errorf("%v is out of range: use a fraction below 1, or 0 for no such reports", e.CLEChange)
	}
	within(at.key("answer_timeout"), e.AnswerTimeout, 10*time.Millisecond, 10*time.Minute)
	within(at.key("summary_interval"), e.SummaryInterval, 100*time.Millisecond, 24*time.Hour)
	if size := at.key("max_report_size"); size.given() {
		within(size, e.MaxReportSize, 32<<10, diameter.MaxMessageSize)
	}
	checkAggregates(at.key("aggregates"), e.List(), "source or tunnel_source")
}

// complete sets the defaults that depend on the rest of the section.
func (e *PCNEgress) complete(at place, p *PCN) {
	onset := 0.5
	if p.Behaviour == marks.SingleMarking {
		onset = 0.05 // only the surplus is marked
	}
	e.Onset = fraction(at.key("onset"), e.Onset, onset)
	e.End = fraction(at.key("end"), e.End, 0.6*e.Onset)
	e.Smoothing = fraction(at.key("smoothing"), e.Smoothing, marks.DefaultWeight(p.Period))
	if e.End > e.Onset && !at.key("onset").failed() {
		at.key("end").errorf("%v is above the onset threshold, %v", e.End, e.Onset)
	}
	if e.CLEChange >= e.Smoothing && !at.key("cle_change").failed() && !at.key("smoothing").failed() {
		at.key("cle_change").warnf("is never exceeded: one period moves the CLE by at most smoothing, which is %.3g", e.Smoothing)
	}
	if e.FlowList > 0 && p.Behaviour == marks.SingleMarking {
		at.key("flow_list").warnf("under sm, a marked flow need not have crossed an overloaded link")
	}
}

func fraction(at place, value, standard float64) float64 {
	if !at.given() {
		return standard
	}
	if value <= 0 || value > 1 {
		at.errorf("%v is out of range: use a fraction above 0 and up to 1", value)
	}
	return value
}

// List returns the aggregates. A tunnel's source is that of the outermost header, like any other.
func (e *PCNEgress) List() (list []marks.Aggregate) {
	for _, a := range e.Aggregates {
		list = append(list, marks.Aggregate{ID: a.ID, Prefixes: slices.Concat(a.Source, a.TunnelSource)})
	}
	return list
}

// PCNIngress admits, colours and measures traffic.
type PCNIngress struct {
	Interface   string                `yaml:"interface"`
	Admission   string                `yaml:"admission"`
	Refused     string                `yaml:"refused"`
	Lookalikes  string                `yaml:"lookalikes"`
	FlowTimeout time.Duration         `yaml:"flow_timeout"`
	History     time.Duration         `yaml:"history"`
	Aggregates  []PCNIngressAggregate `yaml:"aggregates"`
}

// PCNIngressAggregate is known by the destination in the outermost header.
type PCNIngressAggregate struct {
	ID          string         `yaml:"id"`
	Destination []netip.Prefix `yaml:"destination"`
}

// The choices of admission, and those of refused and lookalikes.
const (
	pcnImplicit = "implicit"
	PCNExplicit = "explicit"

	PCNDrop      = "drop"
	pcnDowngrade = "downgrade"
)

func (n *PCNIngress) defaults() {
	n.Admission, n.Refused, n.Lookalikes, n.FlowTimeout, n.History = pcnImplicit, PCNDrop, pcnDowngrade, time.Minute, time.Minute
}

func (n *PCNIngress) check(at place) {
	at.require("interface")
	checkOneInterface(at.key("interface"), n.Interface)
	oneOf(at.key("admission"), n.Admission, pcnImplicit, PCNExplicit)
	oneOf(at.key("refused"), n.Refused, PCNDrop, pcnDowngrade)
	oneOf(at.key("lookalikes"), n.Lookalikes, PCNDrop, pcnDowngrade)
	within(at.key("flow_timeout"), n.FlowTimeout, 100*time.Millisecond, 24*time.Hour)
	within(at.key("history"), n.History, time.Second, time.Hour)
	checkAggregates(at.key("aggregates"), n.List(), "destination")
}

func (n *PCNIngress) checkHistory(at place, period time.Duration) {
	if period > 0 && int64(n.History/period)*int64(len(n.Aggregates)) > maxHistoryRates {
		at.errorf("%v is too long for %d aggregates: at most %d rates are kept", n.History, len(n.Aggregates), maxHistoryRates)
	}
}

// List returns the aggregates.
func (n *PCNIngress) List() (list []marks.Aggregate) {
	for _, a := range n.Aggregates {
		list = append(list, marks.Aggregate{ID: a.ID, Prefixes: a.Destination})
	}
	return list
}

func checkAggregates(at place, aggregates []marks.Aggregate, addressKeys string) {
	requireItems(at, aggregates, "aggregate")
	ids, prefixes := unique[string]{}, 0
	for i, aggregate := range aggregates {
		item := at.index(i)
		item.require("id")
		if id := aggregate.ID; id == "" || len(id) > maxAggregateID || strings.ContainsFunc(id, unicode.IsControl) {
			item.key("id").errorf("must have 1 to %d bytes, and no control character", maxAggregateID)
		}
		ids.add(item.key("id"), aggregate.ID)
		if prefixes += len(aggregate.Prefixes); len(aggregate.Prefixes) == 0 && !item.failed() {
			item.errorf("needs %s, with at least one address or prefix", addressKeys)
		}
		if slices.ContainsFunc(aggregate.Prefixes, func(p netip.Prefix) bool { return p.Addr().Is4In6() }) {
			item.errorf("has an IPv4-mapped prefix: write it as IPv4")
		}
	}
	if len(aggregates) > datapath.MaxPCNAggregates || prefixes > datapath.MaxPCNPrefixes {
		at.errorf("has %d aggregates with %d prefixes, and the limits are %d and %d", len(aggregates), prefixes, datapath.MaxPCNAggregates, datapath.MaxPCNPrefixes)
	}
	for _, o := range marks.Overlaps(aggregates) {
		first, second := o.Outer, o.Inner
		if second.Aggregate < first.Aggregate {
			first, second = second, first
		}
		at.index(second.Aggregate).errorf("%s of %q overlaps %s of %q, on line %d",
			second.Prefix, aggregates[second.Aggregate].ID, first.Prefix, aggregates[first.Aggregate].ID, at.index(first.Aggregate).line)
	}
}
