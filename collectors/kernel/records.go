package kernel

import (
	"time"

	"tallygate/platform/datapath"
	"tallygate/spool/record"
)

const (
	tcpFIN = 0x01
	tcpRST = 0x04
)

// instant is one moment on the wall clock and on the datapath's. A whole table is dated from one
// reading, so a step of the wall clock changes no flow's length, and no timeout.
type instant struct {
	wall time.Time
	boot time.Duration
}

func readClock() instant { return instant{time.Now(), datapath.Now()} }

// millis turns a time on the datapath's clock into Unix milliseconds.
func (c instant) millis(boot time.Duration) int64 { return c.wall.Add(boot - c.boot).UnixMilli() }

// userNames is Options.UserName.
type userNames func(handle uint32) string

// flow returns the record of a flow that is still open.
func (c instant) flow(f *datapath.Flow, names userNames) record.Flow {
	r := record.Flow{
		Octets: f.Octets, Packets: f.Packets, Start: c.millis(f.First), End: c.millis(f.Last),
		Source: f.Source, Destination: f.Destination, SourcePort: f.SourcePort, DestinationPort: f.DestinationPort,
		ICMPTypeCode: f.ICMPTypeCode, Protocol: f.Protocol, ClassOfService: f.TrafficClass, TCPFlags: f.TCPFlags,
		VLAN: f.VLAN, InnerVLAN: f.InnerVLAN, InterfaceName: f.InterfaceName,
	}
	if f.Subscriber != 0 && names != nil {
		r.UserName = names(uint32(f.Subscriber))
	}
	if f.Egress {
		r.Direction, r.EgressInterface = record.Egress, f.InterfaceIndex
	} else {
		r.Direction, r.IngressInterface = record.Ingress, f.InterfaceIndex
	}
	return r
}

// closing is when and why a table was retired.
type closing struct {
	instant
	reason record.EndReason
	idle   time.Duration
}

// record gives the table's reason only to a flow that has none of its own.
func (c closing) record(f *datapath.Flow, names userNames) record.Flow {
	r := c.flow(f, names)
	switch {
	case f.TCPFlags&(tcpFIN|tcpRST) != 0:
		r.EndReason = record.EndOfFlow
	case c.boot-f.Last >= c.idle:
		r.EndReason = record.IdleTimeout
	default:
		r.EndReason = c.reason
	}
	return r
}
