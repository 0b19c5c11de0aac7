package conntrack

import (
	"errors"
	"fmt"
	"net/netip"

	ct "github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"

	"tallygate/platform/host"
)

// Translations asks the kernel what NAT has done to single connections. The zero value is ready, and must be closed.
type Translations struct{ conn *ct.Conn }

// Arrived returns the header with which a packet came in, given the one with which it leaves.
// That is the same one if its connection is not known. It is not for ICMP.
func (t *Translations) Arrived(protocol uint8, source, destination netip.AddrPort) (Tuple, error) {
	unchanged := Tuple{Source: source, Destination: destination}
	if t.conn == nil {
		count, _ := host.Sysctl("net.netfilter.nf_conntrack_count")
		if count == "" || count == "0" {
			return unchanged, nil // asking would load the modules
		}
		conn, err := ct.Dial(nil)
		if err != nil {
			return unchanged, fmt.Errorf("reach conntrack: %w", err)
		}
		t.conn = conn
	}
	// An answer would arrive with the ends swapped, and the kernel finds a connection by either of its tuples.
	answer := ct.Tuple{
		IP:    ct.IPTuple{SourceAddress: destination.Addr(), DestinationAddress: source.Addr()},
		Proto: ct.ProtoTuple{Protocol: protocol, SourcePort: destination.Port(), DestinationPort: source.Port()},
	}
	flow, err := t.conn.Get(ct.Flow{TupleOrig: answer})
	if errors.Is(err, unix.ENOENT) {
		return unchanged, nil
	}
	if err != nil {
		return unchanged, fmt.Errorf("look up the connection of %s with %s: %w", destination, source, err)
	}
	original := tuple(flow.TupleOrig)
	if original.Source == destination && original.Destination == source {
		return tuple(flow.TupleReply), nil
	}
	return original, nil
}

// Close releases the socket.
func (t *Translations) Close() {
	if t.conn != nil {
		_ = t.conn.Close() // nothing was written through it
	}
}
