package conntrack

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"syscall"
	"time"

	"tallygate/platform/clock"
	"tallygate/platform/conntrack"
	"tallygate/spool/record"
)

var be = binary.BigEndian

// key identifies a connection, in memory and in the store.
type key [16]byte

// keyOf mixes in the boot ID, so that no baseline from before a reboot matches anything.
func keyOf(boot string, c conntrack.Connection) key {
	b := append(make([]byte, 0, 160), boot...)
	for _, tuple := range [...]conntrack.Tuple{c.Original, c.Reply} {
		for _, end := range [...]netip.AddrPort{tuple.Source, tuple.Destination} {
			address := end.Addr().As16()
			b = be.AppendUint16(append(b, address[:]...), end.Port())
		}
		b = be.AppendUint16(b, tuple.ICMPTypeCode)
	}
	b = be.AppendUint64(b, uint64(c.Started))
	b = be.AppendUint16(be.AppendUint32(b, c.ID), c.Zone)
	sum := sha256.Sum256(append(b, c.Protocol))
	return key(sum[:])
}

// internal reports whether the host is talking to itself, as when billing runs beside the agent.
func internal(c conntrack.Connection) bool {
	client, server := c.Original.Source.Addr(), c.Reply.Source.Addr()
	return client == server && client == c.Original.Destination.Addr() || client.IsLoopback() && server.IsLoopback()
}

// fell reports whether counters were zeroed, or belong to a new connection, since an earlier reading.
func fell(now, before conntrack.Counters) bool {
	for i := range now {
		if now[i].Octets < before[i].Octets || now[i].Packets < before[i].Packets {
			return true
		}
	}
	return false
}

// account is a connection's traffic that has been read but has no record yet.
type account struct {
	connection conntrack.Connection
	// billed is the baseline: the counters as of the last record.
	billed, seen conntrack.Counters
	// The unbilled traffic passed between since and changed, on the monotonic clock.
	since, changed int64
	presence       presence
}

func (a *account) owes() bool { return a.seen != a.billed }

// unbilled appends a flow for each direction that has carried anything since the baseline.
func (a *account) unbilled(flows []record.Flow, now instant, reason record.EndReason) []record.Flow {
	for direction, seen := range a.seen {
		if billed := a.billed[direction]; seen != billed {
			f := describe(a.connection, direction == 1)
			f.Octets, f.Packets = seen.Octets-billed.Octets, seen.Packets-billed.Packets
			f.End, f.EndReason = now.wallAt(a.changed), reason
			f.Start = min(now.wallAt(a.since), f.End)
			// The kernel's stamp is by the wall clock as it stood then. A later time shows that the clock was set back.
			started := a.connection.Started / 1e6
			if a.billed == (conntrack.Counters{}) && !clock.WasSet(max(time.Duration(started-f.End)*time.Millisecond, 0)) {
				f.Start = min(max(f.Start, started), f.End)
			}
			flows = append(flows, f)
		}
	}
	return flows
}

// describe gives a direction's packets as they arrive, and in the NAT keys as they leave,
// which is the other direction's tuple backwards.
func describe(c conntrack.Connection, reply bool) record.Flow {
	own, other := c.Original, c.Reply
	if reply {
		own, other = other, own
	}
	source, destination := own.Source, own.Destination
	natSource, natDestination := other.Destination, other.Source
	if reply && !source.Addr().Is4() {
		// flow6 has no NAT keys, and the subscriber's address must not be lost.
		source, destination = natSource, natDestination
	}
	f := record.Flow{Protocol: c.Protocol, Source: source.Addr(), Destination: destination.Addr(), ICMPTypeCode: own.ICMPTypeCode}
	var natSourcePort, natDestinationPort uint16
	if hasPorts(c.Protocol) {
		f.SourcePort, f.DestinationPort = source.Port(), destination.Port()
		natSourcePort, natDestinationPort = natSource.Port(), natDestination.Port()
	}
	if f.Source.Is4() {
		f.NATSource = netip.AddrPortFrom(natSource.Addr(), natSourcePort)
		f.NATDestination = netip.AddrPortFrom(natDestination.Addr(), natDestinationPort)
	}
	return f
}

func hasPorts(protocol uint8) bool {
	switch protocol {
	case syscall.IPPROTO_TCP, syscall.IPPROTO_UDP, syscall.IPPROTO_SCTP, syscall.IPPROTO_UDPLITE, syscall.IPPROTO_DCCP:
		return true
	}
	return false
}

// instant is a moment on both clocks, in milliseconds. Timeouts use the monotonic one, and
// a record's times are measured back from the wall clock, so a step harms neither.
type instant struct{ wall, monotonic int64 }

// stamp takes the monotonic clock for the uptime, which it is outside tests.
func (i instant) stamp() clock.Stamp {
	return clock.Stamp{Wall: i.wall, Boot: clock.ThisBoot(), Uptime: time.Duration(i.monotonic) * time.Millisecond}
}

func (i instant) wallAt(monotonic int64) int64 { return i.wall - (i.monotonic - monotonic) }
