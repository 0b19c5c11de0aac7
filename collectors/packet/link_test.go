package packet

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"tallygate/lab/rig"
)

// Two UDP packets from port 1000 to port 2000, of 32 and 52 octets.
const (
	udp4 = "45b9 0020 0001 0000 4011 0000 c6120001 c6130002  03e8 07d0 000c 0000 01020304"
	udp6 = "6b90 0000 000c 1140" + addresses6 + "03e8 07d0 000c 0000 01020304"

	addresses6 = "20010db8000000000000000000000001 20010db8000000000000000000000002"
	macs       = "020000000002 020000000001"
	snap4      = "aaaa03 000000 0800" + udp4
	wlanData   = "0801 0000" + macs + "020000000003 0000"
	wlanQoS    = "8801 0000" + macs + "020000000003 0000"
)

func zeroes(n int) string { return strings.Repeat("00", n) }

func decode(link LinkType, text string) (Packet, Outcome) {
	data := rig.Hex(text)
	frame := Frame{Link: link, Data: data, Length: len(data)}
	var p Packet
	return p, frame.Decode(&p)
}

type encapsulation struct {
	name  string
	link  LinkType
	frame string
	// What the link header adds to the key.
	want Key
	// beyondTshark marks what tshark does not decode unless it is told how.
	beyondTshark bool
}

var encapsulations = []encapsulation{
	{name: "Ethernet with padding", link: 1, frame: macs + "0800" + udp4 + zeroes(14)},
	{name: "VLAN", link: 1, frame: macs + "8100 e00a 86dd" + udp6, want: Key{VLAN: 10}},
	{name: "priority tag", link: 1, frame: macs + "8100 e000 8100 0007 0800" + udp4, want: Key{VLAN: 7}},
	{name: "802.1ad", link: 1, frame: macs + "88a8 000a 8100 0014 0800" + udp4, want: Key{VLAN: 10, InnerVLAN: 20}},
	{name: "three tags", link: 1, frame: macs + "9100 0001 8100 0002 8100 0003 0800" + udp4, want: Key{VLAN: 1, InnerVLAN: 2}},
	{name: "PPPoE in a VLAN", link: 1, frame: macs + "8100 0007 8864 1100 0001 0036 0057" + udp6, want: Key{VLAN: 7}},
	{name: "PPPoE, short protocol", link: 1, frame: macs + "8864 1100 0001 0021 21" + udp4},
	{name: "two MPLS labels", link: 1, frame: macs + "8847 00010040 00011140" + udp6},
	{name: "pseudowire", link: 1, frame: macs + "8847 00011140 00000000" + macs + "0800" + udp4, beyondTshark: true},
	{name: "pseudowire without control word", link: 1, frame: macs + "8847 00011140" + macs + "0800" + udp4, beyondTshark: true},
	{name: "SNAP", link: 1, frame: macs + "0028" + snap4},
	{name: "SNAP in a VLAN", link: 1, frame: macs + "8100 0005 0028" + snap4, want: Key{VLAN: 5}},
	{name: "LLC", link: 1, frame: macs + "0023 060603" + udp4},
	{name: "provider backbone", link: 1, frame: macs + "88e7 00000001" + macs + "0800" + udp4},
	{name: "VN-Tag", link: 1, frame: macs + "8926 00000000 0800" + udp4},
	{name: "E-tag", link: 1, frame: macs + "893f 000000000000 0800" + udp4},
	{name: "Cisco metadata", link: 1, frame: macs + "8909 010100010002 0800" + udp4},
	{name: "MACsec in clear", link: 1, frame: macs + "88e5 2000 00000001" + zeroes(8) + "0800" + udp4 + zeroes(16), beyondTshark: true},
	{name: "null, little-endian", link: 0, frame: "02000000" + udp4},
	{name: "null, NetBSD", link: 0, frame: "18000000" + udp6},
	{name: "null, FreeBSD big-endian", link: 0, frame: "0000001c" + udp6},
	{name: "null, Darwin", link: 0, frame: "1e000000" + udp6},
	{name: "null, PPP", link: 0, frame: "ff030021" + udp4},
	{name: "null, EtherType", link: 0, frame: "dd860000" + udp6},
	{name: "loop", link: 108, frame: "00000018" + udp6},
	{name: "raw", link: 101, frame: udp6},
	{name: "raw as 12", link: 12, frame: udp4},
	{name: "raw as 14", link: 14, frame: udp4},
	{name: "IPv4", link: 228, frame: udp4},
	{name: "IPv6", link: 229, frame: udp6},
	{name: "SLL", link: 113, frame: "0004 0001 0006" + zeroes(8) + "0800" + udp4, want: Key{Flags: Egress}},
	{name: "SLL, VLAN", link: 113, frame: "0000 0001 0006" + zeroes(8) + "8100 0009 0800" + udp4, want: Key{VLAN: 9}},
	{name: "SLL, LLC", link: 113, frame: "0000 0001 0006" + zeroes(8) + "0004" + snap4},
	{name: "SLL2", link: 276, frame: "86dd 0000 00000007 fffe 04 00" + zeroes(8) + udp6, want: Key{Interface: 7, Flags: Egress}},
	{name: "PPP in HDLC", link: 9, frame: "ff03 0021" + udp4},
	{name: "PPP bare", link: 9, frame: "0057" + udp6},
	{name: "PPP, short protocol", link: 9, frame: "21" + udp4},
	{name: "PPP, MPLS", link: 9, frame: "ff03 0281 00011140" + udp4},
	{name: "PPP, bridged", link: 9, frame: "ff03 0031 0001" + macs + "0800" + udp4},
	{name: "PPP serial", link: 50, frame: "ff03 0021" + udp4},
	{name: "PPP serial, Cisco", link: 50, frame: "0f00 0800" + udp4},
	{name: "PPPoE alone", link: 51, frame: "1100 0001 0022 0021" + udp4},
	{name: "pppd", link: 166, frame: "0103 0021" + udp4, want: Key{Flags: Egress}, beyondTshark: true},
	{name: "PPP with direction", link: 204, frame: "01 ff03 0021" + udp4, want: Key{Flags: Egress}, beyondTshark: true},
	{name: "Cisco HDLC", link: 104, frame: "8f00 86dd" + udp6},
	{name: "NetBSD HDLC", link: 112, frame: "0f00 0800" + udp4},
	{name: "Cisco HDLC with direction", link: 205, frame: "00 0f00 0800" + udp4, beyondTshark: true},
	{name: "pflog, FreeBSD", link: 117, frame: "3d02" + zeroes(58) + "02 000000" + udp4, want: Key{Flags: Egress}},
	{name: "pflog, padded to 8", link: 117, frame: "411c" + zeroes(58) + "01" + zeroes(11) + udp6, beyondTshark: true},
	{name: "pflog, OpenBSD", link: 117, frame: "6418" + zeroes(58) + "01" + zeroes(39) + udp6},
	{name: "enc", link: 109, frame: "02000000 00000001 00000000" + udp4},
	{name: "NFLOG", link: 239, frame: "02000000 0800 0100 08000100 0500 0a00 00000000 0800 0400 00000003 2400 0900" + udp4, want: Key{Interface: 3}},
	{name: "NFLOG, big-endian", link: 239, frame: "0a000000 0008 0005 00000004 0038 0009" + udp6, want: Key{Interface: 4, Flags: Egress}, beyondTshark: true},
	{name: "PKTAP", link: 258, frame: "6c000000 01000000 01000000" + zeroes(96) + macs + "0800" + udp4},
	{name: "802.11", link: 105, frame: wlanData + snap4},
	{name: "802.11, four addresses and QoS", link: 105, frame: "8803 0000" + macs + "020000000003 0000 020000000004 0000" + snap4},
	{name: "802.11, HT control", link: 105, frame: "8881 0000" + macs + "020000000003 0000 0000 00000000" + snap4},
	{name: "802.11, mesh", link: 105, frame: "8803 0000" + macs + "020000000003 0000 020000000004 0001 001f 00000000" + snap4},
	{name: "radiotap", link: 127, frame: "0000 0800 00000000" + wlanData + snap4},
	{name: "radiotap, padded", link: 127, frame: "0000 1900 03000080 00000000 00000000" + zeroes(8) + "20" + wlanQoS + "0000 0000" + snap4},
	{name: "prism", link: 119, frame: "44000000 90000000" + zeroes(136) + wlanData + snap4},
	{name: "AVS", link: 163, frame: "80211001 00000040" + zeroes(56) + wlanData + snap4},
	{name: "AVS as prism", link: 119, frame: "80211001 00000040" + zeroes(56) + wlanData + snap4},
	{name: "PPI", link: 192, frame: "0000 0800 69000000" + wlanData + snap4},
	{name: "SLIP", link: 8, frame: "01 40" + zeroes(14) + udp4, want: Key{Flags: Egress}, beyondTshark: true},
	{name: "RFC 1483, routed", link: 100, frame: snap4},
	{name: "RFC 1483, bridged", link: 100, frame: "aaaa03 0080c2 0007 0000" + macs + "0800" + udp4},
	{name: "PPP over ATM", link: 100, frame: "fefe03cf 0021" + udp4},
	{name: "CLIP", link: 106, frame: udp4},
	{name: "CLIP with LLC", link: 106, frame: snap4, beyondTshark: true},
	{name: "SunATM", link: 123, frame: "02 00 0020" + snap4, beyondTshark: true},
	{name: "Frame Relay", link: 107, frame: "1841 03cc" + udp4},
	{name: "Frame Relay, Cisco", link: 107, frame: "1841 0800" + udp4},
	{name: "FDDI", link: 10, frame: "50" + macs + snap4},
	{name: "token ring", link: 6, frame: "1040" + macs + snap4},
	{name: "FireWire", link: 138, frame: zeroes(16) + "0800" + udp4},
	{name: "InfiniBand", link: 242, frame: zeroes(40) + "0800 0000" + udp4},
	{name: "DSA", link: 284, frame: macs + "c00a0000 0800" + udp4, beyondTshark: true},
	{name: "EDSA", link: 285, frame: macs + "dada 0000 c00a0000 0800" + udp4, beyondTshark: true},
	{name: "Broadcom tag", link: 281, frame: macs + "00002001 0800" + udp4, beyondTshark: true},
	{name: "Broadcom prefix", link: 282, frame: "00002001" + macs + "0800" + udp4, beyondTshark: true},
}

func TestEveryEncapsulation(t *testing.T) {
	for _, e := range encapsulations {
		want, _ := decode(linkRaw, udp4)
		if strings.Contains(e.frame, udp6) {
			want, _ = decode(linkRaw, udp6)
		}
		want.VLAN, want.InnerVLAN, want.Interface = e.want.VLAN, e.want.InnerVLAN, e.want.Interface
		want.Flags |= e.want.Flags
		if got, outcome := decode(e.link, e.frame); got != want || outcome != Metered || !e.link.Known() {
			t.Errorf("%s: %v, %+v", e.name, outcome, got)
		}
	}
}

// The frames above were written from memory of the formats, so tshark checks them too.
func TestTsharkReadsTheSameEncapsulations(t *testing.T) {
	rig.NeedTools(t, "tshark")
	block := func(kind uint32, body []byte) []byte {
		body = append(body, make([]byte, -len(body)&3)...)
		size := uint32(len(body) + 12)
		return le.AppendUint32(append(le.AppendUint32(le.AppendUint32(nil, kind), size), body...), size)
	}
	file := block(0x0a0d0d0a, rig.Hex("4d3c2b1a 01000000 ffffffffffffffff"))
	var names []string
	for _, e := range encapsulations {
		if !e.beyondTshark {
			frame := rig.Hex(e.frame)
			header := append(le.AppendUint32(nil, uint32(len(names))), make([]byte, 8)...)
			header = le.AppendUint32(le.AppendUint32(header, uint32(len(frame))), uint32(len(frame)))
			file = append(file, block(1, le.AppendUint64(nil, uint64(e.link)))...)
			file = append(file, block(6, append(header, frame...))...)
			names = append(names, e.name)
		}
	}
	tshark := exec.Command("tshark", "-n", "-r", "-", "-T", "fields", "-e", "udp.srcport", "-e", "udp.dstport", "-e", "frame.protocols")
	tshark.Stdin = bytes.NewReader(file)
	out, err := tshark.Output()
	lines := strings.Split(strings.TrimRight(string(out), "\n"), "\n")
	if err != nil || len(lines) != len(names) {
		t.Fatalf("tshark read %d of %d frames: %v", len(lines), len(names), err)
	}
	for i, line := range lines {
		if !strings.HasPrefix(line, "1000\t2000\t") {
			t.Errorf("%s: tshark sees %q", names[i], line)
		}
	}
}

func TestFramesWithoutIPHaveAReason(t *testing.T) {
	for _, c := range []struct {
		link  LinkType
		frame string
		want  Outcome
	}{
		{1, macs + "8100 0001 0806" + zeroes(28), ARP},
		{1, macs + "0026 424203" + zeroes(35), LinkControl},
		{1, macs + "88cc" + zeroes(46), LinkControl},
		{1, macs + "8863 1109 0000 0000", PPPControl},
		{1, macs + "8864 1100 0001 000a c021 0901", PPPControl},
		{1, macs + "8137" + zeroes(46), OtherProtocol},
		{1, macs + "88e5 2c00" + zeroes(46), Encrypted},
		{1, macs + "0800 45000020", Truncated},
		{1, macs + "0800 55" + zeroes(40), Malformed},
		{1, macs + "0800 44000020" + zeroes(40), Malformed},
		{1, macs + "0800 45000013" + zeroes(40), Malformed},
		{1, macs + strings.Repeat("8100 0001", 40) + "0800" + udp4, Malformed},
		{9, "ff03 00fd" + zeroes(20), Compressed},
		{104, "8f00 8035" + zeroes(18), LinkControl},
		{105, "8000" + zeroes(40), LinkControl},
		{105, "0841" + zeroes(40), Encrypted},
		{113, "0000 0338 0000" + zeroes(8) + "0000" + udp4, OtherProtocol},
		{127, "0000 0900 02000000 40" + wlanData + snap4, Malformed},
		{147, udp4, UnknownLink},
	} {
		if p, got := decode(c.link, c.frame); got != c.want || p.Packets != 0 || p.Octets != 0 {
			t.Errorf("link %d, %s: %v with %d octets, want %v", c.link, c.frame, got, p.Octets, c.want)
		}
	}
}

func TestEveryPacketOfAWirelessAggregateCounts(t *testing.T) {
	data := rig.Hex(wlanQoS + "8000" + macs + "0028" + snap4 + "0000" + macs + "003c aaaa03 000000 86dd" + udp6 + "11223344")
	frame := Frame{Link: link80211, Data: data, Length: len(data)}
	var sizes []uint64
	for more := true; more; more = frame.Next() {
		var p Packet
		frame.Decode(&p)
		sizes = append(sizes, p.Octets)
	}
	if fmt.Sprint(sizes) != "[32 52]" {
		t.Errorf("found packets of %v octets", sizes)
	}
}

func TestDecodingAllocatesNothing(t *testing.T) {
	for _, e := range encapsulations {
		data := rig.Hex(e.frame)
		if allocations := testing.AllocsPerRun(1, func() {
			frame := Frame{Link: e.link, Data: data, Length: len(data)}
			frame.Decode(new(Packet))
		}); allocations != 0 {
			t.Errorf("%s: %v allocations", e.name, allocations)
		}
	}
}

func TestACutFrameCountsInFullOnceItsAddressesAreIn(t *testing.T) {
	for _, e := range encapsulations {
		data := rig.Hex(e.frame)
		whole, _ := decode(e.link, e.frame)
		addressesEnd := bytes.Index(data, rig.Hex("03e807d0"))
		for kept := range data {
			frame := Frame{Link: e.link, Data: data[:kept:kept], Length: len(data)}
			var p Packet
			if outcome := frame.Decode(&p); kept >= addressesEnd && p.Octets != whole.Octets || kept < addressesEnd && outcome == Metered {
				t.Errorf("%s cut at %d: %v, %d octets", e.name, kept, outcome, p.Octets)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, e := range encapsulations {
		f.Add(uint32(e.link), rig.Hex(e.frame), int16(0), uint16(0), uint16(0))
	}
	f.Add(uint32(LinkNone), rig.Hex(udp6), int16(100), uint16(2), uint16(40))
	f.Fuzz(func(t *testing.T, link uint32, data []byte, missing int16, segment, transport uint16) {
		frame := Frame{
			Link: LinkType(link), Data: data, Length: len(data) + int(missing), TrustLength: missing&1 != 0,
			Offload: Offload{SegmentSize: segment, TCP: segment&1 != 0, Transport: transport},
		}
		for more := true; more; more = frame.Next() {
			var p Packet
			outcome := frame.Decode(&p)
			if (outcome == Metered) != (p.Packets > 0) || outcome != Metered && p.Octets != 0 {
				t.Fatalf("%v, yet %d packets and %d octets", outcome, p.Packets, p.Octets)
			}
		}
	})
}
