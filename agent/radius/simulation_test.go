package radius

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"

	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

var seeds = rig.SeedFlags(300)

// shortestBackOff is four waits, each with the least jitter, after which a request may have been sent five times.
const shortestBackOff = 24 * time.Second

// simulation is a machine whose servers, and the network to them, misbehave at random. The servers
// read its packets with the library alone.
type simulation struct {
	t      *testing.T
	seed   int
	random *rand.Rand
	events rig.Events

	m         *machine
	now, next time.Time
	code      codec.Code
	calm      bool
	silent    map[*server]bool

	opening, links, closing []*link
	jobs                    []*job
	packets                 []*packetSeen // on their way to a server
	replies                 []replySeen   // on their way back
	delivering              *replySeen
}

// job is a request, and all that has been seen of it. Its User-Name is its number.
type job struct {
	began  time.Time
	leader *job
	latest *packetSeen
	// displaced says that it had a reason to leave the identifier of its latest packet, or to repeat that early.
	displaced, over bool
}

type packetSeen struct {
	job  *job // nil for a probe
	link *link
	wire []byte
	at   time.Time
}

type replySeen struct {
	to     *packetSeen
	wire   []byte
	forged bool
}

func TestSimulation(t *testing.T) {
	events := rig.Events{}
	for seed := range seeds.Each(t) {
		s := newSimulation(t, seed, events)
		for range 120 {
			s.step()
			s.settle()
		}
		s.heal()
	}
	events.Require(t, "answers", "timeouts", "retransmissions", "failovers", "identifiers reused", "late or repeated answers", "forged answers", "broken links")
}

func newSimulation(t *testing.T, seed int, events rig.Events) *simulation {
	s := &simulation{t: t, seed: seed, random: rand.New(rand.NewPCG(uint64(seed), 2865)), events: events, now: epoch, silent: map[*server]bool{}}
	s.code = []codec.Code{codec.CodeAccessRequest, codec.CodeAccountingRequest}[s.random.IntN(2)]
	options := Options{Timing: Timing{DefaultRetransmit, DefaultTimeout, DefaultProbeInterval, []int{1, 4, DefaultMaxOutstanding}[s.random.IntN(3)]}}
	for i := range 1 + s.random.IntN(3) {
		address := transport.Endpoint{Scheme: transport.UDP, Host: fmt.Sprint("192.0.2.", i+1)}
		if s.chance(3) {
			address.Scheme = transport.TLS
		} else if s.chance(3) {
			address.Host = fmt.Sprint("radius", i, ".example")
		}
		options.Servers = append(options.Servers, Server{Address: address, Secret: []byte(address.Host), NoProbes: s.chance(4)})
	}
	s.m = newMachine(&options, s, func() float64 { return s.random.Float64()/5 - 0.1 }, s.now)
	return s
}

func (s *simulation) chance(oneIn int) bool { return !s.calm && s.random.IntN(oneIn) == 0 }

func (s *simulation) require(holds bool, broken string) {
	if !holds {
		s.t.Fatalf("seed %d: %s", s.seed, broken)
	}
}

// draw takes one of the last few of a list, and now and then leaves a copy to come again.
func draw[T any](s *simulation, list *[]T) T {
	i := len(*list) - 1 - s.random.IntN(min(len(*list), []int{2, 50}[s.random.IntN(2)]))
	item := (*list)[i]
	if !s.chance(6) {
		*list = slices.Delete(*list, i, i+1)
	}
	return item
}

func (s *simulation) step() {
	server := s.m.servers[s.random.IntN(len(s.m.servers))]
	switch n := s.random.IntN(100); {
	case n < 20:
		s.submit(server.status.Address)
	case n < 32 && len(s.opening) > 0:
		s.open()
	case n < 56 && len(s.packets) > 0:
		s.serve(draw(s, &s.packets))
	case n < 80 && len(s.replies) > 0:
		s.deliver(draw(s, &s.replies))
	case n < 80:
	case n < 90:
		s.pass(time.Duration(s.random.IntN(6000)) * time.Millisecond)
	case n < 93:
		s.silent[server] = s.chance(2)
	case len(s.links) > 0:
		s.disturb(s.links[s.random.IntN(len(s.links))])
	}
}

func (s *simulation) disturb(l *link) {
	switch {
	case s.chance(4):
		s.events.Add("broken links")
		s.end(l, errors.New("reset"))
	case s.chance(4) && !l.server.stream():
		s.m.refused(l, s.now)
	case s.chance(200):
		for range 2 * linkLoad {
			s.submit("")
		}
	default: // as if other requests had used the identifiers in between
		l.nextID -= byte(1 + s.random.IntN(4))
		s.events.Add("identifiers reused")
	}
}

func (s *simulation) submit(server string) *job {
	j, name := &job{began: s.now}, strconv.Itoa(len(s.jobs))
	request := Request{Code: s.code, Server: server, Leads: name, Attributes: codec.Attributes{{Type: rfc2865.UserName_Type, Attribute: []byte(name)}}}
	if len(s.jobs) > 0 && s.chance(4) && s.jobs[len(s.jobs)-1].leader == nil {
		j.leader, request.Leads, request.Follows = s.jobs[len(s.jobs)-1], "", strconv.Itoa(len(s.jobs)-1)
	}
	request.Done = func(outcome Outcome) { s.judgeEnding(j, outcome) }
	s.jobs = append(s.jobs, j)
	s.m.submit(request, s.now)
	return j
}

func (s *simulation) open() {
	l := s.opening[0]
	s.opening, s.links = s.opening[1:], append(s.links, l)
	if l.open = !s.chance(10) && (!s.silent[l.server] || !l.server.stream()); !l.open {
		s.end(l, errors.New("no route"))
	}
}

func (s *simulation) end(l *link, cause error) {
	s.links = slices.DeleteFunc(s.links, func(other *link) bool { return other == l })
	s.displace(func(p *packetSeen) bool { return p.link == l })
	s.m.broken(l, cause, s.now)
}

func (s *simulation) displace(affected func(*packetSeen) bool) {
	for _, j := range s.jobs {
		j.displaced = j.displaced || j.latest != nil && affected(j.latest)
	}
}

func (s *simulation) settle() {
	for s.next = s.m.advance(s.now); len(s.closing) > 0; s.next = s.m.advance(s.now) {
		s.end(s.closing[0], errHungUp)
		s.closing = s.closing[1:]
	}
	s.require(s.next.IsZero() || s.next.After(s.now), "the machine wants to be woken in the past")
}

func (s *simulation) pass(d time.Duration) {
	end := s.now.Add(d)
	for ; !s.next.IsZero() && !s.next.After(end); s.settle() {
		s.now = s.next
	}
	s.now = end
}

// serve has a server answer a packet, or somebody else in its name.
func (s *simulation) serve(p *packetSeen) {
	if s.silent[p.link.server] || s.chance(8) {
		return
	}
	request, err := codec.Parse(p.wire, p.link.server.Secret)
	rig.Check(s.t, err)
	reply, encode, forged := request.Response(codec.CodeAccessAccept), sign, s.chance(8)
	if s.code == codec.CodeAccountingRequest {
		reply.Code, encode = codec.CodeAccountingResponse, (*codec.Packet).Encode
	}
	reply.Add(rfc2865.ReplyMessage_Type, request.Get(rfc2865.UserName_Type))
	switch {
	case !forged:
	case s.chance(3) && request.Code == codec.CodeAccessRequest && !p.link.server.stream():
		encode = (*codec.Packet).Encode
	case s.chance(2):
		reply.Secret = []byte("guess")
	default:
		reply.Authenticator[0]++
	}
	wire, err := encode(reply)
	rig.Check(s.t, err)
	s.replies = append(s.replies, replySeen{p, wire, forged})
}

func (s *simulation) deliver(reply replySeen) {
	p := reply.to
	if !slices.Contains(s.links, p.link) {
		return
	}
	current := p.job != nil && !p.job.over && p.job.latest.link == p.link && bytes.Equal(p.job.latest.wire, p.wire)
	if reply.forged {
		s.events.Add("forged answers")
	} else if p.job != nil && !current {
		s.events.Add("late or repeated answers")
	}
	awaited := current && !reply.forged && p.job.staysPut()
	s.delivering = &reply
	s.m.receive(p.link, reply.wire, s.now)
	s.delivering = nil
	s.require(!awaited || p.job.over, "an answer did not end its request")
}

// staysPut reports whether a request must still hold the identifier of its latest packet.
func (j *job) staysPut() bool { return !j.over && !j.displaced && j.leader == nil }

func (s *simulation) dial(l *link)               { s.opening = append(s.opening, l) }
func (s *simulation) hangUp(l *link)             { s.closing = append(s.closing, l) }
func (*simulation) finish(r *Request, o Outcome) { r.Done(o) }
func (*simulation) dropped(*server, drop)        {}

func (s *simulation) changed(changed *server) {
	s.displace(func(p *packetSeen) bool { return p.link.server == changed || !p.link.server.status.Up })
}

func (s *simulation) transmit(l *link, wire []byte) {
	packet, err := codec.Parse(wire, l.server.Secret)
	rig.Check(s.t, err)
	s.require(slices.Contains(s.links, l) && codec.IsAuthenticRequest(wire, l.server.Secret), "a packet has the wrong link or secret")
	p := &packetSeen{link: l, wire: wire, at: s.now}
	if s.packets = append(s.packets, p); packet.Code == codec.CodeStatusServer {
		s.require(!l.server.NoProbes, "a server was probed that must not be")
	} else {
		number, err := strconv.Atoi(rfc2865.UserName_GetString(packet))
		rig.Check(s.t, err)
		p.job = s.jobs[number]
		s.judgePacket(p, number+1 < len(s.jobs) && s.jobs[number+1].leader != nil)
	}
	s.judgeRoom(p)
}

// judgePacket holds a request's packet to RFC 5080 section 2.2.1 and RFC 6613 section 2.6.1.
func (s *simulation) judgePacket(p *packetSeen, followed bool) {
	j, before := p.job, p.job.latest
	s.require(!j.over, "a request went out after it had ended")
	s.require(j.leader == nil || j.leader.over || j.leader.latest != nil, "a request overtook its leader")
	switch {
	case before == nil:
	case before.link == p.link && bytes.Equal(before.wire, p.wire):
		s.events.Add("retransmissions")
		s.require(!j.staysPut() || !p.link.server.stream(), "a packet was repeated on a connection")
		s.require(!j.staysPut() || followed || p.at.Sub(before.at) >= DefaultRetransmit*9/10, "a packet was repeated too soon")
	default:
		s.require(!j.staysPut(), "a retransmission is not the same packet")
		if before.link.server != p.link.server {
			s.events.Add("failovers")
		}
	}
	j.latest, j.displaced = p, j.displaced && !p.link.server.status.Up
}

func (s *simulation) judgeRoom(p *packetSeen) {
	others := 0
	for _, j := range s.jobs {
		if j != p.job && j.latest != nil && j.staysPut() && j.latest.link.server == p.link.server {
			s.require(j.latest.link != p.link || j.latest.wire[1] != p.wire[1], "two requests share an identifier")
			others++
		}
	}
	s.require(p.job == nil || others < s.m.MaxOutstanding, "a server has too many requests")
}

func (s *simulation) judgeEnding(j *job, outcome Outcome) {
	s.require(!j.over, "a request ended twice")
	if j.over = true; outcome.Err != nil {
		s.events.Add("timeouts")
		took := s.now.Sub(j.began)
		s.require(errors.Is(outcome.Err, ErrNoAnswer) && took >= shortestBackOff && took <= DefaultTimeout, "a request failed too soon or too late")
		return
	}
	s.events.Add("answers")
	reply := s.delivering
	s.require(reply != nil && !reply.forged, "a forged answer was taken")
	s.require(reply.to.job == j && outcome.Server == reply.to.link.server.Address.String(), "a request got another's answer")
}

// work lets the network deliver everything at once, for a while.
func (s *simulation) work(d time.Duration) {
	for end := s.now.Add(d); ; s.settle() {
		switch {
		case len(s.opening) > 0:
			s.open()
		case len(s.packets) > 0:
			s.serve(draw(s, &s.packets))
		case len(s.replies) > 0:
			s.deliver(draw(s, &s.replies))
		case s.next.IsZero() || s.next.After(end):
			s.now = end
			return
		default:
			s.now = s.next
		}
	}
}

// heal lets one server work, and then all. Each time the first that works must come to get the requests.
func (s *simulation) heal() {
	s.calm = true
	survivor := s.m.servers[s.random.IntN(len(s.m.servers))]
	for round, first := range []*server{survivor, s.m.servers[0]} {
		for _, server := range s.m.servers {
			s.silent[server] = round == 0 && server != survivor
		}
		s.work(DefaultTimeout + reviveProbes*DefaultProbeInterval)
		j := s.submit("")
		s.settle()
		s.work(DefaultTimeout - time.Second)
		s.require(j.over && j.latest.link.server == first, "the first server that works did not get a request")
	}
	s.require(!slices.ContainsFunc(s.jobs, func(j *job) bool { return !j.over }), "a request never ended")
	s.require(len(s.m.leaders) == 0 && len(s.m.timers) <= len(s.m.servers), "an ended request is still held")
}
