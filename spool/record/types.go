package record

import "net/netip"

// Direction says whether the metered interface received or sent a flow (IPFIX element 61).
type Direction uint8

// The directions.
const (
	Ingress Direction = iota
	Egress
)

// EndReason says why a flow record was closed (IPFIX element 136).
type EndReason uint8

// The reasons, with IANA's numbers.
const (
	IdleTimeout EndReason = iota + 1
	ActiveTimeout
	EndOfFlow
	ForcedEnd
	LackOfResources
)

// Flow is one direction of a flow, since its previous record. Times are Unix milliseconds.
// It becomes a flow4 record if Source is an IPv4 address, and otherwise a flow6 record.
type Flow struct {
	Octets, Packets             uint64
	Start, End                  int64
	Source, Destination         netip.Addr
	SourcePort, DestinationPort uint16
	ICMPTypeCode                uint16
	Protocol                    uint8
	ClassOfService              uint8
	TCPFlags                    uint16
	IngressInterface            uint32
	EgressInterface             uint32
	VLAN, InnerVLAN             uint16
	Direction                   Direction
	EndReason                   EndReason
	// The NAT keys exist for IPv4 only.
	NATSource, NATDestination netip.AddrPort
	InterfaceName             string
	UserName                  string
}

// Cause says why traffic is in an overflow record.
type Cause string

// The causes. With the first four the octets are known; the others are gaps.
const (
	SpoolFull     Cause = "spool_full"
	DiskFull      Cause = "disk_full"
	FlowTableFull Cause = "flow_table_full"
	MeterChanged  Cause = "meter_changed"
	CaptureDrop   Cause = "capture_drop"
	ConntrackLoss Cause = "conntrack_loss"
	NotMetering   Cause = "not_metering"
	SpoolDamage   Cause = "spool_damage"
	StateRestored Cause = "state_restored"
)

// Causes lists them all. The spool stores sums in this order, so a new one goes last.
var Causes = [...]Cause{SpoolFull, DiskFull, FlowTableFull, MeterChanged, CaptureDrop, ConntrackLoss, NotMetering, SpoolDamage, StateRestored}

// Overflow is traffic that has no flow record, or a gap in measurement. Times are Unix milliseconds.
type Overflow struct {
	Octets, Packets        uint64
	Start, End             int64
	Cause                  Cause
	UnmeasuredPackets      uint64
	UnmeasuredEvents       uint64
	UnmeasuredMilliseconds uint64
}

// Usage is a subscriber's use of one category, since its previous record. Times are Unix milliseconds.
type Usage struct {
	Subscriber, Category           string
	RatingGroup                    uint32
	Start, End                     int64
	UplinkOctets, DownlinkOctets   uint64
	UplinkPackets, DownlinkPackets uint64
	Seconds                        uint64
	Reason                         string
}

// PCN is the pre-congestion of one aggregate. Rates are in octets a second.
type PCN struct {
	Aggregate                               string
	PeriodEnd                               int64
	UnmarkedRate, ThresholdRate, ExcessRate uint64
	CongestionLevel                         float64
}

// Status answers a CRANE status request. It is never stored.
type Status struct {
	Started                       int64
	MeteredOctets, MeteredPackets uint64
	OverflowOctets                uint64
	PendingRecords                uint64
	SpoolOctets, SpoolLimit       uint64
	Alarms                        []string
}
