package client

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"tallygate/lab/certs"
	"tallygate/lab/rig"
	"tallygate/platform/transport"
	"tallygate/spool"
)

const (
	flagS = 0x01
	flagD = 0x02
)

func startBilling(t testing.TB) *agent {
	return startAgent(t, Options{Sessions: []Session{billing(1)}})
}

func TestARecordOnTheWire(t *testing.T) {
	a := startBilling(t)
	id, _ := a.options.Spool.Head()
	a.store(1, flow4)
	s := a.dial(1)
	s.write("01010100 00000008")
	equal(t, "the boot time", be.Uint32(s.next("01020100 0000000c")[8:]), a.Status().Sessions[0].BootTime)
	offer := s.next("01100100")
	equalBytes(t, "the config ID, E bit and count", offer[8:12], unhex("01 01 0006"))
	keys := parseTemplates(t, offer, false, false)[256]
	equal(t, "the first keys", [3]scriptKey(keys), [3]scriptKey{{id: 65537, typeID: 8}, {id: 1, typeID: 8}, {id: 2, typeID: 8}})
	equal(t, "the last key", keys[len(keys)-1], scriptKey{id: 371, typeID: 0x400e})
	s.write("01130100 0000000c 01000000")

	dsn := a.Status().Sessions[0].DSN
	equalBytes(t, "DATA", s.read(), unhex(`01200100 00000070 0100 01 01 %08x %016x
		00000000000005dc 0000000000000003 0000000000000000 0000000000000000 c0000201 c0000202
		0000 0000 0000 00 00 0000 00000000 00000000 0000 0000 00 00 00000000 00000000 0000 0000
		00000000 00000003 616e6e 00`, dsn, id))
	s.ack(1, dsn)
	a.drain()
	position, _ := a.options.Spool.Cursor("crane/1").Load()
	equal(t, "the cursor", position, id+1)
	s.write("01030100 00000008")
	s.next("01040100 00000008")
}

func TestQueriesNeedNoStart(t *testing.T) {
	other := billing(3)
	other.Servers = other.Servers[1:]
	a := startAgent(t, Options{Sessions: []Session{billing(1), other}})
	a.store(3, flow4)
	s := a.dial(1)
	s.write("01147700 0000000c abcd0000 01160100 0000000c abce0000 01300100 00000008 01160300 0000000c abcf0000")
	s.next("01150000 00000020 abcd0001 00020000 74670000 01000004 00000000 62696c6c")
	response := s.next("01170100")
	equalBytes(t, "the request ID", response[8:10], unhex("abce"))
	equal(t, "a key", parseTemplates(t, response, true, true)[257][5], scriptKey{id: 27, typeID: 0x11, name: "sourceIPv6Address"})
	s.next(`01310100 00000054 0105 00 01 00000043 0000000000000001 0000000000000002 0000000000000000 0000000000000000
		0000000000000003 0000000000000000 0000000000000000 00000001 00000003 686f74 00`)
	s.expectError("not configured in session 3")
}

func TestNegotiationAndIdentitySurviveARestart(t *testing.T) {
	a := startBilling(t)
	a.store(2, flow4)
	s := a.dial(1)
	s.write("01010100 00000008")
	bootTime := be.Uint32(s.next("0102")[8:])
	s.next("0110")
	s.write("01110100 0000001c 01000001 01000001 00000001 00080000 00000001")
	equal(t, "key 1", parseTemplates(t, s.next("01120100"), false, false)[256][1].disabled, true)
	s.write("01130100 0000000c 02000000")
	first := s.next("01200100 00000068 0100 02 01")
	equalBytes(t, "what follows recordId", first[24:32], unhex("0000000000000003"))
	dsn := be.Uint32(first[12:])
	s.data(0)
	s.ack(1, dsn)
	a.stop()

	a.start()
	a.store(1, flow4)
	s = a.dial(2)
	equal(t, "the boot time", s.join(1), bootTime)
	s.next("01200100 00000068 0100 02 03 %08x", dsn+1)
	s.next("01200100 00000068 0100 02 00 %08x", dsn+2)
	s.write("01180100 00000008")
	s.ack(1, dsn+2)
	s.next("01190100 00000008")
	s.next("01100100")
}

func TestFailoverAndReturn(t *testing.T) {
	session := billing(1)
	session.FailbackDelay = time.Millisecond
	a := startAgent(t, Options{Sessions: []Session{session}})
	first, second := a.dial(1), a.dial(2)
	first.join(1)
	second.join(1)
	a.waitFor(0, Active)
	a.waitFor(1, Standby)
	a.store(2, flow6)
	dsn := first.data(flagS)
	first.data(0)
	first.ack(1, dsn)
	rig.Check(t, first.socket.Close())
	equal(t, "the resent DSN", second.data(flagS|flagD), dsn+1)
	second.ack(1, dsn+1)
	a.drain()

	first = a.dial(1)
	first.join(1)
	a.waitFor(0, Active)
	a.store(1, flow6)
	equal(t, "the next DSN", first.data(flagS), dsn+2)
	first.ack(1, dsn+2)
	a.drain()
	status, err := json.Marshal(a.Status())
	rig.Check(t, err)
	if want := `"pending":0,"inFlight":0,"acknowledged":3,"resent":1,"failovers":2`; !strings.Contains(string(status), want) {
		t.Errorf("the status is %s", status)
	}
}

func TestSessionThatWasSkippedForwardGoesOn(t *testing.T) {
	a := startAgent(t, Options{Sessions: []Session{billing(1)}}, func(o *spool.Options) {
		o.MaxSize, o.Consumers[0].Required = spool.MinSize, false
	})
	first, _ := a.options.Spool.Head()
	dsn := a.Status().Sessions[0].DSN
	for range 10 {
		a.store(10, flow4)
	}
	skipped := a.options.Spool.Status().Consumers[0].Skipped
	equal(t, "some are skipped", skipped > 0, true)
	s := a.dial(1)
	s.join(1)
	s.next("01200100 00000070 0100 01 01 %08x %016x", dsn+uint32(skipped), first+skipped)
	s.consume(1, 99-int(skipped))
	a.drain()

	a.stop()
	d := a.drivers[0]
	rig.Check(t, d.read(first+100, first+105))
	equal(t, "the end of a gap that no record follows", d.records.first, first+105)
}

func TestOneConnectionCarriesSeveralSessions(t *testing.T) {
	a := startAgent(t, Options{Sessions: []Session{billing(0), billing(200)}})
	s := a.dial(1)
	s.join(0)
	s.join(200)
	const count = 5000
	a.store(count, flow4)
	var seen [256]int
	for range 2 * count {
		message := s.read()
		if seen[message[2]]++; seen[message[2]] == count {
			s.ack(message[2], be.Uint32(message[12:]))
		}
	}
	a.drain()
}

func TestStalledServerHoldsUpNothing(t *testing.T) {
	a := startAgent(t, Options{Sessions: []Session{billing(1), billing(2)}})
	large := flow4
	large.UserName = strings.Repeat("u", 1000)
	const count = 20000 // several times what the socket buffers hold
	stalled := a.dial(1)
	stalled.join(1)
	a.store(count, large)
	rig.Eventually(t, "the socket is full", func() bool {
		d := a.drivers[0]
		d.mu.Lock()
		defer d.mu.Unlock()
		return d.machine.blocked
	})
	s := a.dial(2)
	s.join(2)
	s.consume(2, count)
	s.join(1)
	stalled.write("01030100 00000008")
	s.consume(1, count)
	a.drain()
}

func TestSilentServerTimesOutAndRaisesTheAlarm(t *testing.T) {
	session := billing(1)
	session.AckTimeout = 20 * time.Millisecond
	a := startAgent(t, Options{Sessions: []Session{session}})
	a.store(1, flow4)
	s := a.dial(1)
	s.join(1)
	dsn := s.data(flagS)
	equal(t, "the resent DSN", s.data(flagS|flagD), dsn)
	rig.Eventually(t, "the alarm is raised", func() bool { return a.options.Alarms.Raised(AlarmNoServer) })
	s.ack(1, dsn)
	rig.Eventually(t, "the alarm is cleared", func() bool { return !a.options.Alarms.Raised(AlarmNoServer) })
}

func TestBadInputClosesThatConnectionOnly(t *testing.T) {
	a := startBilling(t)
	good := a.dial(1)
	good.join(1)
	cases := map[string]string{
		"47455420 2f204854 54502f31":          "version 71",
		"01220100 00000010 00000000 00000000": "unknown message ID 0x22",
		"01010100 00000004":                   "START of 4 bytes",
		"01110100 7ffffff0":                   "over the limit",
		"01110100 0000000c 0100ffff":          "ends before",
		"01110100 0000000d 01000000 00":       "after its contents",
		"01200100 00000010 01000101 00000000": "only a client sends DATA",
	}
	for raw, want := range cases {
		bad := a.dial(2)
		bad.write("%s", raw)
		bad.expectError(want)
		bad.expectClose()
	}
	hasty := a.dialFrom("127.0.0.1", nil)
	hasty.write("01010100 00000008")
	hasty.expectError("START before CONNECT")
	hasty.expectClose()
	equal(t, "malformed", a.Status().Malformed, uint64(len(cases)+1))

	good.write("01230100 00000014 00000000 00000004 6f1b0a70")
	a.store(1, flow4)
	good.ack(1, good.data(flagS))
	a.drain()
	equal(t, "its ERROR is logged as text", strings.Contains(a.logged.String(), `text="o\x1b\np"`), true)
}

func TestStrangersAreRefused(t *testing.T) {
	a := startBilling(t)
	a.dialFrom("127.0.0.2", nil).expectClose()
	wrongPort := a.dial(3)
	wrongPort.expectError("the port 3")
	wrongPort.expectClose()
	equal(t, "refused", a.Status().Refused, 2)
	equal(t, "logged", strings.Contains(a.logged.String(), "no session lists the address 127.0.0.2"), true)
}

func TestConnectionsAreBounded(t *testing.T) {
	a := startAgent(t, Options{Sessions: []Session{billing(1), billing(2)}})
	const maxConnections = 4 + spareConnections
	for range maxConnections {
		a.dial(1)
	}
	a.dialFrom("127.0.0.1", nil).expectClose()
	equal(t, "connections", a.Status().Connections, maxConnections)
}

func TestServerThatNeverReadsItsRepliesIsDropped(t *testing.T) {
	a := startBilling(t)
	s := a.dial(1)
	s.join(1)
	s.write("%s", strings.Repeat("01160100 0000000c 00000000", 3000))
	rig.Eventually(t, "it is dropped", func() bool { return a.Status().Connections == 0 })
}

func TestTLSNeedsAClientCertificate(t *testing.T) {
	authority := certs.New(t)
	config, err := authority.Issue(t, "127.0.0.1").Server()
	rig.Check(t, err)
	a := startAgent(t, Options{
		Sessions: []Session{billing(1)}, TLS: config, Listen: []transport.Endpoint{{Scheme: transport.TLS, Host: "127.0.0.1"}},
	})
	trusted, err := authority.Issue(t, "billing").Client()
	rig.Check(t, err)
	trusted.ServerName = "127.0.0.1"

	a.dialFrom("127.0.0.1", &tls.Config{RootCAs: trusted.RootCAs, ServerName: "127.0.0.1"}).expectClose()
	rig.Eventually(t, "the refusal is counted", func() bool { return a.Status().Refused == 1 })

	s := a.dialFrom("127.0.0.1", trusted)
	s.write("01050000 00000010 7f000001 00010000")
	s.join(1)
	a.store(2000, flow4, flow6)
	s.consume(1, 4000)
	a.drain()
}

// query sends a version request, and returns a socket that hears only the address asked.
func query(t *testing.T, from, to string, port uint16) net.Conn {
	dialer := net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP(from)}}
	socket, err := dialer.Dial("udp", fmt.Sprint(to, ":", port))
	rig.Check(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	rig.Check(t, socket.SetDeadline(time.Now().Add(rig.Patience)))
	_, err = socket.Write(unhex("7f000001 6b272127 4352414e"))
	rig.Check(t, err)
	return socket
}

func TestVersionQuery(t *testing.T) {
	local := transport.Endpoint{Scheme: transport.TCP, Host: "127.0.0.1"}
	a := startAgent(t, Options{Sessions: []Session{billing(1)}, Listen: []transport.Endpoint{local, local}})
	for a.listeners[1].queries == nil { // another test holds that UDP port
		a.stop()
		a.start()
	}
	first, second := a.listeners[0].endpoint.Port, a.listeners[1].endpoint.Port
	query(t, "127.0.0.2", "127.0.0.1", second)
	reply := make([]byte, 100)
	size, err := query(t, "127.0.0.1", "127.0.0.1", second).Read(reply)
	rig.Check(t, err)
	equalBytes(t, "the reply", reply[:size], unhex("00000001 00000001 %04x0000 00000001 00000001 00000001 %04x0000", second, first))
	equal(t, "queries answered", a.Status().VersionQueries, 1)
}

func TestServerIsKnownInEitherFormOfItsAddress(t *testing.T) {
	session := Session{Servers: []Server{
		{Address: netip.MustParseAddr("::ffff:192.0.2.1")}, {Address: netip.MustParseAddr("192.0.2.1"), Port: 7},
		{Address: netip.MustParseAddr("fe80::1")},
	}}
	for identity, want := range map[string]int{"192.0.2.1:5": 0, "[::ffff:192.0.2.1]:7": 1, "[fe80::1%eth0]:5": 2, "192.0.2.2:7": -1} {
		equal(t, identity, session.serverIndex(netip.MustParseAddrPort(identity)), want)
	}
}

func TestDrainedEndsWithTheClient(t *testing.T) {
	a := startBilling(t)
	a.store(1, flow4)
	a.stop()
	if err := a.Drained(context.Background()); err == nil {
		t.Error("a record that no server had was taken as drained")
	}
}

func TestOpenRefusesBadSessions(t *testing.T) {
	a := startAgent(t, Options{Sessions: []Session{billing(200)}})
	a.stop()
	for want, sessions := range map[string][]Session{
		"no cursor":           {{ID: 2}},
		"two CRANE sessions":  {{ID: 200}, {ID: 200}},
		"no session ID above": {{ID: 200, Dialect: 1}},
		"cannot be negative":  {{ID: 200, Window: -1}},
		"names no template":   {{ID: 200, DisabledKeys: []string{"vlan"}}},
	} {
		a.options.Sessions = sessions
		if _, err := Open(a.options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// BenchmarkBacklog sends stored records over loopback to a server that only acks.
func BenchmarkBacklog(b *testing.B) {
	a := startBilling(b)
	for left := b.N; left > 0; left -= 100_000 {
		a.store(min(left, 100_000), flow4)
	}
	s := a.dial(1)
	b.ReportAllocs()
	b.ResetTimer()
	s.join(1)
	s.consume(1, b.N)
	a.drain()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "records/s")
}

// BenchmarkFailover times a record's way from a connection that closes to the alternate server.
func BenchmarkFailover(b *testing.B) {
	session := billing(1)
	session.Servers[1].Priority = session.Servers[0].Priority
	a := startAgent(b, Options{Sessions: []Session{session}})
	a.store(1, flow4)
	active := a.dial(1)
	active.join(1)
	active.data(flagS)
	for server := 1; b.Loop(); server = 1 - server {
		b.StopTimer()
		alternate := a.dial(uint16(1 + server))
		alternate.join(1)
		a.waitFor(server, Standby)
		b.StartTimer()
		rig.Check(b, active.socket.Close())
		alternate.data(flagS | flagD)
		active = alternate
	}
}
