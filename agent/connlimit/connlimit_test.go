package connlimit

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"tallygate/lab/rig"
	"tallygate/platform/descriptors"
)

// oneCaller is a listener with one connection waiting.
type oneCaller struct {
	net.Listener
	conn net.Conn
}

func (o *oneCaller) Accept() (conn net.Conn, err error) {
	if conn, o.conn = o.conn, nil; conn == nil {
		return nil, io.EOF
	}
	return conn, nil
}

type from struct {
	net.Conn
	address netip.Addr
}

func (f from) RemoteAddr() net.Addr { return &net.TCPAddr{IP: f.address.AsSlice()} }

func TestLimits(t *testing.T) {
	refusals := 0
	limits := &Limits{Total: descriptors.Share{Most: 5}, PerClient: 2, IPv6Bits: 64, Refused: func(netip.Addr) { refusals++ }}
	call := func(address string, wanted bool) net.Conn {
		t.Helper()
		_, far := net.Pipe()
		conn, _ := limits.Apply(&oneCaller{conn: from{far, netip.MustParseAddr(address)}}).Accept()
		if (conn != nil) != wanted {
			t.Fatalf("%s got %v", address, conn)
		}
		return conn
	}
	first := call("192.0.2.1", true)
	call("::ffff:192.0.2.1", true)
	call("192.0.2.1", false)
	greedy := call("2001:db8::1", true)
	call("2001:db8::2", true)
	call("2001:db8::3", false)
	call("2001:db8:0:1::1", true)
	call("2001:db8:0:1::2", false) // nobody has two more than it

	rig.Check(t, first.Close())
	rig.Check(t, first.Close())
	call("192.0.2.3", true)
	call("192.0.2.3", false)

	call("192.0.2.2", true)
	_, err := greedy.Write([]byte{0})
	if !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("the oldest connection of the client with most got %v", err)
	}
	call("192.0.2.4", false)
	limits.Stale = time.Nanosecond
	call("192.0.2.4", true)
	if refusals != 5 || limits.open != 5 {
		t.Errorf("%d refusals were told, and %d connections are open", refusals, limits.open)
	}
}
