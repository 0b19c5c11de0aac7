package server

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

// The agent in these tests speaks bytes laid out from RFC 3423, not through our codec.
// It has session 1, boot time 1000, and in configuration 7 one template: 300, "calls",
// with the keys 1 "octets" (uint32) and 2 "user" (String).
const (
	connectHex  = "01050100 00000010 7f000001 3a990000"
	getSessHex  = "01140100 0000000c 00000000"
	getTmplHex  = "01160100 0000000c 00010000"
	startHex    = "01010100 00000008"
	stopHex     = "01030100 00000008"
	stopAckHex  = "01040100 00000008"
	startAckHex = "01020100 0000000c 000003e8"
	finalAckHex = "01130100 0000000c 07000000"

	sessRspHex = "01150000 00000024 0000 0001 0004 0000 41636d65" + // vendor "Acme"
		"01 00 0004 0002 0000 62696c6c 68690000" // session 1, "bill", "hi"
	tmplRspHex = "01170100 0000004c 0001 0001" +
		"012c 0002 0000 0005 00000040 63616c6c 73000000" +
		"00000001 0006 0006 0000 0000 6f637465 74730000 00000000" +
		"00000002 400c 0004 0000 0000 75736572 00000000"
	tmplDataHex = "01100100 00000038 07 01 0001" +
		"012c 0002 0000 0005 0000002c 63616c6c 73000000" +
		"00000001 0006 0000 00000000" +
		"00000002 400c 0000 00000000"
	// In configuration 8, "user" is disabled.
	finalTmplDataHex = "01120100 00000038 08 01 0001" +
		"012c 0002 0000 0005 0000002c 63616c6c 73000000" +
		"00000001 0006 0000 00000000" +
		"00000002 400c 0000 00000001"

	bitS, bitD = 1, 2
)

// dataHex is a record of configuration 7 with 1500 octets for the user "al".
func dataHex(flags int, dsn uint32) string {
	return fmt.Sprintf("01200100 0000001c 012c 07 %02x %08x 000005dc 00000002 616c0000", flags, dsn)
}

func ackHex(dsn uint32) string { return fmt.Sprintf("01210100 00000010 %08x 07000000", dsn) }

func callLines(dsns ...uint32) string {
	var lines strings.Builder
	for _, dsn := range dsns {
		fmt.Fprintf(&lines, `{"template":"calls","octets":1500,"user":"al","agent":"127.0.0.1","session":1,"bootTime":1000,"dsn":%d}`+"\n", dsn)
	}
	return lines.String()
}

type scriptedAgent struct {
	t        *testing.T
	listener net.Listener
	conn     net.Conn
	options  Options
	sync     func(*os.File) error
	log      rig.Buffer
}

func newAgent(t *testing.T) *scriptedAgent {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	a := &scriptedAgent{t: t, listener: listener, sync: (*os.File).Sync}
	endpoint := transport.Endpoint{Scheme: transport.TCP, Host: "127.0.0.1", Port: transport.AddrPort(listener.Addr()).Port()}
	a.options = Options{
		Peer: Peer{Agent: endpoint, Session: 1, Port: 15001},
		Out:  filepath.Join(t.TempDir(), "out.jsonl"),
		Log:  slog.New(slog.NewTextHandler(&a.log, nil)),
	}
	return a
}

// runServer returns a way to stop the server, and its result.
func (a *scriptedAgent) runServer() (stop func(), result func() error) {
	ctx, stop := context.WithCancel(a.t.Context())
	ended := make(chan error, 1)
	go func() { ended <- runSyncing(ctx, a.options, a.sync) }()
	result = sync.OnceValue(func() error { return <-ended })
	a.t.Cleanup(func() { _ = result() })
	return stop, result
}

func (a *scriptedAgent) accept() {
	a.t.Helper()
	rig.Check(a.t, a.listener.(*net.TCPListener).SetDeadline(time.Now().Add(rig.Patience)))
	conn, err := a.listener.Accept()
	rig.Check(a.t, err)
	rig.Check(a.t, conn.SetDeadline(time.Now().Add(rig.Patience)))
	a.t.Cleanup(func() { _ = conn.Close() })
	a.conn = conn
}

// offer takes a connection as far as TMPL DATA.
func (a *scriptedAgent) offer() {
	a.t.Helper()
	a.accept()
	a.expect(connectHex, getSessHex, getTmplHex, startHex)
	a.send(sessRspHex, tmplRspHex, startAckHex, tmplDataHex)
}

func (a *scriptedAgent) handshake() {
	a.t.Helper()
	a.offer()
	a.expect(finalAckHex)
}

func (a *scriptedAgent) send(messages ...string) {
	a.t.Helper()
	_, err := a.conn.Write(rig.Hex(messages...))
	rig.Check(a.t, err)
}

func (a *scriptedAgent) next() []byte {
	a.t.Helper()
	message := make([]byte, 8)
	_, err := io.ReadFull(a.conn, message)
	rig.Check(a.t, err)
	message = append(message, make([]byte, binary.BigEndian.Uint32(message[4:])-8)...)
	_, err = io.ReadFull(a.conn, message[8:])
	rig.Check(a.t, err)
	return message
}

func (a *scriptedAgent) expect(messages ...string) {
	a.t.Helper()
	for _, want := range messages {
		if got := a.next(); !bytes.Equal(got, rig.Hex(want)) {
			a.t.Fatalf("got %x, want %s\n%s", got, want, a.log.String())
		}
	}
}

// awaitAck lets earlier acknowledgements pass, since their number depends on timing.
func (a *scriptedAgent) awaitAck(dsn uint32) {
	a.t.Helper()
	for got := a.next(); !bytes.Equal(got, rig.Hex(ackHex(dsn))); got = a.next() {
		if got[1] != 0x21 {
			a.t.Fatalf("got %x, want DATA ACK\n%s", got, a.log.String())
		}
	}
}

// expectParting wants ERROR with some text in it, STOP, and then nothing more.
func (a *scriptedAgent) expectParting(text string) {
	a.t.Helper()
	if got := a.next(); got[1] != 0x23 || !bytes.Contains(got[16:], []byte(text)) {
		a.t.Fatalf("got %q, want ERROR with %q", got, text)
	}
	a.expectStop()
}

func (a *scriptedAgent) expectStop() {
	a.t.Helper()
	a.expect(stopHex)
	_, _ = a.conn.Write(rig.Hex(stopAckHex)) // the server need not wait for it
	if rest, _ := io.ReadAll(a.conn); len(rest) > 0 {
		a.t.Fatalf("got %x after STOP", rest)
	}
}

func (a *scriptedAgent) awaitLog(text string) {
	a.t.Helper()
	rig.Eventually(a.t, "the log says "+text, func() bool { return strings.Contains(a.log.String(), text) })
}

func wantFile(t testing.TB, path, want string) {
	t.Helper()
	got, err := os.ReadFile(path)
	rig.Check(t, err)
	if string(got) != want {
		t.Fatalf("%s holds\n%q\nwant\n%q", filepath.Base(path), got, want)
	}
}
