package client

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"tallygate/lab/rig"
	"tallygate/platform/alarm"
	"tallygate/platform/transport"
	"tallygate/spool"
	"tallygate/spool/record"
)

// The servers in these tests write and read bytes as RFC 3423 lays them out, without package wire.

var be = binary.BigEndian

func unhex(format string, args ...any) []byte { return rig.Hex(fmt.Sprintf(format, args...)) }

// agent is a running client with a real spool.
type agent struct {
	*Client
	t       testing.TB
	options Options
	logged  rig.Buffer
	stop    func()
}

// billing is a session whose servers are told apart by port 1 and port 2, the first preferred.
func billing(id uint8) Session {
	local := netip.MustParseAddr("127.0.0.1")
	return Session{ID: id, Name: "bill", AckTimeout: time.Hour, Servers: []Server{{local, 1, 20}, {local, 2, 10}}}
}

func startAgent(t testing.TB, options Options, change ...func(*spool.Options)) *agent {
	a := &agent{t: t}
	options.Log = slog.New(slog.NewTextHandler(&a.logged, nil))
	options.Alarms, options.Vendor = alarm.NewSet(options.Log), "tg"
	options.Status = func() record.Status { return record.Status{Started: 1, MeteredOctets: 2, Alarms: []string{"hot"}} }
	if options.Listen == nil {
		options.Listen = []transport.Endpoint{{Scheme: transport.TCP, Host: "127.0.0.1"}}
	}
	var consumers []spool.Consumer
	for _, session := range options.Sessions {
		consumers = append(consumers, spool.Consumer{Name: CursorName(session.ID), Required: true})
	}
	spoolOptions := spool.Options{Dir: t.TempDir(), MaxSize: 8 << 30, Consumers: consumers, Alarms: options.Alarms, Log: options.Log}
	for _, apply := range change {
		apply(&spoolOptions)
	}
	var err error
	options.Spool, err = spool.Open(spoolOptions)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, options.Spool.Close()) })
	a.options = options
	a.start()
	return a
}

func (a *agent) start() {
	client, err := Open(a.options)
	rig.Check(a.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error)
	go func() { result <- client.Run(ctx) }()
	a.Client, a.stop = client, sync.OnceFunc(func() {
		cancel()
		rig.Check(a.t, <-result)
	})
	a.t.Cleanup(a.stop)
}

func (a *agent) store(count int, flows ...record.Flow) {
	var update spool.Update
	for range count {
		for i := range flows {
			update.Records.AddFlow(&flows[i])
		}
	}
	rig.Check(a.t, a.options.Spool.Commit(&update))
}

func (a *agent) drain() {
	ctx, cancel := context.WithTimeout(context.Background(), rig.Patience)
	defer cancel()
	rig.Check(a.t, a.Drained(ctx))
}

func (a *agent) waitFor(server int, state ServerState) {
	rig.Eventually(a.t, "a server is "+string(state), func() bool { return a.Status().Sessions[0].Servers[server].State == state })
}

func (a *agent) address() string { return fmt.Sprint("127.0.0.1:", a.listeners[0].endpoint.Port) }

// script is a server's end of a connection.
type script struct {
	t      testing.TB
	socket net.Conn
	in     *bufio.Reader
	buffer []byte
}

func (a *agent) dialFrom(source string, config *tls.Config) *script {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
	socket, err := dialer.Dial("tcp", a.address())
	rig.Check(a.t, err)
	a.t.Cleanup(func() { transport.CloseNow(socket) })
	rig.Check(a.t, socket.SetDeadline(time.Now().Add(rig.Patience)))
	if config != nil {
		socket = tls.Client(socket, config)
	}
	return &script{t: a.t, socket: socket, in: bufio.NewReaderSize(socket, 256<<10)}
}

// dial connects as the server with this port.
func (a *agent) dial(port uint16) *script {
	s := a.dialFrom("127.0.0.1", nil)
	s.write("01050000 00000010 7f000001 %04x0000", port)
	return s
}

func (s *script) write(format string, args ...any) {
	s.t.Helper()
	_, err := s.socket.Write(unhex(format, args...))
	rig.Check(s.t, err)
}

// next returns a message that starts with these bytes, valid until the following call.
func (s *script) next(format string, args ...any) []byte {
	s.t.Helper()
	message, prefix := s.read(), unhex(format, args...)
	equalBytes(s.t, "the start of the message", message[:min(len(message), len(prefix))], prefix)
	return message
}

func (s *script) read() []byte {
	header, err := s.in.Peek(8)
	if err == nil {
		length := int(be.Uint32(header[4:]))
		s.buffer = append(s.buffer[:0], make([]byte, length)...)
		_, err = io.ReadFull(s.in, s.buffer)
	}
	if err != nil {
		s.t.Fatal(err)
	}
	return s.buffer
}

// join starts a session and accepts its templates. It returns the boot time.
func (s *script) join(session uint8) uint32 {
	s.t.Helper()
	s.write("0101%02x00 00000008", session)
	bootTime := be.Uint32(s.next("0102%02x00 0000000c", session)[8:])
	s.write("0113%02x00 0000000c %02x000000", session, s.next("0110%02x00", session)[8])
	return bootTime
}

func (s *script) ack(session uint8, dsn uint32) {
	s.write("0121%02x00 00000010 %08x 01000000", session, dsn)
}

// data reads one DATA message of session 1 with these flags, and returns its DSN.
func (s *script) data(flags uint8) uint32 {
	s.t.Helper()
	message := s.next("01200100")
	equal(s.t, "the flags", message[11], flags)
	return be.Uint32(message[12:])
}

// consume reads records in sequence, and acks whenever it has caught up.
func (s *script) consume(session uint8, count int) {
	var last uint32
	for i := range count {
		message := s.read()
		dsn := be.Uint32(message[12:])
		if message[1] != 0x20 || i > 0 && dsn != last+1 {
			s.t.Fatalf("after DSN %d came %x", last, message)
		}
		if last = dsn; s.in.Buffered() == 0 || i%10000 == 0 && i < count-1 {
			s.ack(session, dsn)
		}
	}
}

func (s *script) expectError(text string) {
	s.t.Helper()
	message := s.next("0123")
	if got := string(message[16 : 16+be.Uint16(message[14:])]); !strings.Contains(got, text) {
		s.t.Fatalf("ERROR says %q, want %q", got, text)
	}
}

func (s *script) expectClose() {
	s.t.Helper()
	_, err := s.in.ReadByte()
	if timeout, ok := err.(net.Error); err == nil || ok && timeout.Timeout() { //nolint:errorlint // Read returns it unwrapped
		s.t.Fatalf("the connection is still open: %v", err)
	}
}

// scriptKey is a key block, with the name that an extended one has.
type scriptKey struct {
	id       uint32
	typeID   uint16
	disabled bool
	name     string
}

// parseTemplates walks the template blocks of a message, and checks their lengths. In an extended
// key block, the attributes are last or else at offset 12.
func parseTemplates(t testing.TB, message []byte, extended, attributesLast bool) map[uint16][]scriptKey {
	pad := func(length []byte) int { return (int(be.Uint16(length)) + 3) &^ 3 }
	templates, rest := map[uint16][]scriptKey{}, message[12:]
	for range be.Uint16(message[10:]) {
		id, length := be.Uint16(rest), be.Uint32(rest[8:])
		equal(t, "the T bit", be.Uint16(rest[4:]) == 1, id == 261)
		keys := rest[12+pad(rest[6:]) : length]
		for range be.Uint16(rest[2:]) {
			key, size, attributes := scriptKey{id: be.Uint32(keys), typeID: be.Uint16(keys[4:])}, 12, 8
			if extended {
				size, attributes = 16+pad(keys[6:])+pad(keys[8:])+pad(keys[10:]), 12
				label := 16 + pad(keys[6:])
				if attributesLast {
					attributes, label = size-4, label-4
				}
				key.name = string(keys[label : label+int(be.Uint16(keys[8:]))])
			}
			key.disabled = be.Uint32(keys[attributes:]) == 1
			templates[id], keys = append(templates[id], key), keys[size:]
		}
		equal(t, "bytes left in a template block", len(keys), 0)
		rest = rest[length:]
	}
	equal(t, "bytes left after the templates", len(rest), 0)
	return templates
}
