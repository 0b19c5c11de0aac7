package conntrack

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
)

var be = binary.BigEndian

func attribute(kind uint16, value ...byte) []byte {
	header := binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(nil, uint16(4+len(value))), kind)
	return slices.Concat(header, value, make([]byte, -len(value)&3))
}

func nested(kind uint16, members ...[]byte) []byte {
	return attribute(kind|unix.NLA_F_NESTED, slices.Concat(members...)...)
}

func text(kind uint16, value string) []byte { return attribute(kind, []byte(value+"\x00")...) }

// FuzzKernelMessage reads its input as an nftables message, and as the fields of a connection.
func FuzzKernelMessage(f *testing.F) {
	inet := []byte{unix.NFPROTO_INET, 0, 0, 0}
	for _, expression := range [][]byte{
		text(unix.NFTA_EXPR_NAME, "masq"),
		append(text(unix.NFTA_EXPR_NAME, "target"),
			nested(unix.NFTA_EXPR_DATA, text(unix.NFTA_TARGET_NAME, "CT"), attribute(unix.NFTA_TARGET_INFO, 1, 0))...),
	} {
		f.Add(slices.Concat(inet, text(unix.NFTA_RULE_TABLE, "t"), text(unix.NFTA_RULE_CHAIN, "c"),
			nested(unix.NFTA_RULE_EXPRESSIONS, nested(unix.NFTA_LIST_ELEM, expression))))
	}
	f.Add(slices.Concat(inet, text(flowtableTable, "t"), text(flowtableName, "f"), nested(flowtableHook, attribute(flowtablePriority, 0, 0, 0, 5))))
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, payload []byte) {
		checkRules(t, payload)
		checkConnection(t, append(slices.Clone(payload), make([]byte, 128)...))
	})
}

func checkRules(t *testing.T, payload []byte) {
	var rules Ruleset
	if rules.addRule(0, payload) != nil || rules.addFlowtable(0, payload) != nil {
		return
	}
	for _, finding := range rules.Bypasses() {
		if mend := finding.Mend; mend != "" && (strings.Count(mend, ";") != 2 || strings.Count(mend, "'") != 2 || strings.Contains(mend, "\n")) {
			t.Errorf("a name changes the command: %s", mend)
		}
	}
}

// checkConnection lays out a message as linux/netfilter/nfnetlink_conntrack.h does, and wants its values back.
func checkConnection(t *testing.T, fields []byte) {
	next := func(size int) (field []byte) {
		field, fields = fields[:size], fields[size:]
		return field
	}
	choices := next(1)[0]
	ipv6, icmp, ended := choices&1, choices&2 != 0, choices&4 != 0
	var want Entry
	layTuple := func(kind uint16, into *Tuple) []byte {
		source, destination, ports := next(4+12*int(ipv6)), next(4+12*int(ipv6)), next(4)
		sourcePort, destinationPort := be.Uint16(ports), be.Uint16(ports[2:])
		want.Protocol = unix.IPPROTO_UDP
		transport := append(attribute(2, ports[:2]...), attribute(3, ports[2:]...)...)
		if first := 4 + 3*uint16(ipv6); icmp {
			want.Protocol, into.ICMPTypeCode, destinationPort = []uint8{unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6}[ipv6], destinationPort, 0
			transport = slices.Concat(attribute(first, ports[:2]...), attribute(first+1, ports[2]), attribute(first+2, ports[3]))
		}
		from, _ := netip.AddrFromSlice(source)
		to, _ := netip.AddrFromSlice(destination)
		into.Source, into.Destination = netip.AddrPortFrom(from, sourcePort), netip.AddrPortFrom(to, destinationPort)
		return nested(kind, nested(1, attribute(1+2*uint16(ipv6), source...), attribute(2+2*uint16(ipv6), destination...)),
			nested(2, attribute(1, want.Protocol), transport))
	}
	layCount := func(kind uint16, into *Count) []byte {
		packets, octets := next(8), next(8)
		*into = Count{Octets: be.Uint64(octets), Packets: be.Uint64(packets)}
		return nested(kind, attribute(1, packets...), attribute(2, octets...))
	}
	id, zone := next(4), next(2)
	want.ID, want.Zone = be.Uint32(id), be.Uint16(zone)
	payload := slices.Concat(allFamilies, layTuple(1, &want.Original), layTuple(2, &want.Reply),
		layCount(9, &want.Counters[0]), layCount(10, &want.Counters[1]), attribute(12, id...), attribute(18, zone...))
	kind := uint16(unix.NFNL_SUBSYS_CTNETLINK << 8)
	if ended {
		kind |= 2
	}
	got, gotEnded, err := decode(kind, payload)
	rig.Check(t, err)
	if got != want || gotEnded != ended {
		t.Errorf("got %+v (ended: %v), want %+v (%v)", got, gotEnded, want, ended)
	}
}
