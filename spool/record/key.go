// Package record defines every record type and key once. CRANE and IPFIX templates, JSON
// and the page docs/records.md all derive from the tables here.
//
// A record's body is its keys after recordId, packed and big-endian, which is
// both how the spool stores it and how CRANE sends it.
package record

import "encoding/binary"

// Kind is how a key's value is encoded.
type Kind uint8

// The kinds of value.
const (
	Uint8 Kind = iota + 1
	Uint16
	Uint32
	Uint64
	Float64
	IPv4
	IPv6
	Milliseconds // since 1970, in 64 bits
	Text         // a 32-bit count of bytes, then UTF-8
)

// MaxText is the longest text value, in bytes. Longer text is cut between characters.
const MaxText = 1024

var kindWidths = [...]int{
	Uint8: 1, Uint16: 2, Uint32: 4, Uint64: 8, Float64: 8,
	IPv4: 4, IPv6: 16, Milliseconds: 8, Text: 4,
}

var zeroField [16]byte

// Width is the size of an encoded value; for Text, that of its length prefix.
func (k Kind) Width() int { return kindWidths[k] }

// Cut splits one encoded value, with any length prefix, off the front of a body.
// A body that has run out yields the zero value: a record stored before a key was
// added to its template has no bytes for that key.
func (k Kind) Cut(body []byte) (field, rest []byte) {
	width := k.Width()
	if k == Text && len(body) >= width {
		width += int(min(binary.BigEndian.Uint32(body), uint32(len(body))))
	}
	if len(body) < width {
		return zeroField[:k.Width()], nil
	}
	return body[:width], body[width:]
}

// Key is one field of a record. A key that IPFIX defines has its IANA name and number.
type Key struct {
	ID   uint32
	Name string
	Kind Kind
	Help string
}

// KeyRecordID is the ID of recordId, the first key of every data template and the first of our own.
const KeyRecordID = 65537

var (
	octets            = Key{1, "octetDeltaCount", Uint64, "Octets of the outermost IP packets, without link headers or padding"}
	packets           = Key{2, "packetDeltaCount", Uint64, "Packets counted in this record"}
	protocol          = Key{4, "protocolIdentifier", Uint8, "IP protocol, after any extension headers"}
	classOfService    = Key{5, "ipClassOfService", Uint8, "DSCP and ECN bits of the first packet"}
	tcpFlags          = Key{6, "tcpControlBits", Uint16, "Union of the TCP flags seen"}
	sourcePort        = Key{7, "sourceTransportPort", Uint16, "Source port, or 0"}
	source4           = Key{8, "sourceIPv4Address", IPv4, "Source address"}
	ingress           = Key{10, "ingressInterface", Uint32, "Index of the interface that received the packets, or 0"}
	destinationPort   = Key{11, "destinationTransportPort", Uint16, "Destination port, or 0"}
	destination4      = Key{12, "destinationIPv4Address", IPv4, "Destination address"}
	egress            = Key{14, "egressInterface", Uint32, "Index of the interface that sent the packets, or 0"}
	source6           = Key{27, "sourceIPv6Address", IPv6, "Source address"}
	destination6      = Key{28, "destinationIPv6Address", IPv6, "Destination address"}
	icmp4             = Key{32, "icmpTypeCodeIPv4", Uint16, "ICMP type times 256, plus the code"}
	vlan              = Key{58, "vlanId", Uint16, "Outermost VLAN, or 0"}
	direction         = Key{61, "flowDirection", Uint8, "0 when the interface received the packets or the source cannot tell, 1 when it sent them"}
	interfaceName     = Key{82, "interfaceName", Text, "Name of the metered interface, where known"}
	endReason         = Key{136, "flowEndReason", Uint8, "1 idle timeout, 2 active timeout, 3 end of the connection, 4 end of the file or of the agent, 5 cache full"}
	icmp6             = Key{139, "icmpTypeCodeIPv6", Uint16, "ICMPv6 type times 256, plus the code"}
	start             = Key{152, "flowStartMilliseconds", Milliseconds, "Start of the time that the record covers"}
	end               = Key{153, "flowEndMilliseconds", Milliseconds, "End of the time that the record covers"}
	natSource         = Key{225, "postNATSourceIPv4Address", IPv4, "Source address after NAT; 0.0.0.0 from sources that cannot see NAT"}
	natDestination    = Key{226, "postNATDestinationIPv4Address", IPv4, "Destination address after NAT; 0.0.0.0 from sources that cannot see NAT"}
	natSourcePort     = Key{227, "postNAPTSourceTransportPort", Uint16, "Source port after NAT, or 0"}
	natDestPort       = Key{228, "postNAPTDestinationTransportPort", Uint16, "Destination port after NAT, or 0"}
	innerVLAN         = Key{245, "dot1qCustomerVlanId", Uint16, "Second VLAN of a stacked pair, or 0"}
	userName          = Key{371, "userName", Text, "The subscriber, or empty"}
	recordID          = Key{KeyRecordID, "recordId", Uint64, "Number of the record in this agent, the same in every session and on every resend"}
	overflowCause     = Key{65538, "overflowCause", Text, "Why this traffic has no flow record"}
	unmeasuredPackets = Key{65539, "unmeasuredPackets", Uint64, "Packets known to have passed whose size is unknown"}
	unmeasuredEvents  = Key{65540, "unmeasuredEvents", Uint64, "Losses of unknown size, such as ended connections whose last counts were lost"}
	unmeasuredTime    = Key{65541, "unmeasuredMilliseconds", Uint64, "Time during which traffic may have passed uncounted"}
	subscriber        = Key{65542, "subscriber", Text, "The subscriber's ID"}
	category          = Key{65543, "category", Text, "The traffic category"}
	ratingGroup       = Key{65544, "ratingGroup", Uint32, "The category's rating group"}
	uplinkOctets      = Key{65545, "uplinkOctets", Uint64, "Octets from the subscriber"}
	downlinkOctets    = Key{65546, "downlinkOctets", Uint64, "Octets to the subscriber"}
	uplinkPackets     = Key{65547, "uplinkPackets", Uint64, "Packets from the subscriber"}
	downlinkPackets   = Key{65548, "downlinkPackets", Uint64, "Packets to the subscriber"}
	usageSeconds      = Key{65549, "usageSeconds", Uint64, "Seconds of service"}
	usageReason       = Key{65550, "usageReason", Text, "Why the record was written"}
	aggregate         = Key{65551, "aggregate", Text, "The ingress-egress aggregate"}
	periodEnd         = Key{65552, "periodEndMilliseconds", Milliseconds, "End of the measurement period"}
	unmarkedRate      = Key{65553, "unmarkedRate", Uint64, "Unmarked PCN traffic, in octets a second"}
	thresholdRate     = Key{65554, "thresholdMarkedRate", Uint64, "Threshold-marked traffic, in octets a second"}
	excessRate        = Key{65555, "excessMarkedRate", Uint64, "Excess-traffic-marked traffic, in octets a second"}
	congestionLevel   = Key{65556, "congestionLevelEstimate", Float64, "Smoothed share of marked traffic, from 0 to 1"}
	startedAt         = Key{65557, "agentStartMilliseconds", Milliseconds, "When the running process started"}
	meteredOctets     = Key{65558, "meteredOctets", Uint64, "Octets metered since the spool was created"}
	meteredPackets    = Key{65559, "meteredPackets", Uint64, "Packets metered since the spool was created"}
	overflowOctets    = Key{65560, "overflowOctets", Uint64, "The part of meteredOctets that has no flow record"}
	pendingRecords    = Key{65561, "pendingRecords", Uint64, "Stored records that this session has not had acknowledged"}
	spoolSize         = Key{65562, "spoolOctets", Uint64, "Size of the stored records"}
	spoolLimit        = Key{65563, "spoolLimitOctets", Uint64, "The spool's size cap"}
	alarmCount        = Key{65564, "alarmCount", Uint32, "Alarms now raised"}
	alarms            = Key{65565, "alarms", Text, "Their names, separated by commas"}
)
