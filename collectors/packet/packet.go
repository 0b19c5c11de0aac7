// Package packet decodes the headers of a captured frame, down to the outermost IP packet
// and its ports. It never allocates, and trusts nothing in the frame.
package packet

import (
	"encoding/binary"
	"net/netip"
)

var be, le = binary.BigEndian, binary.LittleEndian

// Frame is a captured frame, with what the capture knows about it.
type Frame struct {
	Link LinkType
	// Protocol is the EtherType, for LinkNone.
	Protocol uint16
	// Data is the part that was kept. Length is the size on the wire, less any checksum trailer.
	Data   []byte
	Length int
	// TrustLength caps the IP header's claim at Length. It suits frames from the kernel;
	// tools that strip a file's payloads often shrink Length too.
	TrustLength bool
	// Time, Tap, Interface and Egress pass to the packet, unless the link header knows better.
	Time      int64
	Tap       uint16
	Interface uint32
	Egress    bool
	// StrippedVLAN is the ID of a tag that the hardware removed from Data, or 0.
	StrippedVLAN uint16
	Offload      Offload

	rest []byte // the undecoded subframes of an 802.11 aggregate
}

// Flags are the one-bit parts of a Key.
type Flags uint8

// The flags.
const (
	IPv6 Flags = 1 << iota
	Egress
)

// Key names a one-way flow. It has no padding, so it hashes and compares as plain memory.
type Key struct {
	// An IPv4 address takes the first four bytes.
	Source, Destination [16]byte
	// For ICMP, DestinationPort holds the type and code.
	SourcePort, DestinationPort uint16
	VLAN, InnerVLAN             uint16
	Interface                   uint32
	// Tap is the capture's own number for the place where the packet was seen.
	Tap      uint16
	Protocol uint8
	Flags    Flags
}

// Addresses returns the source and the destination.
func (k *Key) Addresses() (source, destination netip.Addr) {
	if k.Flags&IPv6 != 0 {
		return netip.AddrFrom16(k.Source), netip.AddrFrom16(k.Destination)
	}
	return netip.AddrFrom4([4]byte(k.Source[:])), netip.AddrFrom4([4]byte(k.Destination[:]))
}

// IsICMP reports whether DestinationPort holds an ICMP type and code.
func (k *Key) IsICMP() bool {
	if k.Flags&IPv6 != 0 {
		return k.Protocol == protocolICMPv6
	}
	return k.Protocol == protocolICMP
}

// Fragment says which part of a datagram a packet is.
type Fragment uint8

// The parts. Only a whole datagram or a first fragment has ports.
const (
	Whole Fragment = iota
	FirstFragment
	LaterFragment
)

// Packet is what metering needs from a frame.
type Packet struct {
	Key
	// Time is in nanoseconds; 0 means that the frame had no timestamp.
	Time int64
	// Octets is the size of the outermost IP packet.
	Octets uint64
	// Packets is 1, the number of segments in an offloaded buffer, or 0 if the frame was skipped.
	Packets    uint32
	FragmentID uint32
	TCPFlags   uint16
	// TrafficClass is the DSCP in the upper six bits, and ECN in the lower two.
	TrafficClass uint8
	Fragment     Fragment
}

// maxHeaders bounds the tags, labels and nested link headers before IP, and the extension
// headers after it.
const maxHeaders = 32

// decoder is the state of one call to Decode. Each of its methods takes the bytes from its
// own header onwards.
type decoder struct {
	frame   *Frame
	packet  *Packet
	headers int
}

// Decode overwrites p with the frame's IP packet, or says why there is none.
// A frame can hold several: call it again for as long as Next reports true.
func (f *Frame) Decode(p *Packet) Outcome {
	*p = Packet{}
	p.Time, p.Tap, p.Interface, p.VLAN = f.Time, f.Tap, f.Interface, f.StrippedVLAN
	d := decoder{frame: f, packet: p}
	d.direction(f.Egress)
	// Nearly every frame is one of these two, for which the calls on the long way cost as much as decoding IP.
	if b := f.Data; f.Link == LinkEthernet && len(b) > ethernetHeader {
		switch typeAndVersion := be.Uint32(b[macAddresses-1:]) >> 4 & 0xfffff; typeAndVersion {
		case typeIPv4<<4 | 4:
			return d.ipv4(b[ethernetHeader:])
		case typeIPv6<<4 | 6:
			return d.ipv6(b[ethernetHeader:])
		}
	}
	return d.link(f.Link, f.Data)
}

// Next moves to the frame's next packet, if it has one.
func (f *Frame) Next() bool {
	if len(f.rest) == 0 {
		return false
	}
	f.Length -= len(f.Data) - len(f.rest)
	f.Link, f.Data, f.rest = linkSubframes, f.rest, nil
	return true
}

func (d *decoder) direction(egress bool) {
	d.packet.Flags &^= Egress
	if egress {
		d.packet.Flags |= Egress
	}
}

// tooDeep counts one more header.
func (d *decoder) tooDeep() bool {
	d.headers++
	return d.headers > maxHeaders
}

// onWire is the size that b had before the capture cut it.
func (d *decoder) onWire(b []byte) uint64 {
	return uint64(max(0, len(b)+d.frame.Length-len(d.frame.Data)))
}

// after returns what follows the first n bytes, which is nothing if b is shorter.
func after(b []byte, n int) []byte {
	return b[min(n, len(b)):]
}

func align(n, to int) int { return (n + to - 1) &^ (to - 1) }
