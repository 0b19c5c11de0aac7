package topology

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
)

// TCPFlow is both ends of a TCP connection.
type TCPFlow struct {
	Ends
	t         T
	near, far *net.TCPConn
}

// DialTCP makes a connection, which sends no keepalives.
func (p Path) DialTCP() *TCPFlow {
	f := &TCPFlow{t: p.From.t}
	f.t.Helper()
	var (
		listener *net.TCPListener
		err      error
	)
	p.To.Do(func() { listener, err = net.ListenTCP("tcp", &net.TCPAddr{IP: p.Address.AsSlice()}) })
	check(f.t, "listen on TCP", err)
	defer listener.Close()
	f.Destination = addrPort(listener.Addr())
	p.From.Do(func() { f.near, err = net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(f.Destination)) })
	check(f.t, "dial TCP", err)
	f.t.Cleanup(func() { _ = f.near.Close() })
	check(f.t, "set a deadline", listener.SetDeadline(time.Now().Add(rig.Patience)))
	f.far, err = listener.AcceptTCP()
	check(f.t, "accept TCP", err)
	f.t.Cleanup(func() { _ = f.far.Close() })
	check(f.t, "turn keepalives off", errors.Join(f.near.SetKeepAlive(false), f.far.SetKeepAlive(false)))
	f.Source, f.Seen = addrPort(f.near.LocalAddr()), addrPort(f.far.RemoteAddr())
	return f
}

// TCP sends size bytes over a new connection, and returns when its last packet has arrived.
func (p Path) TCP(size int64) Ends {
	p.From.t.Helper()
	f := p.DialTCP()
	f.Send(size)
	f.Close()
	return f.Ends
}

// Send returns when the far end has read size bytes. Their acknowledgement may still be to come.
func (f *TCPFlow) Send(size int64) {
	f.t.Helper()
	check(f.t, "send over TCP", transfer(f.near, f.far, size))
}

// Reply is Send in the other direction.
func (f *TCPFlow) Reply(size int64) {
	f.t.Helper()
	check(f.t, "reply over TCP", transfer(f.far, f.near, size))
}

func transfer(from, to *net.TCPConn, size int64) error {
	written := make(chan error, 1)
	go func() { written <- inChunks(size, from.SetWriteDeadline, from.Write) }()
	read := inChunks(size, to.SetReadDeadline, func(chunk []byte) (int, error) { return io.ReadFull(to, chunk) })
	return errors.Join(read, <-written)
}

func inChunks(size int64, setDeadline func(time.Time) error, move func([]byte) (int, error)) error {
	chunk := make([]byte, min(size, 1<<20))
	for size > 0 {
		if err := setDeadline(time.Now().Add(rig.Patience)); err != nil {
			return err
		}
		moved, err := move(chunk[:min(size, int64(len(chunk)))])
		if err != nil {
			return err
		}
		size -= int64(moved)
	}
	return nil
}

// Close ends the connection in order, and returns when the last acknowledgement has arrived.
// Earlier packets may still wait in a stalled processor's queue, so compare counts by polling both.
func (f *TCPFlow) Close() {
	f.t.Helper()
	check(f.t, "close the near end", f.near.CloseWrite())
	f.awaitState(f.far, unix.BPF_TCP_CLOSE_WAIT)
	check(f.t, "close the far end", f.far.CloseWrite())
	f.awaitState(f.far, unix.BPF_TCP_CLOSE)
	check(f.t, "close", errors.Join(f.near.Close(), f.far.Close()))
}

func (f *TCPFlow) awaitState(conn *net.TCPConn, state uint8) {
	f.t.Helper()
	raw, err := conn.SyscallConn()
	check(f.t, "reach the socket", err)
	rig.Eventually(f.t, "the connection has closed", func() bool {
		var info *unix.TCPInfo
		check(f.t, "reach the socket", raw.Control(func(fd uintptr) {
			info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		}))
		check(f.t, "read the connection's state", err)
		return info.State == state
	})
}

// TCPSegmentsSent is how many segments the namespace's own TCP has sent, in both families,
// with retransmissions, and with each offloaded buffer as its segments.
func (n *Namespace) TCPSegmentsSent() (segments uint64) {
	n.t.Helper()
	var (
		snmp []byte
		err  error
	)
	n.Do(func() { snmp, err = os.ReadFile("/proc/thread-self/net/snmp") })
	check(n.t, "read TCP's counters", err)
	var rows [][]string // the names, then the values
	for line := range strings.Lines(string(snmp)) {
		if strings.HasPrefix(line, "Tcp:") {
			rows = append(rows, strings.Fields(line))
		}
	}
	for _, name := range []string{"OutSegs", "RetransSegs"} {
		value, err := strconv.ParseUint(rows[1][slices.Index(rows[0], name)], 10, 64)
		check(n.t, "read "+name, err)
		segments += value
	}
	return segments
}
