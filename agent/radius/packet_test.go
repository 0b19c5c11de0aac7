package radius

import (
	"bufio"
	"bytes"
	"crypto/md5"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"

	"tallygate/lab/rig"
)

var (
	secret = []byte("secret")
	quiet  = slog.New(slog.DiscardHandler)
	epoch  = time.Unix(1_800_000_000, 0)
)

// Packets that another program signed with the secret.
var (
	knownRequest = rig.Hex(`01010051000102030405060708090a0b0c0d0e0f50121c0f5591e4c9bca37ce00649f01e4bda0105626f62
		06060000001120056e61731803011a180000159f5a120106000000070206000dbba008040003`)
	knownAccept = rig.Hex(`0201004885fa5f9fe2c194fa3d425e4c930f12d15012897f3807e9c02f8edbdab3e0e3e6752b
		1a220000159f5a1c010600000008020600000000030400010406ee6b280005040000`)
	knownDisconnect = rig.Hex(`2802002a4547e0208d8a6c235f541cd6202cfae85012847a833d6c78d81ec1a87425d898b0682c047331`)
	knownACK        = rig.Hex(`290200268a5301cb6f357c04d825c7c024847d5f5012d9ef92fc3a954155a337638e26f0613f`)
)

func mustParse(t testing.TB, wire []byte) received {
	t.Helper()
	packet, err := parse(wire)
	rig.Check(t, err)
	packet.Secret = secret
	return packet
}

func TestSigningGivesTheKnownPackets(t *testing.T) {
	request := mustParse(t, knownRequest).Packet
	request.Attributes = request.Attributes[1:]
	if wire, err := sign(request); !bytes.Equal(wire, knownRequest) {
		t.Errorf("got %x, %v", wire, err)
	}
	g := newGate(Checks{Window: time.Minute})
	admitted := g.admit(netip.AddrPort{}, []Peer{{Secret: secret}}, knownDisconnect, epoch)
	if wire, err := g.answer(admitted, Answer{Acknowledged: true}); !bytes.Equal(wire, knownACK) {
		t.Errorf("got %x, %v", wire, err)
	}
}

func TestAnyChangedBitFailsVerification(t *testing.T) {
	basis := authenticator(knownRequest[4:headerSize])
	if !mustParse(t, append(bytes.Clone(knownAccept), 0, 0)).authentic(basis, secret) {
		t.Fatal("the known answer, padded, is refused")
	}
	for bit := range 8 * len(knownAccept) {
		changed := bytes.Clone(knownAccept)
		changed[bit/8] ^= 1 << (bit % 8)
		if packet, err := parse(changed); err == nil && packet.authentic(basis, secret) {
			t.Errorf("bit %d does not matter", bit)
		}
	}
}

func TestPasswordsAreHiddenAfresh(t *testing.T) {
	for _, text := range []string{"", "short", strings.Repeat("x", MaxPassword)} {
		pap, err := encodeRequest(&Request{Code: codec.CodeAccessRequest, Password: &Password{Text: []byte(text)}}, 1, secret)
		rig.Check(t, err)
		if got := rfc2865.UserPassword_GetString(mustParse(t, pap).Packet); got != text || text != "" && bytes.Contains(pap, []byte(text)) {
			t.Errorf("%q arrives as %q in %x", text, got, pap)
		}
		wire, err := encodeRequest(&Request{Code: codec.CodeAccessRequest, Password: &Password{Text: []byte(text), CHAP: true}}, 1, secret)
		rig.Check(t, err)
		chap := mustParse(t, wire)
		proof := chap.Get(rfc2865.CHAPPassword_Type)
		if want := md5.Sum(slices.Concat(proof[:1], []byte(text), chap.Get(rfc2865.CHAPChallenge_Type))); !bytes.Equal(proof[1:], want[:]) {
			t.Errorf("the CHAP response to %q is wrong", text)
		}
	}
}

// FuzzReceive holds that only a packet with the right authenticator gets anywhere.
func FuzzReceive(f *testing.F) {
	for _, seed := range [][]byte{knownRequest, knownAccept, knownDisconnect, knownACK} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		l := &link{server: &server{Server: Server{Secret: secret}}}
		l.hold(&call{Request: Request{Code: codec.CodeAccessRequest}}, knownRequest)
		if c, _, _ := l.match(datagram); (c != nil) != bytes.HasPrefix(datagram, knownAccept) {
			t.Errorf("wrong verdict on the reply %x", datagram)
		}
		g := newGate(Checks{Window: time.Minute})
		v := g.admit(netip.AddrPort{}, []Peer{{Secret: secret}}, datagram, epoch)
		if served := v.request != nil; served != bytes.HasPrefix(datagram, knownDisconnect) || served == (g.status.Dropped.Total() == 1) {
			t.Errorf("wrong verdict on the request %x", datagram)
		}
	})
}

// FuzzStream plays a TLS connection whose server signs whatever it sends as a CoA-Request. No octet
// may be skipped, and a request that is let in is served once and gets a reply that verifies.
func FuzzStream(f *testing.F) {
	stamped := rig.Hex("2b010020 00000000000000000000000000000000 37066b49d200 180373 210370")
	f.Add(slices.Concat(knownDisconnect[:2], rig.Hex("0018"), knownDisconnect[4:headerSize], rig.Hex("2c047331"), stamped))
	f.Fuzz(func(t *testing.T, stream []byte) {
		reader, g, peers := bufio.NewReader(bytes.NewReader(stream)), newGate(Checks{Window: time.Minute}), []Peer{{Secret: secret}}
		for rest := stream; ; {
			packet, err := readPacket(reader)
			if err != nil {
				return
			}
			var next bool
			if rest, next = bytes.CutPrefix(rest, packet); !next {
				t.Fatalf("%x is not what comes next", packet)
			}
			packet[0] = byte(codec.CodeCoARequest)
			sum := md5.Sum(slices.Concat(packet[:4], make([]byte, md5.Size), packet[headerSize:], secret))
			copy(packet[4:], sum[:])
			v := g.admit(netip.AddrPort{}, peers, packet, epoch)
			if v.request == nil {
				continue
			}
			reply, err := g.answer(v, Answer{Acknowledged: true}) // it fails if the echoed attributes leave no room
			if again := g.admit(netip.AddrPort{}, peers, packet, epoch); again.request != nil || !bytes.Equal(again.repeat, reply) {
				t.Errorf("%x comes again, and gets %+v", packet, again)
			}
			if err == nil && !codec.IsAuthenticResponse(reply, packet, secret) {
				t.Errorf("%x does not answer %x", reply, packet)
			}
		}
	})
}
