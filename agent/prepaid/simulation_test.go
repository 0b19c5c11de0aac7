package prepaid

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	codec "layeh.com/radius"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
	"tallygate/lab/rig"
)

var seeds = rig.SeedFlags(100)

// simulation is a site whose agent is killed, and whose server stalls, loses requests and takes them in any order.
type simulation struct {
	*site
	seed   int
	random *rand.Rand
	events rig.Events
	server modelServer

	allowance uint64
	calm      bool
	guests    []*guest
	exchanges []*exchange
	// backlog is the requests that the agent has given up, and that the server has yet to read.
	// It reads them all before time passes, if it has read any request since the last time.
	backlog []radius.Request
	awake   bool
}

// guest is a subscriber who comes once.
type guest struct {
	name      string
	address   netip.Addr
	services  []string // by bucket
	delivered [2]uint64
	// rebooted says that the kernel's counts were lost, and cutOff that no more may pass.
	rebooted, cutOff bool
}

// exchange is a request that the agent waits for.
type exchange struct {
	radius.Request
	reply *codec.Packet // once the server has read it
	limit uint32
}

func TestSimulation(t *testing.T) {
	events := rig.Events{}
	for seed := range seeds.Each(t) {
		inSite(t, func(site *site) {
			s := newSimulation(site, seed, events)
			for range 70 {
				s.step()
				s.settle()
			}
			s.heal()
			s.audit()
		}, func(o *Options) { o.Incremental = seed%3 == 0 })
	}
	events.Require(t, "refills", "sessions closed", "Stops", "timeouts", "kills", "kills in a commit", "reboots", "packets refused",
		"Disconnects", "quotas opened after their final report")
}

func newSimulation(site *site, seed int, events rig.Events) *simulation {
	s := &simulation{site: site, seed: seed, random: rand.New(rand.NewPCG(uint64(seed), 4)), events: events}
	s.server = modelServer{
		random: s.random, incremental: site.options.Incremental, require: s.require,
		refused: map[string]bool{}, quotas: map[string]*modelQuota{}, stays: map[string]*modelRecord{},
	}
	if s.chance(4) {
		s.allowance = 300
		for name, policy := range s.Options.Policies {
			policy.Allowance = subscriber.Allowance{Octets: s.allowance, Attempts: 1}
			s.Options.Policies[name] = policy
		}
		s.restart(s.Start)
	}
	s.arrive()
	s.settle()
	return s
}

func (s *simulation) chance(oneIn int) bool { return !s.calm && s.random.IntN(oneIn) == 0 }

func (s *simulation) require(holds bool, broken string) {
	if !holds {
		s.Fatalf("seed %d: %s", s.seed, broken)
	}
}

func (s *simulation) step() {
	g := s.guests[len(s.guests)-1-s.random.IntN(min(2, len(s.guests)))]
	switch n := s.random.IntN(100); {
	case n < 45 && len(s.exchanges) > 0:
		s.advance(s.random.IntN(len(s.exchanges)))
	case n < 76:
		s.traffic(g)
	case n < 84:
		s.pass(time.Duration(s.random.IntN(12_000)) * time.Millisecond)
	case n < 88:
		s.arrive()
	case n < 90:
		s.depart(g)
	case n < 93:
		s.order(g)
	case n < 96:
		s.disk.FailAt(1+s.random.IntN(3), s.chance(2))
	case n < 99:
		s.events.Add("kills")
		s.restart(s.Start)
	case s.chance(3):
		s.events.Add("reboots")
		for _, g := range s.guests {
			g.rebooted = true
		}
		s.restart(s.Reboot)
	}
}

// settle takes the agent's new requests, and restarts it if it has died.
func (s *simulation) settle() {
	requests := append(s.auth.take(), s.acct.take()...)
	slices.SortStableFunc(requests, func(a, b radius.Request) int { return cmp.Compare(quotaKey(a), quotaKey(b)) })
	for _, request := range requests {
		if request.Code == codec.CodeAccessRequest && reported(request, 1) > 0 {
			s.require(text(request, state) == fmt.Sprint(reported(request, 1)) || text(request, state) == "CoA", "a report has the State of another quota")
		}
		s.exchanges = append(s.exchanges, &exchange{Request: request})
	}
	if s.disk.Failed() {
		s.events.Add("kills in a commit")
		s.restart(s.Start)
		s.settle()
	}
}

func (s *simulation) restart(start func()) {
	s.kill()
	for _, e := range s.exchanges {
		s.abandon(e)
	}
	s.exchanges = nil
	for len(s.guests) > 0 && s.chance(2) { // the kernel carries on
		s.traffic(s.guests[len(s.guests)-1])
		s.pass(time.Duration(s.random.IntN(5000)) * time.Millisecond)
	}
	start()
}

func (s *simulation) pass(d time.Duration) {
	for s.awake && len(s.backlog) > 0 {
		i := s.random.IntN(len(s.backlog))
		request := s.backlog[i]
		s.backlog = slices.Delete(s.backlog, i, i+1)
		s.server.serve(request)
	}
	s.awake = false
	time.Sleep(d)
}

func (s *simulation) abandon(e *exchange) {
	if e.reply == nil && !s.chance(3) {
		s.backlog = append(s.backlog, e.Request)
	}
}

// advance has the server read a request, or ends its exchange.
func (s *simulation) advance(index int) {
	e := s.exchanges[index]
	if s.chance(6) {
		s.events.Add("timeouts")
		s.exchanges = slices.Delete(s.exchanges, index, index+1)
		s.abandon(e)
		s.timeOut(e.Request)
		return
	}
	if e.reply == nil {
		s.read(e)
		if s.chance(3) {
			return
		}
	}
	s.exchanges = slices.Delete(s.exchanges, index, index+1)
	q := s.server.quotas[quotaKey(e.Request)]
	if q != nil && e.Code == codec.CodeAccessRequest {
		if q.told > 0 && e.limit > q.told {
			s.events.Add("refills")
		}
		q.told, q.answers = max(q.told, e.limit), q.answers+1
	}
	s.reply(e.Request, e.reply.Code, e.reply.Attributes...)
}

func (s *simulation) read(e *exchange) {
	e.reply, e.limit = s.server.serve(e.Request)
	s.awake = true
	isItsFirst := func(r radius.Request) bool {
		return r.Password != nil && quotaKey(r) == quotaKey(e.Request)
	}
	if isFinal(e.Request) && e.reply.Code == codec.CodeAccessReject && !s.server.refused[text(e.Request, userNameType)] && slices.ContainsFunc(s.backlog, isItsFirst) {
		s.events.Add("quotas opened after their final report")
	}
}

func (s *simulation) arrive() {
	g := &guest{name: fmt.Sprint("guest", len(s.guests)), address: netip.AddrFrom4([4]byte{198, 51, 100, byte(len(s.guests) + 1)}), services: []string{""}}
	who := subscriber.Subscriber{ID: g.name, Policy: "hotspot", Addresses: []netip.Prefix{netip.PrefixFrom(g.address, 32)}}
	if s.chance(3) {
		who.Policy, g.services = "services", []string{"video", "web"}
	}
	s.guests, s.server.refused[g.name] = append(s.guests, g), s.chance(10)
	go func(ledger *subscriber.Ledger) { _, _ = ledger.Add(s.Context(), who) }(s.Ledger) // the audit holds for any outcome
}

func (s *simulation) depart(g *guest) {
	found, err := s.Ledger.Delete(s.Context(), g.name)
	g.cutOff = g.cutOff || found && err == nil
}

// order sends a Disconnect, or a CoA that asks for a report.
func (s *simulation) order(g *guest) {
	request := &codec.Packet{Code: disconnect, Attributes: codec.Attributes{textAVP(userNameType, g.name)}}
	if !s.chance(3) {
		request.Code, request.Attributes = coa, append(request.Attributes, authorizeOnly, textAVP(state, "CoA"))
	}
	if NewDynamic(s.options, s.Ledger, quiet).serve(request) == nil && request.Code == disconnect {
		s.events.Add("Disconnects")
		g.cutOff = true
	}
}

func (s *simulation) traffic(g *guest) {
	bucket, size := s.random.IntN(len(g.services)), 1+s.random.Uint64N(600)
	offer := []func(netip.Addr, int, uint64) bool{s.Kernel.Uplink, s.Kernel.Downlink}[s.random.IntN(2)]
	if !offer(g.address, bucket, size) {
		s.events.Add("packets refused")
		return
	}
	g.delivered[bucket] += size
	s.require(!g.cutOff, "traffic passed after the subscriber was cut off")
	limit := s.allowance // once for each outage, and any answer may end one
	for _, q := range s.server.quotas {
		if q.user == g.name && q.service == g.services[bucket] {
			limit += uint64(q.told) + q.answers*s.allowance
		}
	}
	s.require(g.delivered[bucket] <= limit || g.rebooted && s.allowance > 0, "traffic passed beyond the grant")
}

// heal ends the faults and has everybody leave. Then the agent must fall silent.
func (s *simulation) heal() {
	s.calm = true
	s.disk.FailAt(0, false)
	for _, g := range s.guests {
		s.depart(g)
	}
	for round, quietRounds := 0, 0; quietRounds < 2; round++ {
		s.require(round < 20, "the agent does not fall silent")
		quietRounds++
		for s.settle(); len(s.exchanges) > 0; s.settle() {
			s.advance(0)
			quietRounds = 0
		}
		s.awake = true
		s.pass(overdue)
	}
}

// audit holds the server's books against what the kernel delivered.
func (s *simulation) audit() {
	reported, stopped := map[[2]string]uint64{}, map[string]uint64{}
	for _, q := range s.server.quotas {
		s.require(q.closed, "a session was never closed")
		s.events.Add("sessions closed")
		reported[[2]string{q.user, q.service}] += q.used
	}
	for _, stay := range s.server.stays {
		s.require(stay.stopped, "a stay has no Stop")
		s.events.Add("Stops")
		stopped[stay.user] += stay.octets
	}
	for _, g := range s.guests {
		agrees := func(billed, delivered uint64) bool { return billed == delivered || g.rebooted && billed < delivered }
		s.require(agrees(stopped[g.name], g.delivered[0]+g.delivered[1]), "the Stops do not have the usage that was delivered")
		for bucket, service := range g.services {
			s.require(agrees(reported[[2]string{g.name, service}], g.delivered[bucket]) || s.server.refused[g.name], "the usage reported is not the usage delivered")
		}
	}
}
