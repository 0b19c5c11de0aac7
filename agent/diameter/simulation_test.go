package diameter

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

var seeds = rig.SeedFlags(100)

const (
	simulatedApplication, simulatedCommand = 4, 272
	// simulatedHost wins the election against one of its peers.
	simulatedHost = "gw"

	steps   = 80
	forever = 24 * time.Hour
)

// simulation is a whole node under a fake clock, with two servers and a relay that misbehave at random.
type simulation struct {
	network
	t      *testing.T
	seed   int
	random *rand.Rand
	events rig.Events

	node         *Node
	roomy        bool // no request has to wait its turn
	calm, closed bool
	links        []*link
	jobs         []*job
	endings      chan ending
	hopByHops    map[uint32]bool
}

func TestSimulation(t *testing.T) {
	events := rig.Events{}
	for seed := range seeds.Each(t) {
		synctest.Test(t, func(t *testing.T) {
			s := newSimulation(t, seed, events)
			for range steps {
				s.step()
				s.settle()
			}
			if !s.chance(4) {
				s.heal()
			}
			s.close()
		})
	}
	events.Require(t, "answers", "failovers with the T flag", "redirects", "refusals", "stray answers", "watchdog closings", "elections won",
		"elections lost", "connections replaced", "DPRs", ErrPathFailed.Error(), ErrTimeout.Error(), ErrNoPath.Error(), ErrClosed.Error())
}

func TestADPRDoesNotReviveASuspectPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSimulation(t, 0, rig.Events{})
		s.calm, s.node.options.MaxOutstanding = true, 1
		l := s.links[0]
		s.serve(l, 0)
		first, waiting := s.send(), s.send()
		s.pass(2 * longestTw)
		first.call.Cancel()
		l.leaving = true
		if s.ask(l, commandDisconnect); waiting.link != nil {
			t.Error("the request that waited was sent to a peer that is leaving")
		}
	})
}

func newSimulation(t *testing.T, seed int, events rig.Events) *simulation {
	s := &simulation{
		t: t, seed: seed, random: rand.New(rand.NewPCG(uint64(seed), 6733)), events: events,
		endings: make(chan ending, steps), hopByHops: map[uint32]bool{},
	}
	options := Options{OriginHost: simulatedHost, OriginRealm: "example.net", Dial: s.dial}
	if s.roomy = s.chance(2); !s.roomy {
		options.MaxOutstanding = 1 + s.random.IntN(2)
	}
	for i, host := range []string{"a", "z", "relay"}[:1+min(2, s.random.IntN(5))] {
		address := transport.Endpoint{Scheme: transport.TCP, Host: fmt.Sprint("192.0.2.", i+1), Port: 3868}
		peer := &modelPeer{Peer: Peer{Address: address, Host: host, Applications: []string{"gy"}}, relay: host == "relay"}
		s.peers, options.Peers = append(s.peers, peer), append(options.Peers, peer.Peer)
	}
	var err error
	s.node, err = Open(options)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, s.node.Close()) })
	s.node.hopByHop = -s.random.Uint32N(50)
	for _, p := range s.node.peers {
		p.random = rand.New(rand.NewPCG(s.random.Uint64(), 0)).Float64
	}
	s.start()
	s.settle()
	return s
}

func (s *simulation) start() {
	s.node.Register(Application{Name: "gy", ID: simulatedApplication})
	s.node.Start()
}

func (s *simulation) chance(oneIn int) bool { return !s.calm && s.random.IntN(oneIn) == 0 }

func (s *simulation) require(holds bool, broken string) {
	if !holds {
		s.t.Fatalf("seed %d: %s", s.seed, broken)
	}
}

func (s *simulation) anyPeer() *modelPeer { return s.peers[s.random.IntN(len(s.peers))] }

func (s *simulation) step() {
	peer := s.anyPeer()
	switch n := s.random.IntN(100); {
	case n < 24:
		s.send()
	case n < 30:
		time.Sleep(time.Duration(s.random.IntN(2000)) * time.Millisecond)
	case n < 38:
		s.pass(time.Duration(s.random.IntN(50)) * time.Second)
	case n < 42:
		s.callIn(peer)
	case n < 44:
		s.setPort(peer, s.chance(3), s.chance(2))
	case n < 45 && len(s.jobs) > 0:
		j := s.jobs[len(s.jobs)-1]
		j.call.Cancel()
		j.over = true
	case n < 46 && s.chance(3):
		s.node = s.node.Handover()
		s.start()
	default:
		if l := s.findLink(func(l *link) bool { return l.peer == peer && l.usable() }); l != nil {
			s.act(l)
		}
	}
}

// pass judges often enough that no request can move twice in between.
func (s *simulation) pass(rest time.Duration) {
	for ; rest > 0; rest -= shortestTw / 2 {
		time.Sleep(min(rest, shortestTw/2))
		s.settle()
	}
}

func (s *simulation) send() *job {
	j := &job{began: time.Now(), Request: Request{MayMove: !s.chance(3), Retransmission: s.chance(8), Timeout: forever}}
	j.Message = s.node.NewRequest(simulatedApplication, simulatedCommand, SessionID.New(strconv.Itoa(len(s.jobs))))
	if home := s.anyPeer(); !home.relay && s.chance(2) {
		j.Peer = home.Name()
		j.Message.Add(DestinationHost.New(home.Host))
	}
	if s.chance(3) {
		j.Timeout = time.Duration(1+s.random.IntN(40))*time.Second + time.Microsecond
	}
	j.Done = func(outcome Outcome) { s.endings <- ending{j, outcome, time.Now()} }
	s.jobs, j.call = append(s.jobs, j), s.node.Send(j.Request)
	return j
}

// act is one deed of a peer.
func (s *simulation) act(l *link) {
	switch n := s.random.IntN(100); {
	case n < 76:
		if len(l.unread) > 0 {
			s.serve(l, s.random.IntN(len(l.unread)))
		}
	case n < 80:
		l.excused, l.dead = true, true
		l.incoming <- nil
	case n < 83:
		l.dead = true
	case !l.open:
	case n < 93:
		s.stray(l)
	case n < 97:
		s.ask(l, commandWatchdog)
	default:
		l.leaving = true
		s.ask(l, commandDisconnect, disconnectCause.New(cause(s.random.IntN(3))))
		s.events.Add("DPRs")
	}
}

func (s *simulation) say(l *link, frame []byte) {
	l.heard = time.Now()
	l.incoming <- frame
	s.settle()
}

func (s *simulation) ask(l *link, command uint32, avps ...AVP) {
	l.awaited++
	s.say(l, l.peer.message(FlagRequest, &Message{Command: command}, avps...).Encode())
}

// callIn has a peer dial the node.
func (s *simulation) callIn(peer *modelPeer) {
	l, other := s.newLink(peer), s.findLink(func(l *link) bool { return l.peer == peer })
	var before link
	if other != nil {
		before.open, before.excused, other.excused = other.open, other.excused, true
	}
	l.inbound, s.links = true, append(s.links, l)
	node := s.node
	node.beginHandshake(l.source())
	node.workers.Go(func() { node.serve(l, l.source()) })
	s.ask(l, commandCapabilities, peer.offer())
	if s.judgeCall(l, other, before.open); other != nil {
		other.excused = before.excused
	}
}

// serve answers one of the node's requests.
func (s *simulation) serve(l *link, index int) {
	request := l.unread[index]
	l.unread = slices.Delete(l.unread, index, index+1)
	switch request.Command {
	case simulatedCommand:
		s.serveJob(l, request)
	case commandCapabilities:
		result, offer := Success, l.peer.offer()
		if l.open = !s.chance(10); !l.open && s.chance(2) {
			result = UnknownPeer
		} else if !l.open {
			offer = AuthApplicationID.New(simulatedApplication + 1)
		}
		s.say(l, l.peer.message(0, request, ResultCode.New(result), offer).Encode())
		s.require(l.open != l.ended, "a CEA was misjudged")
	default:
		l.probed = time.Time{}
		s.say(l, l.peer.message(0, request, ResultCode.New(Success)).Encode())
	}
}

func (s *simulation) serveJob(l *link, request *Message) {
	j, result := s.jobOf(request), Success
	if s.chance(4) {
		result = []Result{TooBusy, UnableToDeliver, RedirectIndication}[s.random.IntN(3)]
	}
	answer := l.peer.message(0, request, request.AVPs[0], ResultCode.New(result), RedirectHost.New("aaa://"+s.anyPeer().Host))
	current := !j.over && j.link == l && j.hopByHop == request.HopByHop
	// A call that has left a suspect peer may be waiting its turn at another, where the model cannot see it.
	if uncertain := !s.roomy && l.everProbed; current && uncertain {
		current = j.call.at != nil && j.call.place == nil
	}
	if current {
		j.answered, j.redirected = true, j.redirected || result == RedirectIndication
		s.events.Add(map[Result]string{Success: "successes", TooBusy: "refusals", UnableToDeliver: "refusals", RedirectIndication: "redirects"}[result])
	}
	l.spent = append(l.spent, answer.Encode())
	s.say(l, answer.Encode())
	s.require(!current || result != Success || j.over, "an answer did not end its call")
}

// stray sends an answer that no call may take: a repeated one, or one with the IDs of two requests or another connection's.
func (s *simulation) stray(l *link) {
	if len(s.jobs) == 0 {
		return
	}
	j := s.jobs[len(s.jobs)-1-s.random.IntN(min(3, len(s.jobs)))]
	if j.link == nil {
		return
	}
	like := &Message{Command: simulatedCommand, Application: simulatedApplication, HopByHop: j.hopByHop, EndToEnd: j.Message.EndToEnd}
	if j.link == l {
		like.EndToEnd--
	}
	frame := l.peer.message(0, like, j.Message.AVPs[0], ResultCode.New(Success)).Encode()
	if len(l.spent) > 0 && s.chance(2) {
		frame = l.spent[s.random.IntN(len(l.spent))]
	}
	s.events.Add("stray answers")
	s.say(l, frame)
}

func (s *simulation) serveAll() {
	for {
		l := s.findLink(func(l *link) bool { return l.usable() && len(l.unread) > 0 })
		if l == nil {
			return
		}
		s.serve(l, 0)
	}
}

// heal ends the faults. Then every call must end, every peer must open, and the first must get the work.
func (s *simulation) heal() {
	s.calm = true
	for _, peer := range s.peers {
		s.setPort(peer, false, false)
	}
	notOpen := func(p PeerStatus) bool { return p.State != StateOpen }
	for began := time.Now(); ; s.pass(DefaultConnectTimeout - time.Second) {
		s.serveAll()
		if s.findLink(func(l *link) bool { return l.dead || l.leaving }) == nil && !slices.ContainsFunc(s.node.Status().Peers, notOpen) {
			break
		}
		s.require(time.Since(began) < 6*longestTw+DefaultReconnect, "a peer did not come back")
	}
	j := s.send()
	s.settle()
	s.serveAll()
	s.require(j.answered && j.link.peer == s.peers[0], "the preferred peer is not used")
	s.requireAllOver()
}

func (s *simulation) close() {
	s.closed = true
	lively := s.findLink(func(l *link) bool { return l.open && !l.leaving && l.probed.IsZero() })
	done := make(chan error)
	go func() { done <- s.node.Close() }()
	s.settle()
	s.require(lively == nil || lively.leaving, "the node left without a DPR")
	if !s.chance(2) {
		s.serveAll()
	}
	began := time.Now()
	rig.Check(s.t, <-done)
	s.settle()
	s.require(len(s.links) == 0 && time.Since(began) <= 2*time.Second, "the node did not close its connections in time")
	s.requireAllOver()
}

func (s *simulation) requireAllOver() {
	s.require(!slices.ContainsFunc(s.jobs, func(j *job) bool { return !j.over }), "a call never ended")
}
