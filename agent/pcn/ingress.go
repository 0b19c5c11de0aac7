package pcn

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"tallygate/agent/diameter"
	"tallygate/collectors/marks"
	"tallygate/platform/datapath"
	"tallygate/platform/logs"
)

// housekeeping is how often flows are swept, and lookalikes are logged.
const housekeeping = 10 * time.Second

// IngressOptions configures an Ingress.
type IngressOptions struct {
	Aggregates      []marks.Aggregate
	Period, History time.Duration
	Codes           Codes
	// Explicit says that the kernel admits no flow of its own accord.
	Explicit bool
	Kernel   *datapath.PCN
	Log      *slog.Logger
}

// Ingress answers polls, and carries out decisions. It is safe for concurrent use.
type Ingress struct {
	*dictionary
	options IngressOptions
	log     *slog.Logger
	numbers map[string]int

	// deciding keeps one decision from choosing among flows that another is changing.
	deciding sync.Mutex

	// adding is held besides mu while history changes. The Diameter node reads under it alone, since
	// it has its own lock then, which is otherwise taken after mu.
	adding sync.Mutex

	mu       sync.Mutex
	history  history
	waiting  []openPoll
	counters PollCounters
}

// openPoll is a poll that has not been answered yet.
type openPoll struct {
	poll
	request *diameter.Incoming
}

// NewIngress returns an ingress node that has measured nothing.
func NewIngress(options IngressOptions) *Ingress {
	return &Ingress{
		dictionary: newDictionary(options.Codes), options: options, log: logs.Throttled(options.Log),
		numbers: numbersOf(options.Aggregates), history: history{length: options.Period, span: options.History},
	}
}

// Application is what a Diameter node needs to know. ingress is nil on a node that only reports.
func Application(codes Codes, ingress *Ingress) diameter.Application {
	application := diameter.Application{Name: ApplicationName, ID: codes.Application, SupportedVendors: []uint32{diameter.Vendor3GPP}}
	if codes.Vendor != 0 && codes.Vendor != diameter.Vendor3GPP {
		application.SupportedVendors = append(application.SupportedVendors, codes.Vendor)
	}
	if ingress != nil {
		application.Commands = []diameter.Command{{
			Code: codes.PollCommand, Understands: []diameter.Key{ingress.aggregateID.Key}, Required: ingress.required, Handle: ingress.serve,
		}}
	}
	return application
}

// required is what even an MPA with an error has (section 4.3.4). PCN-Sent-Info must have a rate
// that was measured for the polled aggregate (section 4.5.4), so it is left out if there is none.
func (n *Ingress) required(request diameter.AVPs) diameter.AVPs {
	aggregate := n.aggregateID.Or(request, "")
	number, known := n.numbers[aggregate]
	n.adding.Lock()
	defer n.adding.Unlock()
	latest, measured := n.history.find(time.Time{}, time.Now())
	if !known || !measured {
		return n.common()
	}
	return n.pollAnswer(aggregate, latest.rate(number), latest.end)
}

func (n *Ingress) serve(request *diameter.Incoming) {
	p, err := n.readPoll(request.AVPs)
	if _, known := n.numbers[p.aggregate]; err == nil && !known {
		err = n.aggregateID.Invalid(p.aggregate, "this node is not the ingress of such an aggregate")
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil {
		n.counters.Refused++
		n.log.Warn("refused a measurement poll", "peer", request.Peer, "error", err)
		request.Fail(err)
	} else if open := (openPoll{p, request}); !n.answerLocked(open) {
		n.waiting = append(n.waiting, open)
	}
}

func (n *Ingress) answerLocked(p openPoll) (answered bool) {
	period, ready := n.history.find(p.at, time.Now())
	if ready {
		n.counters.Answered++
		p.request.Answer(diameter.Success, n.pollAnswer(p.aggregate, period.rate(n.numbers[p.aggregate]), period.end)...)
	}
	return ready
}

// Live takes a period that has just ended. A partial one would understate the rate to a poll.
func (n *Ingress) Live(period *marks.Period) {
	if period.Partial {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.adding.Lock()
	n.history.add(period.End, period.Sent)
	n.adding.Unlock()
	n.waiting = slices.DeleteFunc(n.waiting, n.answerLocked)
}

// Run keeps the table of flows until ctx ends.
func (n *Ingress) Run(ctx context.Context) error {
	before, err := n.options.Kernel.Counters()
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(housekeeping):
		}
		before, err = n.keepHouse(before)
	}
	return fmt.Errorf("keep the PCN flows: %w", err)
}

func (n *Ingress) keepHouse(before datapath.PCNCounters) (datapath.PCNCounters, error) {
	now, err := n.options.Kernel.Counters()
	if err != nil {
		return now, err
	}
	if now.Lookalikes > before.Lookalikes {
		n.log.Warn("policed packets that looked like PCN traffic and are of no aggregate", "packets", now.Lookalikes-before.Lookalikes)
	}
	if now.Untracked > before.Untracked {
		n.log.Warn("the table of PCN flows is full, so new flows cannot be terminated", "limit", datapath.MaxPCNFlows)
	}
	n.deciding.Lock()
	defer n.deciding.Unlock()
	return now, n.options.Kernel.Sweep()
}
