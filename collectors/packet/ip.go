package packet

const (
	ipv4Header = 20
	ipv6Header = 40
)

const (
	protocolHopByHop     = 0
	protocolICMP         = 1
	protocolTCP          = 6
	protocolUDP          = 17
	protocolDCCP         = 33
	protocolRouting      = 43
	protocolFragment     = 44
	protocolAH           = 51
	protocolICMPv6       = 58
	protocolNone         = 59
	protocolDestinations = 60
	protocolSCTP         = 132
	protocolUDPLite      = 136
	protocolShim6        = 140
)

// ip decodes what the link header says is IP. The packet's own version decides which.
func (d *decoder) ip(b []byte) Outcome {
	switch {
	case len(b) == 0:
		return Truncated
	case b[0]>>4 == 4:
		return d.ipv4(b)
	case b[0]>>4 == 6:
		return d.ipv6(b)
	default:
		return Malformed
	}
}

// bareIP decodes what may be IP, where no header says so.
func (d *decoder) bareIP(b []byte) Outcome {
	if len(b) > 0 && b[0]>>4 != 4 && b[0]>>4 != 6 {
		return OtherProtocol
	}
	return d.ip(b)
}

func (d *decoder) ipv4(b []byte) Outcome {
	const moreFragments, offsetMask = 0x2000, 0x1fff
	if len(b) < ipv4Header {
		return Truncated
	}
	header, size := int(b[0]&0x0f)*4, uint64(be.Uint16(b[2:]))
	if size == 0 { // segmentation offload leaves the length for the hardware to fill in
		size = d.onWire(b)
	}
	if header < ipv4Header || size < uint64(header) {
		return Malformed
	}
	p := d.packet
	p.TrafficClass, p.Protocol = b[1], b[9]
	*(*[4]byte)(p.Source[:]), *(*[4]byte)(p.Destination[:]) = [4]byte(b[12:]), [4]byte(b[16:])
	if place := be.Uint16(b[6:]); place&(moreFragments|offsetMask) != 0 {
		p.fragment(uint32(be.Uint16(b[4:])), place&offsetMask)
	}
	d.transport(d.measure(b, size), header)
	return Metered
}

func (d *decoder) ipv6(b []byte) Outcome {
	if len(b) < ipv6Header {
		return Truncated
	}
	p := d.packet
	p.Flags |= IPv6
	p.TrafficClass, p.Protocol = uint8(be.Uint16(b)>>4), b[6]
	p.Source, p.Destination = [16]byte(b[8:]), [16]byte(b[24:])
	size := ipv6Header + uint64(be.Uint16(b[4:]))
	if size == ipv6Header && p.Protocol != protocolNone {
		size = d.oversize(b)
	}
	b = d.measure(b, size)
	d.transport(b, p.extensions(b))
	return Metered
}

// measure counts the packet, and returns it without the link's padding or trailer.
func (d *decoder) measure(b []byte, size uint64) []byte {
	if d.frame.TrustLength {
		size = min(size, d.onWire(b))
	}
	d.packet.Octets, d.packet.Packets = size, 1
	return b[:min(size, uint64(len(b)))]
}

// oversize is the size of an IPv6 packet whose length field is 0: what its jumbo option
// says (RFC 2675), or else what the frame holds.
func (d *decoder) oversize(b []byte) uint64 {
	const optionPad1, optionJumbo = 0, 0xc2
	if options := b[ipv6Header:]; b[6] == protocolHopByHop && len(options) >= 8 {
		options = options[2:min(len(options), 8+8*int(options[1]))]
		for len(options) >= 6 {
			switch options[0] {
			case optionJumbo:
				return ipv6Header + uint64(be.Uint32(options[2:]))
			case optionPad1:
				options = options[1:]
			default:
				options = after(options, 2+int(options[1]))
			}
		}
	}
	return max(ipv6Header, d.onWire(b))
}

// extensions walks the IPv6 header chain, and returns the offset at which it stopped.
// Protocol is left as the last one that the capture shows.
func (p *Packet) extensions(b []byte) int {
	const moreFragments = 1
	at := ipv6Header
	for range maxHeaders {
		if len(b) < at+2 || p.Fragment == LaterFragment {
			break
		}
		header := b[at:]
		switch p.Protocol {
		case protocolHopByHop, protocolRouting, protocolDestinations, protocolShim6:
			at += 8 + 8*int(header[1])
		case protocolAH:
			at += 8 + 4*int(header[1])
		case protocolFragment:
			if len(header) < 8 {
				return at
			}
			if place := be.Uint16(header[2:]); place>>3 != 0 || place&moreFragments != 0 {
				p.fragment(be.Uint32(header[4:]), place>>3)
			}
			at += 8
		default:
			return at
		}
		p.Protocol = header[0]
	}
	return at
}

func (p *Packet) fragment(id uint32, offset uint16) {
	p.FragmentID, p.Fragment = id, FirstFragment
	if offset != 0 {
		p.Fragment = LaterFragment
	}
}

// transports is a table, since a processor cannot predict a branch between TCP and UDP.
var transports = [256]struct {
	ports    bool
	flagMask uint16
}{protocolTCP: {true, 0x0fff}, protocolUDP: {ports: true}, protocolSCTP: {ports: true}, protocolDCCP: {ports: true}, protocolUDPLite: {ports: true}}

// transport reads as much as was captured of the header at this offset in the IP packet.
func (d *decoder) transport(ip []byte, at int) {
	p, b := d.packet, after(ip, at)
	if p.Fragment == LaterFragment {
		return
	}
	switch shape := &transports[p.Protocol]; {
	case shape.ports && len(b) >= 4:
		p.SourcePort, p.DestinationPort = be.Uint16(b), be.Uint16(b[2:])
		if len(b) >= 14 {
			p.TCPFlags = be.Uint16(b[12:]) & shape.flagMask
		}
	case p.IsICMP() && len(b) >= 2:
		p.DestinationPort = be.Uint16(b)
	}
	if d.frame.Offload.SegmentSize != 0 {
		d.segments(ip, at)
	}
}
