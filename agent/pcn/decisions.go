package pcn

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"tallygate/collectors/marks"
	"tallygate/platform/datapath"
)

// The errors of a decision that is at fault itself.
var (
	ErrUnknownAggregate = errors.New("there is no such ingress aggregate")
	ErrBadDecision      = errors.New("the decision cannot be carried out")
)

// Action is what a decision does.
type Action string

// The actions.
const (
	// Admit admits the flows or, with none, lets the aggregate take new flows again.
	Admit Action = "admit"
	// Block has the aggregate refuse new flows. Those under way go on.
	Block Action = "block"
	// Terminate ends the flows, or enough to shed the rate, or all.
	Terminate Action = "terminate"
)

// Decision is what a decision point wants of an aggregate.
type Decision struct {
	Action    Action `json:"-"`
	Aggregate string `json:"aggregate"`
	// Flows are Flow-Descriptions.
	Flows []string `json:"flows,omitempty"`
	// Rate is in octets a second, as in a report.
	Rate uint64 `json:"rate,omitempty"`
	All  bool   `json:"all,omitempty"`
}

// Check finds what is wrong with a decision whatever the node's state, and returns its flows.
func (d *Decision) Check() (flows []marks.Flow, err error) {
	selections := 0
	for _, given := range []bool{len(d.Flows) > 0, d.Rate > 0, d.All} {
		if given {
			selections++
		}
	}
	switch {
	case d.Action == Terminate && selections != 1:
		return nil, errors.New("terminate takes exactly one of: flows, a rate, all")
	case d.Action == Admit && (d.Rate > 0 || d.All):
		return nil, errors.New("admit takes only an aggregate and flows")
	case d.Action == Block && selections > 0:
		return nil, errors.New("block takes only an aggregate; to end a flow, terminate it")
	}
	for _, text := range d.Flows {
		flow, err := parseFlow(text)
		if err != nil {
			return nil, err
		}
		flows = append(flows, flow)
	}
	return flows, nil
}

// Admissions is an aggregate's state, with some of its flows.
type Admissions struct {
	Aggregate string       `json:"aggregate"`
	State     string       `json:"state"`
	Flows     []FlowStatus `json:"flows"`
}

// FlowStatus is a flow at the ingress. Its rate is in octets a second.
type FlowStatus struct {
	Flow  string `json:"flow"`
	State string `json:"state"`
	Rate  uint64 `json:"rate"`
}

// Decide carries out a decision, and returns the flows that it changed. It holds from the next packet on.
func (n *Ingress) Decide(d *Decision) (Admissions, error) {
	number, err := n.numberOf(d.Aggregate)
	if err != nil {
		return Admissions{}, err
	}
	named, err := n.check(d, number)
	if err != nil {
		return Admissions{}, fmt.Errorf("%w: %w", ErrBadDecision, err)
	}
	n.deciding.Lock()
	defer n.deciding.Unlock()
	var changed []datapath.PCNAdmission
	switch {
	case d.Action == Terminate:
		changed, err = n.terminate(d, number, named)
	case len(named) > 0:
		changed, err = named, n.decideEach(named, datapath.Admitted)
	default:
		err = n.options.Kernel.SetBlocked(d.Aggregate, d.Action == Block)
	}
	if err != nil {
		return Admissions{}, fmt.Errorf("%s %s: %w", d.Action, d.Aggregate, err)
	}
	n.log.Info("carried out a PCN decision", "action", d.Action, "aggregate", d.Aggregate, "flows", len(changed))
	return n.describe(number, changed)
}

func (n *Ingress) numberOf(aggregate string) (int, error) {
	number, known := n.numbers[aggregate]
	if !known {
		return 0, fmt.Errorf("%.300q: %w; tallygate status lists them", aggregate, ErrUnknownAggregate)
	}
	return number, nil
}

func (n *Ingress) check(d *Decision, number int) (named []datapath.PCNAdmission, err error) {
	flows, err := d.Check()
	if err == nil && d.Action == Admit && len(flows) == 0 && n.options.Explicit {
		return nil, errors.New("pcn.ingress.admission is explicit, so name the flows to admit")
	}
	for _, flow := range flows {
		if !n.holds(number, flow) {
			return nil, fmt.Errorf("%s is not a destination of %s", flow.Destination.Addr(), d.Aggregate)
		}
		named = append(named, datapath.PCNAdmission{Flow: flow})
	}
	return named, err
}

func (n *Ingress) holds(number int, flow marks.Flow) bool {
	return slices.ContainsFunc(n.options.Aggregates[number].Prefixes, func(p netip.Prefix) bool { return p.Contains(flow.Destination.Addr()) })
}

func (n *Ingress) terminate(d *Decision, number int, flows []datapath.PCNAdmission) (_ []datapath.PCNAdmission, err error) {
	if len(flows) == 0 {
		if flows, err = n.flowsOf(number); err != nil {
			return nil, err
		}
		flows = slices.DeleteFunc(flows, func(f datapath.PCNAdmission) bool { return f.Standing == datapath.Terminated })
	}
	if d.Rate > 0 {
		flows = covering(flows, d.Rate)
	}
	return flows, n.decideEach(flows, datapath.Terminated)
}

func (n *Ingress) decideEach(flows []datapath.PCNAdmission, standing datapath.Standing) error {
	for i := range flows {
		flows[i].Standing = standing
		if err := n.options.Kernel.Decide(flows[i].Flow, standing); err != nil {
			return err
		}
	}
	return nil
}

func (n *Ingress) flowsOf(number int) (flows []datapath.PCNAdmission, err error) {
	err = n.options.Kernel.Flows(func(flow datapath.PCNAdmission) {
		if n.holds(number, flow.Flow) {
			flows = append(flows, flow)
		}
	})
	return flows, err
}

// Flows returns all of an aggregate's flows.
func (n *Ingress) Flows(aggregate string) (Admissions, error) {
	number, err := n.numberOf(aggregate)
	if err != nil {
		return Admissions{}, err
	}
	flows, err := n.flowsOf(number)
	if err != nil {
		return Admissions{}, err
	}
	return n.describe(number, flows)
}

func (n *Ingress) describe(number int, flows []datapath.PCNAdmission) (Admissions, error) {
	id := n.options.Aggregates[number].ID
	blocked, err := n.options.Kernel.Blocked(id)
	described := Admissions{Aggregate: id, State: n.stateName(blocked), Flows: make([]FlowStatus, len(flows))}
	for i, flow := range flows {
		described.Flows[i] = FlowStatus{describeFlow(flow.Flow), flow.Standing.String(), flow.Rate}
	}
	slices.SortFunc(described.Flows, func(a, b FlowStatus) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(a.Flow, b.Flow)) })
	return described, err
}

func (n *Ingress) stateName(blocked bool) string {
	switch {
	case n.options.Explicit:
		return "explicit"
	case blocked:
		return "blocked"
	default:
		return "admitting"
	}
}
