package record

import (
	"encoding/json"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

var (
	sampleFlow4 = Flow{
		Octets: 5 << 32, Packets: 2, Start: 2177452800001, End: 2177452800002,
		Source: netip.MustParseAddr("198.18.0.1"), Destination: netip.MustParseAddr("198.19.0.2"),
		SourcePort: 3, DestinationPort: 4, ICMPTypeCode: 5, Protocol: 6, ClassOfService: 7, TCPFlags: 8,
		IngressInterface: 9, EgressInterface: 10, VLAN: 11, InnerVLAN: 12, Direction: Egress, EndReason: EndOfFlow,
		NATSource: netip.MustParseAddrPort("192.0.2.1:13"), NATDestination: netip.MustParseAddrPort("192.0.2.2:14"),
		InterfaceName: "ppp0", UserName: "zoë",
	}
	sampleFlow6    = Flow{Octets: 1, Source: netip.MustParseAddr("::ffff:1.2.3.4"), Destination: netip.MustParseAddr("2001:db8::1"), ICMPTypeCode: 0x8000, UserName: "u"}
	sampleOverflow = Overflow{1, 2, 3, 4, CaptureDrop, 5, 6, 7}
	sampleUsage    = Usage{"ann", "web", 1, 2, 3, 4, 5, 6, 7, 8, "final"}
)

func sampleRecords() []Record {
	var batch Batch
	batch.AddFlow(&sampleFlow4)
	batch.AddFlow(&sampleFlow6)
	batch.AddOverflow(&sampleOverflow)
	batch.AddUsage(&sampleUsage)
	batch.AddPCN(&PCN{"a-b", 1, 2, 3, 4, 0.25})
	status := Status{1, 2, 3, 4, 5, 6, 7, []string{"a", "b"}}
	return append(slices.Collect(batch.Frames().All(100)), status.Record())
}

// The encoders and the key table are written separately; this holds each value to its name.
func TestEveryValueAppearsUnderItsKey(t *testing.T) {
	want := []string{
		`{"template":"flow4","recordId":100,"octetDeltaCount":21474836480,"packetDeltaCount":2,"flowStartMilliseconds":2177452800001,` +
			`"flowEndMilliseconds":2177452800002,"sourceIPv4Address":"198.18.0.1","destinationIPv4Address":"198.19.0.2","sourceTransportPort":3,` +
			`"destinationTransportPort":4,"icmpTypeCodeIPv4":5,"protocolIdentifier":6,"ipClassOfService":7,"tcpControlBits":8,"ingressInterface":9,` +
			`"egressInterface":10,"vlanId":11,"dot1qCustomerVlanId":12,"flowDirection":1,"flowEndReason":3,"postNATSourceIPv4Address":"192.0.2.1",` +
			`"postNATDestinationIPv4Address":"192.0.2.2","postNAPTSourceTransportPort":13,"postNAPTDestinationTransportPort":14,"interfaceName":"ppp0","userName":"zoë"}`,
		`{"template":"flow6","recordId":101,"octetDeltaCount":1,"packetDeltaCount":0,"flowStartMilliseconds":0,"flowEndMilliseconds":0,` +
			`"sourceIPv6Address":"::ffff:1.2.3.4","destinationIPv6Address":"2001:db8::1","sourceTransportPort":0,"destinationTransportPort":0,` +
			`"icmpTypeCodeIPv6":32768,"protocolIdentifier":0,"ipClassOfService":0,"tcpControlBits":0,"ingressInterface":0,"egressInterface":0,` +
			`"vlanId":0,"dot1qCustomerVlanId":0,"flowDirection":0,"flowEndReason":0,"interfaceName":"","userName":"u"}`,
		`{"template":"overflow","recordId":102,"octetDeltaCount":1,"packetDeltaCount":2,"flowStartMilliseconds":3,"flowEndMilliseconds":4,` +
			`"overflowCause":"capture_drop","unmeasuredPackets":5,"unmeasuredEvents":6,"unmeasuredMilliseconds":7}`,
		`{"template":"usage","recordId":103,"subscriber":"ann","category":"web","ratingGroup":1,"flowStartMilliseconds":2,"flowEndMilliseconds":3,` +
			`"uplinkOctets":4,"downlinkOctets":5,"uplinkPackets":6,"downlinkPackets":7,"usageSeconds":8,"usageReason":"final"}`,
		`{"template":"pcn","recordId":104,"aggregate":"a-b","periodEndMilliseconds":1,"unmarkedRate":2,"thresholdMarkedRate":3,` +
			`"excessMarkedRate":4,"congestionLevelEstimate":0.25}`,
		`{"template":"status","agentStartMilliseconds":1,"meteredOctets":2,"meteredPackets":3,"overflowOctets":4,"pendingRecords":5,` +
			`"spoolOctets":6,"spoolLimitOctets":7,"alarmCount":2,"alarms":"a,b"}`,
	}
	for i, r := range sampleRecords() {
		if got := string(r.AppendJSON(nil)); got != want[i]+"\n" {
			t.Errorf("got  %swant %s", got, want[i])
		}
	}
}

func TestRecordsDecodeToWhatWasEncoded(t *testing.T) {
	r := sampleRecords()
	if r[0].Flow() != sampleFlow4 || r[1].Flow() != sampleFlow6 || r[2].Overflow() != sampleOverflow || r[3].Usage() != sampleUsage {
		t.Errorf("decoded %+v, %+v, %+v, %+v", r[0].Flow(), r[1].Flow(), r[2].Overflow(), r[3].Usage())
	}
	if octets, packets := r[3].Traffic(); octets != 0 || packets != 0 {
		t.Error("usage must not count as traffic")
	}
}

func TestRecordStoredBeforeAKeyWasAddedReadsZero(t *testing.T) {
	r := sampleRecords()[0]
	r.Body = r.Body[:len(r.Body)-len("\x00\x00\x00\x04zoë")]
	if flow := r.Flow(); flow.UserName != "" || flow.InterfaceName != "ppp0" {
		t.Errorf("decoded %+v", flow)
	}
}

func TestLongTextIsCutBetweenCharacters(t *testing.T) {
	var batch Batch
	batch.AddUsage(&Usage{Subscriber: "x" + strings.Repeat("é", MaxText), Reason: "kept"})
	r, _, _ := batch.Frames().Next(1)
	if usage := r.Usage(); len(usage.Subscriber) != MaxText-1 || !utf8.ValidString(usage.Subscriber) || usage.Reason != "kept" {
		t.Errorf("decoded %+v", usage)
	}
}

func TestNumbersThatJSONLacksAreNull(t *testing.T) {
	if got := string(AppendJSONFloat(nil, math.NaN(), 64)); got != "null" {
		t.Errorf("got %s", got)
	}
}

func FuzzBody(f *testing.F) {
	for i, r := range sampleRecords() {
		f.Add(uint8(i), r.Body)
	}
	f.Add(uint8(3), []byte("\x00\x00\x00\x07\"\\\n\x1b\xff\xc2\x9b"))
	f.Fuzz(func(t *testing.T, template uint8, body []byte) {
		r := Record{Template: Templates[int(template)%len(Templates)].ID, Body: body}
		if line := r.AppendJSON(nil); !json.Valid(line) || !utf8.Valid(line) {
			t.Errorf("invalid: %q", line)
		}
		once := reencode(r)
		octets, packets := r.Traffic()
		if keptOctets, keptPackets := once.Traffic(); keptOctets != octets || keptPackets != packets || string(reencode(once).Body) != string(once.Body) {
			t.Errorf("%x became %x, and then %x", body, once.Body, reencode(once).Body)
		}
	})
}

func reencode(r Record) Record {
	switch r.Template {
	case Flow4ID, Flow6ID:
		r.Body = new(r.Flow()).appendBody(nil)
	case OverflowID:
		r.Body = new(r.Overflow()).AppendBody(nil)
	case UsageID:
		r.Body = new(r.Usage()).AppendBody(nil)
	default:
	}
	return r
}
