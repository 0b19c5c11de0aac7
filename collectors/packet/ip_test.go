package packet

import (
	"math/rand/v2"
	"net"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"tallygate/lab/rig"
)

const (
	addresses4 = "c6120001 c6130002"
	tcpSegment = "03e8 07d0 00000000 00000000 8018 0000 00000000 0101080a 0000000000000000"
	ports      = "03e8 07d0 0008 0000"
)

func TestIPHeaders(t *testing.T) {
	type result struct {
		octets   uint64
		packets  uint32
		protocol uint8
		port     uint16
		fragment Fragment
	}
	for _, c := range []struct {
		name, ip string
		frame    Frame // its Length is that of the IP packet, if it was cut
		want     result
	}{
		{"options", "46000024 00000000 4011 0000" + addresses4 + "01010101" + ports, Frame{}, result{36, 1, 17, 2000, Whole}},
		{"options cut", "4f000100 00000000 4011 0000" + addresses4, Frame{Length: 256}, result{256, 1, 17, 0, Whole}},
		{"padding is not a header", "45000014 00000000 4011 0000" + addresses4 + ports, Frame{}, result{20, 1, 17, 0, Whole}},
		{"ICMP", "4500001c 00000000 4001 0000" + addresses4 + "0304", Frame{Length: 28}, result{28, 1, 1, 0x0304, Whole}},
		{"ESP", "4500001c 00000000 4032 0000" + addresses4 + ports, Frame{}, result{28, 1, 50, 0, Whole}},
		{"first fragment", "4500001c 00072000 4011 0000" + addresses4 + ports, Frame{}, result{28, 1, 17, 2000, FirstFragment}},
		{"later fragment", "4500001c 000700b9 4011 0000" + addresses4 + ports, Frame{}, result{28, 1, 17, 0, LaterFragment}},
		{"length 0", "45000000 00000000 4006 0000" + addresses4 + tcpSegment, Frame{Length: 100_000}, result{100_000, 1, 6, 2000, Whole}},
		{"the header is believed", "4500ffff 00000000 4011 0000" + addresses4 + ports, Frame{}, result{65535, 1, 17, 2000, Whole}},
		{"unless the kernel knows", "4500ffff 00000000 4011 0000" + addresses4 + ports, Frame{TrustLength: true}, result{28, 1, 17, 2000, Whole}},
		{"IPv6 length 0", "60000000 0000 0640" + addresses6 + tcpSegment, Frame{Length: 80_040}, result{80_040, 1, 6, 2000, Whole}},
		{"IPv6 empty and padded", "60000000 0000 3b40" + addresses6 + zeroes(6), Frame{}, result{40, 1, 59, 0, Whole}},
		{"jumbo", "60000000 0000 0040" + addresses6 + "0600 c204 ffffffff" + tcpSegment, Frame{}, result{1<<32 + 39, 1, 6, 2000, Whole}},
		{"jumbo after padding", "60000000 0000 0040" + addresses6 + "0601 00 0101 00 c204 00020000 01020000" + tcpSegment, Frame{}, result{1<<17 + 40, 1, 6, 2000, Whole}},
		{
			"chain with AH", "60000000 0040 0040" + addresses6 + "2b00" + zeroes(6) + "3301" + zeroes(14) + "3c04" + zeroes(22) + "1100" + zeroes(6) + ports,
			Frame{}, result{104, 1, 17, 2000, Whole},
		},
		{"chain cut", "60000000 0100 0040" + addresses6 + "3c01", Frame{Length: 296}, result{296, 1, 60, 0, Whole}},
		{"chain ends at ESP", "60000000 0010 3c40" + addresses6 + "3200" + zeroes(6) + ports, Frame{}, result{56, 1, 50, 0, Whole}},
		{"endless chain", "60000000 0200 0040" + addresses6 + zeroes(512), Frame{}, result{552, 1, 0, 0, Whole}},
		{"IPv6 first fragment", "60000000 0010 2c40" + addresses6 + "1100 0001 00000007" + ports, Frame{}, result{56, 1, 17, 2000, FirstFragment}},
		{"IPv6 later fragment", "60000000 0010 2c40" + addresses6 + "3c00 0008 00000007" + ports, Frame{}, result{56, 1, 60, 0, LaterFragment}},
		{"atomic fragment", "60000000 0010 2c40" + addresses6 + "1100 0000 00000007" + ports, Frame{}, result{56, 1, 17, 2000, Whole}},
		{
			"GSO", "45001c7c 00000000 4006 0000" + addresses4 + tcpSegment,
			Frame{Length: 7292, Offload: Offload{SegmentSize: 1448, TCP: true}}, result{5 * 1500, 5, 6, 2000, Whole},
		},
		{
			"UDP GSO with a short tail", "450007ed 00000000 4011 0000" + addresses4 + ports,
			Frame{Length: 2029, Offload: Offload{SegmentSize: 1000}}, result{2001 + 3*28, 3, 17, 2000, Whole},
		},
		{
			"GSO in a tunnel", "4500" + "0818 00000000 4004 0000" + addresses4 + "45000804 00000000 4006 0000" + addresses4 + tcpSegment,
			Frame{Length: 2072, Offload: Offload{SegmentSize: 1000, TCP: true, Transport: 14 + 40}}, result{2 * 1072, 2, 4, 0, Whole},
		},
		{
			"BIG TCP", "60000000 0000 0040" + addresses6 + "0600 c204 000186c8" + tcpSegment,
			Frame{Length: 100_080, Offload: Offload{SegmentSize: 1000, TCP: true}}, result{100 * 1072, 100, 6, 2000, Whole},
		},
	} {
		frame := c.frame
		frame.Link, frame.Data = LinkEthernet, rig.Hex(macs+"0800"+c.ip)
		frame.Length = max(len(frame.Data), 14+frame.Length)
		var p Packet
		outcome := frame.Decode(&p)
		if got := (result{p.Octets, p.Packets, p.Protocol, p.DestinationPort, p.Fragment}); outcome != Metered || got != c.want {
			t.Errorf("%s: %v, %+v; want %+v", c.name, outcome, got, c.want)
		}
	}
}

func TestAStrippedTagIsTheOutermost(t *testing.T) {
	data := rig.Hex(macs + "8100 0014 0800" + udp4)
	frame := Frame{Link: LinkEthernet, Data: data, Length: len(data), StrippedVLAN: 10}
	var p Packet
	if frame.Decode(&p); p.VLAN != 10 || p.InnerVLAN != 20 {
		t.Errorf("VLANs %d and %d", p.VLAN, p.InnerVLAN)
	}
}

func TestAgreesWithGopacket(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		buffer := gopacket.NewSerializeBuffer()
		rig.Check(t, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, randomLayers(random)...))
		frame := Frame{Link: LinkEthernet, Data: buffer.Bytes(), Length: len(buffer.Bytes())}
		var got Packet
		frame.Decode(&got)
		if want := byGopacket(frame.Data); got != want {
			t.Fatalf("%x:\n got %+v\nwant %+v", frame.Data, got, want)
		}
	}
}

func randomLayers(random *rand.Rand) []gopacket.SerializableLayer {
	octets := func(n int) []byte {
		b := make([]byte, n)
		for i := range b {
			b[i] = byte(random.Uint32())
		}
		return b
	}
	ethernet := &layers.Ethernet{SrcMAC: octets(6), DstMAC: octets(6)}
	stack, next := []gopacket.SerializableLayer{ethernet}, &ethernet.EthernetType
	for range random.IntN(3) {
		tag := &layers.Dot1Q{Priority: uint8(random.IntN(8)), VLANIdentifier: uint16(1 + random.IntN(4094))}
		*next = layers.EthernetTypeDot1Q
		stack, next = append(stack, tag), &tag.Type
	}
	source, destination := uint16(random.Uint32()), uint16(random.Uint32())
	protocol, transport := layers.IPProtocolUDP, gopacket.SerializableLayer(&layers.UDP{SrcPort: layers.UDPPort(source), DstPort: layers.UDPPort(destination)})
	if flags := random.Uint32(); flags&8 != 0 {
		protocol, transport = layers.IPProtocolTCP, &layers.TCP{
			SrcPort: layers.TCPPort(source), DstPort: layers.TCPPort(destination), FIN: flags&1 != 0, SYN: flags&2 != 0, RST: flags&4 != 0,
		}
	}
	class, inPPP := uint8(random.Uint32()), layers.PPPTypeIPv4
	var ip gopacket.SerializableLayer = &layers.IPv4{Version: 4, TOS: class, Protocol: protocol, SrcIP: octets(4), DstIP: octets(4)}
	if *next = layers.EthernetTypeIPv4; random.IntN(2) == 0 {
		*next, inPPP = layers.EthernetTypeIPv6, layers.PPPTypeIPv6
		ip = &layers.IPv6{Version: 6, TrafficClass: class, FlowLabel: random.Uint32N(1 << 20), NextHeader: protocol, SrcIP: octets(16), DstIP: octets(16)}
	}
	switch random.IntN(3) {
	case 0:
		*next, stack = layers.EthernetTypeMPLSUnicast, append(stack, &layers.MPLS{Label: 16}, &layers.MPLS{Label: 17, StackBottom: true})
	case 1:
		*next, stack = layers.EthernetTypePPPoESession, append(stack, &layers.PPPoE{Version: 1, Type: 1}, &layers.PPP{PPPType: inPPP})
	}
	return append(stack, ip, transport, gopacket.Payload(octets(random.IntN(40))))
}

func byGopacket(frame []byte) Packet {
	p := Packet{Packets: 1}
	addresses := func(source, destination net.IP) {
		copy(p.Source[:], source)
		copy(p.Destination[:], destination)
	}
	for _, layer := range gopacket.NewPacket(frame, layers.LinkTypeEthernet, gopacket.Default).Layers() {
		switch l := layer.(type) {
		case *layers.Dot1Q:
			if p.InnerVLAN = l.VLANIdentifier; p.VLAN == 0 {
				p.VLAN, p.InnerVLAN = l.VLANIdentifier, 0
			}
		case *layers.IPv4:
			addresses(l.SrcIP, l.DstIP)
			p.Octets, p.TrafficClass, p.Protocol = uint64(l.Length), l.TOS, uint8(l.Protocol)
		case *layers.IPv6:
			addresses(l.SrcIP, l.DstIP)
			p.Octets, p.TrafficClass, p.Protocol, p.Flags = 40+uint64(l.Length), l.TrafficClass, uint8(l.NextHeader), IPv6
		case *layers.UDP:
			p.SourcePort, p.DestinationPort = uint16(l.SrcPort), uint16(l.DstPort)
			return p
		case *layers.TCP:
			p.SourcePort, p.DestinationPort = uint16(l.SrcPort), uint16(l.DstPort)
			for bit, set := range []bool{l.FIN, l.SYN, l.RST} {
				if set {
					p.TCPFlags |= 1 << bit
				}
			}
			return p
		}
	}
	return p
}
