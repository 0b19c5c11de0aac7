package radius

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2869"

	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

// world is what surrounds a machine. Links open at once, unless dialling is told to fail.
type world struct {
	*testing.T
	m         *machine
	now, next time.Time
	dialError error
	dialled   []*link
	hungUp    []*link
	dials     int
	sent      []packetSent
	outcomes  []Outcome
}

type packetSent struct {
	link *link
	wire []byte
	at   time.Duration
}

func newWorld(t *testing.T, addresses ...string) *world {
	options := Options{Timing: Timing{DefaultRetransmit, DefaultTimeout, DefaultProbeInterval, DefaultMaxOutstanding}}
	for _, address := range addresses {
		endpoint, err := transport.ParseEndpoint(address, transport.UDP, 1812)
		rig.Check(t, err)
		options.Servers = append(options.Servers, Server{Address: endpoint, Secret: secret})
	}
	w := &world{T: t, now: epoch}
	w.m = newMachine(&options, w, func() float64 { return 0 }, epoch)
	return w
}

func (w *world) dial(l *link)                 { w.dialled, w.dials = append(w.dialled, l), w.dials+1 }
func (w *world) finish(r *Request, o Outcome) { r.Done(o) }
func (w *world) hangUp(l *link)               { w.hungUp = append(w.hungUp, l) }
func (*world) dropped(*server, drop)          {}
func (*world) changed(*server)                {}

func (w *world) transmit(l *link, wire []byte) {
	w.sent = append(w.sent, packetSent{l, wire, w.now.Sub(epoch)})
}

func (w *world) settle() {
	for w.next = w.m.advance(w.now); len(w.dialled)+len(w.hungUp) > 0; w.next = w.m.advance(w.now) {
		for _, l := range w.hungUp {
			w.m.broken(l, errHungUp, w.now)
		}
		for _, l := range w.dialled {
			if l.open = w.dialError == nil; !l.open {
				w.m.broken(l, w.dialError, w.now)
			}
		}
		w.dialled, w.hungUp = nil, nil
	}
}

func (w *world) wait(d time.Duration) {
	end := w.now.Add(d)
	for w.settle(); !w.next.IsZero() && !w.next.After(end); w.settle() {
		w.now = w.next
	}
	w.now = end
}

func (w *world) ask(code codec.Code, server string) { w.submit(Request{Code: code, Server: server}) }

func (w *world) submit(request Request) {
	request.Done = func(o Outcome) { w.outcomes = append(w.outcomes, o) }
	w.m.submit(request, w.now)
	w.settle()
}

func (w *world) last() packetSent { return w.sent[len(w.sent)-1] }

func (w *world) reply(to packetSent, code codec.Code) *codec.Packet {
	reply := mustParse(w, to.wire).Response(code)
	reply.Secret = to.link.server.Secret
	return reply
}

func (w *world) answer(to packetSent) {
	code := codec.CodeAccessAccept
	if codec.Code(to.wire[0]) == codec.CodeAccountingRequest {
		code = codec.CodeAccountingResponse
	}
	wire, err := sign(w.reply(to, code))
	rig.Check(w, err)
	w.m.receive(to.link, wire, w.now)
	w.settle()
}

// expect compares what was sent since the last time, as TIME:HOST:CODE.
func (w *world) expect(want string) {
	w.Helper()
	var got []string
	for _, p := range w.sent {
		got = append(got, fmt.Sprintf("%v:%s:%d", p.at, p.link.server.Address.Host, p.wire[0]))
	}
	if strings.Join(got, " ") != want {
		w.Fatalf("sent %s\nwant %s", strings.Join(got, " "), want)
	}
	w.sent = nil
}

func TestBackOffOfRFC5080(t *testing.T) {
	w := newWorld(t, "a")
	w.m.ProbeInterval, w.m.Timeout = time.Hour, time.Hour
	w.ask(codec.CodeAccessRequest, "")
	w.wait(2 * time.Minute)
	for _, p := range w.sent {
		if !bytes.Equal(p.wire, w.sent[0].wire) || p.link != w.sent[0].link {
			t.Error("a retransmission differs from the original")
		}
	}
	w.expect("0s:a:1 2s:a:1 6s:a:1 14s:a:1 30s:a:1")
	if len(w.outcomes) != 1 || !errors.Is(w.outcomes[0].Err, ErrNoAnswer) {
		t.Errorf("got %v", w.outcomes)
	}
	if low, high := backOff(maxWait, time.Second, -0.1), backOff(4*time.Second, time.Second, 0.1); low != maxWait*9/10 || high != 8400*time.Millisecond {
		t.Errorf("with jitter: %v and %v", low, high)
	}
}

func TestFailoverAndReturnAfterAProbe(t *testing.T) {
	w := newWorld(t, "a", "b")
	w.ask(codec.CodeAccessRequest, "")
	w.wait(6 * time.Second)
	if bytes.Equal(w.sent[0].wire[4:headerSize], w.last().wire[4:headerSize]) {
		t.Error("the other server got the same authenticator")
	}
	late := w.sent[0]
	w.answer(w.last())
	w.answer(late)
	w.expect("0s:a:1 2s:a:1 6s:b:1")
	w.ask(codec.CodeAccessRequest, "udp://a:1812")
	w.answer(w.last())
	w.wait(10 * time.Second)
	w.answer(w.last())
	w.expect("6s:b:1 11s:a:12 16s:a:12")

	w.ask(codec.CodeAccessRequest, "")
	w.ask(codec.CodeAccessRequest, w.outcomes[0].Server)
	w.expect("16s:a:1 16s:b:1")
	if len(w.outcomes) != 2 || w.m.servers[0].status.Dropped != (Drops{Unexpected: 1}) {
		t.Errorf("got %v and %+v", w.outcomes, w.m.servers[0].status)
	}
}

func TestOneIgnoredRequestDoesNotTakeAServerDown(t *testing.T) {
	w := newWorld(t, "a", "b")
	w.ask(codec.CodeAccessRequest, "")
	w.wait(time.Second)
	w.ask(codec.CodeAccessRequest, "")
	w.answer(w.last())
	w.wait(time.Minute)
	w.expect("0s:a:1 1s:a:1 2s:a:1 6s:a:1 14s:a:1")
}

func TestAServerThatIgnoresProbesIsTriedAgain(t *testing.T) {
	w := newWorld(t, "a", "b")
	w.m.servers[0].NoProbes = true
	w.ask(codec.CodeAccessRequest, "")
	w.m.refused(w.last().link, w.now)
	w.settle()
	w.answer(w.last())
	w.wait(time.Minute)
	w.ask(codec.CodeAccessRequest, "")
	w.expect("0s:a:1 0s:b:1 1m0s:a:1")
}

func TestAnAnsweredProbeCutsTheBackOffShort(t *testing.T) {
	w := newWorld(t, "a")
	w.ask(codec.CodeAccountingRequest, "")
	w.wait(11 * time.Second)
	w.answer(w.last())
	w.expect("0s:a:4 2s:a:4 6s:a:4 11s:a:12 11s:a:4")
}

func TestBadRepliesChangeOnlyACounter(t *testing.T) {
	w := newWorld(t, "a")
	w.ask(codec.CodeAccessRequest, "")
	request := w.last()
	forgeries := []func(*codec.Packet) ([]byte, error){
		(*codec.Packet).Encode,
		func(p *codec.Packet) ([]byte, error) { p.Secret = []byte("guess"); return sign(p) },
		func(p *codec.Packet) ([]byte, error) { p.Authenticator[0]++; return sign(p) },
		func(p *codec.Packet) ([]byte, error) { p.Identifier++; return sign(p) },
		func(p *codec.Packet) ([]byte, error) { p.Code = codec.CodeCoAACK; return sign(p) },
		func(p *codec.Packet) ([]byte, error) { wire, err := sign(p); return wire[:len(wire)-1], err },
		func(p *codec.Packet) ([]byte, error) {
			p.Add(rfc2869.MessageAuthenticator_Type, make([]byte, 16))
			return p.Encode()
		},
	}
	for _, forge := range forgeries {
		wire, err := forge(w.reply(request, codec.CodeAccessAccept))
		rig.Check(t, err)
		w.m.receive(request.link, wire, w.now)
	}
	if got := w.m.servers[0].status.Dropped; got != (Drops{Unsigned: 1, Forged: 3, Unexpected: 2, Malformed: 1}) || len(w.outcomes) != 0 {
		t.Errorf("got %+v and %v", got, w.outcomes)
	}
	w.answer(request)
	w.answer(request)
	if len(w.outcomes) != 1 || w.outcomes[0].Reply == nil {
		t.Errorf("got %v", w.outcomes)
	}
}

func TestAReplyThatFailsItsCheckIsDropped(t *testing.T) {
	w := newWorld(t, "a")
	w.submit(Request{Code: codec.CodeAccessRequest, Check: func(*codec.Packet) error { return errors.New("PPAQ is cut short") }})
	w.answer(w.last())
	w.wait(DefaultTimeout)
	if got := w.m.servers[0].status.Dropped; got != (Drops{Malformed: 1}) || !strings.Contains(fmt.Sprint(w.outcomes[0].Err), "malformed: PPAQ is cut short") {
		t.Errorf("got %+v and %v", got, w.outcomes)
	}
}

func TestALeaderGoesAheadOfEachFollowingPacket(t *testing.T) {
	// Their codes tell them apart.
	leader, follower := Request{Code: codec.CodeAccessRequest, Leads: "s"}, Request{Code: codec.CodeAccountingRequest, Follows: "s"}
	w := newWorld(t, "a")
	w.submit(leader)
	w.wait(time.Second)
	w.submit(follower)
	w.wait(2 * time.Second)
	w.answer(w.sent[0])
	w.wait(4 * time.Second)
	w.expect("0s:a:1 1s:a:1 1s:a:4 2s:a:1 3s:a:1 3s:a:4 7s:a:4")

	w = newWorld(t, "a")
	w.m.MaxOutstanding = 1
	w.submit(follower)
	w.submit(leader)
	w.wait(2 * time.Second)
	w.answer(w.last())
	w.expect("0s:a:4 2s:a:1 2s:a:4")
}

func TestALinkThatStaysSilentIsReplaced(t *testing.T) {
	for address, want := range map[string]int{"tls://192.0.2.1": 2, "radius.example": 2, "192.0.2.1": 1} {
		w := newWorld(t, address)
		w.ask(codec.CodeAccessRequest, "")
		w.wait(DefaultTimeout + 2*DefaultProbeInterval)
		if w.answer(w.last()); w.dials != want || !w.m.servers[0].status.Up {
			t.Errorf("%s: %d dials, %+v", address, w.dials, w.m.servers[0].status)
		}
	}
}

func TestUnsignedAnswers(t *testing.T) {
	for _, allowed := range []bool{false, true} {
		w := newWorld(t, "a")
		w.m.servers[0].AllowUnsigned = allowed
		w.ask(codec.CodeAccessRequest, "")
		wire, err := w.reply(w.last(), codec.CodeAccessAccept).Encode()
		rig.Check(t, err)
		w.m.receive(w.last().link, wire, w.now)
		w.wait(time.Minute)
		if err := w.outcomes[0].Err; (err == nil) != allowed || !allowed && !strings.Contains(err.Error(), "no Message-Authenticator") {
			t.Errorf("allowed %v: %v", allowed, err)
		}
	}
}

// A server that sees a Stop under the identifier of the last interim update discards it.
func TestEachRequestHasANewIdentifier(t *testing.T) {
	w := newWorld(t, "a")
	used := make(map[byte]int)
	for i := 1; i <= 1000; i++ {
		w.ask(codec.CodeAccountingRequest, "")
		id := w.last().wire[1]
		if used[id] != 0 && i-used[id] < 256 {
			t.Fatalf("requests %d and %d share an identifier", used[id], i)
		}
		used[id] = i
		w.answer(w.last())
	}
}

func TestThePoolGrowsUpToTheWindow(t *testing.T) {
	w := newWorld(t, "a")
	w.m.MaxOutstanding = 600
	for range 1000 {
		w.ask(codec.CodeAccessRequest, "")
	}
	if len(w.sent) != 600 || w.dials != 5 {
		t.Errorf("%d requests left from %d sockets", len(w.sent), w.dials)
	}
	for i := range 1000 {
		w.answer(w.sent[i])
	}
	if len(w.outcomes) != 1000 || w.dials != 5 {
		t.Errorf("%d outcomes, %d sockets", len(w.outcomes), w.dials)
	}
}

func TestATooLargeRequestFailsAlone(t *testing.T) {
	w := newWorld(t, "a")
	large := slices.Repeat(codec.Attributes{{Type: rfc2865.Class_Type, Attribute: make([]byte, 253)}}, 16)
	w.submit(Request{Code: codec.CodeAccessRequest, Attributes: large})
	w.ask(codec.CodeAccessRequest, "")
	w.expect("0s:a:1")
	if err := w.outcomes[0].Err; err == nil || errors.Is(err, ErrNoAnswer) {
		t.Errorf("got %v", err)
	}
}

func TestAConnectionIsNeverSentARequestTwice(t *testing.T) {
	w := newWorld(t, "tls://a")
	w.settle()
	w.answer(w.last())
	w.ask(codec.CodeAccessRequest, "")
	w.wait(5 * time.Second)
	w.dialError = errors.New("connection refused")
	w.m.broken(w.last().link, errors.New("reset"), w.now)
	w.wait(3500 * time.Millisecond)
	if s := w.m.servers[0].status; w.dials != 4 || s.Up || s.Problem != "connection refused" {
		t.Errorf("%d dials, %+v", w.dials, s)
	}
	w.dialError = nil
	w.wait(4 * time.Second)
	w.answer(w.last())
	w.expect("0s:a:12 0s:a:1 12s:a:12 12s:a:1")
	if len(w.outcomes) != 1 || w.outcomes[0].Err != nil {
		t.Errorf("got %v", w.outcomes)
	}
}
