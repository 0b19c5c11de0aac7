package gy_test

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/gy"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/ocs"
	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

var seeds = rig.SeedFlags(100)

// TestSimulation runs the client, on the real ledger and peer layer, against two servers that share
// their books. The invariants are those of subscribertest.Books and Schedule.
func TestSimulation(t *testing.T) {
	subscribertest.Simulate(t, seeds, func(s *subscribertest.Schedule) {
		n := &network{
			Schedule: s, options: randomOptions(s),
			down: make(map[string]bool), lastHost: make(map[string]string), bounced: make(map[uint64]bool),
		}
		n.ocs = modelOCS{Schedule: s, answers: make(map[answerKey]verdict), timed: s.Chance(3), lends: s.Chance(2)}
		s.Books.Pooled, s.Quirks = s.Chance(4), true
		if s.Chance(3) {
			s.Note("a server that debits duplicates")
			s.Books.DebitsDuplicates, n.options.DebitsDuplicates = true, true
		}
		policy := subscriber.Policy{Credit: gy.Name}
		if n.ocs.lends {
			policy.Allowance = subscriber.Allowance{Octets: 700, Attempts: 2}
		}
		s.Run(policy, n)
	}, "a server that debits duplicates", "failed update debited", "unconfirmed update",
		"lost request", "lost answer", "duplicated answer", "late request", "broken connection", "server error", "Tx expiry",
		"barren answer", "unasked answer", "drought",
		"failover", "RAR", "ASR", "final units", string(gy.Terminate), string(gy.Continue), string(gy.RetryAndTerminate))
}

func randomOptions(s *subscribertest.Schedule) gy.Options {
	options := gy.Defaults([]gy.Profile{gy.Standard, gy.Nokia}[s.Random.IntN(2)])
	options.DestinationRealm, options.Include = ocs.Realm, []string{"destination_host", "event_timestamp"}
	options.Tx, options.RequestTimeout, options.StartWait = time.Second, 2500*time.Millisecond, 2*time.Second
	options.Handling, options.Failover, options.NewSession = gy.Handlings[s.Random.IntN(3)], s.Chance(2), s.Chance(2)
	s.Note(string(options.Handling))
	return options
}

var hosts = [...]string{"ocs1", "ocs2"}

// network is all that lies between the client and the books.
type network struct {
	*subscribertest.Schedule
	options gy.Options
	ocs     modelOCS
	node    *diameter.Node
	client  *gy.Client
	// requests keep their order on each link, also after it has broken. Answers keep none.
	requests, answers []transit
	// lastHost is where each session's requests went last.
	lastHost map[string]string
	// bounced has the requests that a protocol error has answered, whose next copy needs no T flag (RFC 6733, section 3).
	bounced map[uint64]bool
	lastID  uint32

	mu    sync.Mutex // the node dials
	links []*link
	down  map[string]bool
}

type transit struct {
	*diameter.Message
	link  *link
	claim *subscribertest.Claim
}

func (n *network) Attach(ledger *subscriber.Ledger) {
	options := diameter.Options{OriginHost: "gw1", OriginRealm: ocs.Realm, StateID: 1, Reconnect: time.Second, Dial: n.dial}
	for _, host := range hosts {
		options.Peers = append(options.Peers, diameter.Peer{
			Address: transport.Endpoint{Scheme: transport.TCP, Host: host, Port: 3868}, Applications: []string{gy.Name},
		})
	}
	var err error
	if n.node, err = diameter.Open(options); err != nil {
		n.Failf("%v", err)
	}
	n.client = gy.New(n.options, n.node, ledger, slog.New(slog.DiscardHandler))
	if err := ledger.Register(gy.Name, n.client, outbox.Replay{}); err != nil {
		n.Failf("%v", err)
	}
	n.node.Start()
}

func (n *network) dial(_ context.Context, endpoint transport.Endpoint, _ transport.DialOptions) (net.Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.down[endpoint.Host] {
		return nil, errors.New("the server is down")
	}
	n.links = append(n.links, newLink(endpoint.Host))
	return n.links[len(n.links)-1], nil
}

func (n *network) Detach() {
	n.Rest()
	n.client.Close()
	for range n.client.Status().TxExpired {
		n.Note("Tx expiry")
	}
	if err := n.node.Close(); err != nil {
		n.Failf("%v", err)
	}
	n.collect()
}

// collect shows the books what has left the agent, and returns the links that are open.
func (n *network) collect() []*link {
	n.Rest()
	n.mu.Lock()
	defer n.mu.Unlock()
	slices.SortStableFunc(n.links, func(a, b *link) int { return slices.Index(hosts[:], a.host) - slices.Index(hosts[:], b.host) })
	var sent []transit
	for _, l := range n.links {
		for _, m := range l.take() {
			if m.Is(diameter.FlagRequest) {
				sent = append(sent, transit{m, l, claimOf(m)})
			}
		}
	}
	n.show(sent)
	n.requests = append(n.requests, sent...)
	n.links = slices.DeleteFunc(n.links, (*link).isBroken)
	return slices.Clone(n.links)
}

// show goes by the requests' numbers, since nothing tells which of two links was written to first.
func (n *network) show(sent []transit) {
	byNumber := func(a, b transit) int { return int(a.claim.Number) - int(b.claim.Number) }
	for _, request := range slices.SortedStableFunc(slices.Values(sent), byNumber) {
		request.claim.Resent = request.claim.Resent || n.bounced[request.claim.Tag]
		n.Books.Sent(request.claim)
		if last := n.lastHost[request.claim.Session]; last != "" && last != request.link.host {
			n.Note("failover")
		}
		n.lastHost[request.claim.Session] = request.link.host
	}
}

func (n *network) Act() {
	switch open := n.collect(); {
	case n.Chance(20):
		n.disturb(open)
	case n.Chance(15) && len(open) > 0:
		n.Note("RAR")
		var scope []diameter.AVP
		for _, group := range subscribertest.Groups[n.Random.IntN(3):] {
			scope = append(scope, mscc.New(diameter.AVPs{ratingGroup.New(group)}))
		}
		n.ask(open[n.Random.IntN(len(open))], diameter.CommandReAuth, scope...)
	case n.Chance(60) && len(open) > 0:
		n.Note("ASR")
		n.ask(open[n.Random.IntN(len(open))], diameter.CommandAbortSession)
	case len(n.answers) > 0 && !n.Chance(3):
		n.deliverAnswer(n.Random.IntN(len(n.answers)))
	case len(n.requests) > 0:
		if n.deliverRequest(n.requests[n.Random.IntN(len(n.requests))].link); len(n.answers) > 0 && !n.Chance(3) {
			n.deliverAnswer(len(n.answers) - 1)
		}
	}
}

// disturb breaks a server's connection, and may keep the server down or bring it back.
func (n *network) disturb(open []*link) {
	host := hosts[n.Random.IntN(len(hosts))]
	n.mu.Lock()
	n.down[host] = n.Chance(3)
	n.mu.Unlock()
	for _, l := range open {
		if l.host == host {
			n.Note("broken connection")
			_ = l.Close() // it never fails
		}
	}
}

func (n *network) ask(l *link, command uint32, more ...diameter.AVP) {
	for _, id := range n.Books.Open() {
		n.lastID++
		l.send(&diameter.Message{
			Flags: diameter.FlagRequest, Command: command, Application: creditControlApplication, HopByHop: n.lastID, EndToEnd: n.lastID,
			AVPs: append(diameter.AVPs{
				diameter.SessionID.New(id), diameter.OriginHost.New(l.host), diameter.OriginRealm.New(ocs.Realm),
				diameter.DestinationHost.New("gw1"), diameter.DestinationRealm.New(ocs.Realm),
			}, more...),
		})
		n.Rest()
	}
}

// deliverRequest takes the oldest request on a link.
func (n *network) deliverRequest(l *link) {
	i := slices.IndexFunc(n.requests, func(r transit) bool { return r.link == l })
	request := n.requests[i]
	n.requests = slices.Delete(n.requests, i, i+1)
	if n.Chance(12) || l.isBroken() && n.Chance(2) {
		n.Note("lost request", request.claim)
		return
	}
	if l.isBroken() {
		n.Note("late request")
	}
	v := n.ocs.serve(request.Message, request.claim)
	n.answers = append(n.answers, transit{l.answer(request.Message, v.result, v.body...), l, request.claim})
}

func (n *network) deliverAnswer(i int) {
	answer := n.answers[i]
	if n.Chance(10) {
		n.Note("duplicated answer")
	} else {
		n.answers = slices.Delete(n.answers, i, i+1)
	}
	if n.Chance(10) || answer.link.isBroken() {
		n.Note("lost answer", answer.claim)
		return
	}
	n.Note("answer", answer.claim)
	if answer.Is(diameter.FlagError) {
		n.bounced[answer.claim.Tag] = true
	}
	answer.link.send(answer.Message)
}

func (n *network) Settle() bool {
	n.collect()
	n.mu.Lock()
	clear(n.down)
	n.mu.Unlock()
	switch {
	case len(n.answers) > 0:
		n.deliverAnswer(0)
	case len(n.requests) > 0:
		n.deliverRequest(n.requests[n.Random.IntN(len(n.requests))].link)
	default:
		return false
	}
	return true
}

func (n *network) TopUp() {
	if open := n.collect(); len(open) > 0 {
		n.ask(open[0], diameter.CommandReAuth)
	}
}
