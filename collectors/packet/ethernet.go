package packet

const (
	macAddresses      = 12
	ethernetHeader    = macAddresses + 2
	maxEthernetLength = 1500
	vlanIDMask        = 0x0fff
)

const (
	typeIPv4           = 0x0800
	typeARP            = 0x0806
	typeBridged        = 0x6558
	typeReverseARP     = 0x8035
	typeVLAN           = 0x8100
	typeIPv6           = 0x86dd
	typeFlowControl    = 0x8808
	typeSlowProtocols  = 0x8809
	typeMPLS           = 0x8847
	typeMPLSMulticast  = 0x8848
	typePPPoEDiscovery = 0x8863
	typePPPoESession   = 0x8864
	typeJumboLLC       = 0x8870
	typeEAPOL          = 0x888e
	typeServiceVLAN    = 0x88a8
	typeLLDP           = 0x88cc
	typeMACsec         = 0x88e5
	typeBackbone       = 0x88e7
	typeFaultManager   = 0x8902
	typeCiscoMetadata  = 0x8909
	typeVNTag          = 0x8926
	typeExtenderTag    = 0x893f
	typeKeepalive      = 0x9000
	typeOldQinQ        = 0x9100
	typeOldQinQ2       = 0x9200
	typeEDSA           = 0xdada
)

func (d *decoder) ethernet(b []byte) Outcome {
	if len(b) < ethernetHeader {
		return Truncated
	}
	return d.etherType(be.Uint16(b[macAddresses:]), b[ethernetHeader:])
}

// typed decodes an EtherType and its payload.
func (d *decoder) typed(b []byte) Outcome {
	if len(b) < 2 {
		return Truncated
	}
	return d.etherType(be.Uint16(b), b[2:])
}

func (d *decoder) etherType(kind uint16, b []byte) Outcome {
	if kind == typeIPv4 || kind == typeIPv6 {
		return d.ip(b)
	}
	if d.tooDeep() {
		return Malformed
	}
	switch kind {
	case typeVLAN, typeServiceVLAN, typeOldQinQ, typeOldQinQ2:
		return d.vlan(b)
	case typeMPLS, typeMPLSMulticast:
		return d.mpls(b)
	case typePPPoESession:
		return d.pppoe(b)
	case typeMACsec:
		return d.macsec(b)
	case typeBridged:
		return d.ethernet(b)
	case typeBackbone:
		return d.ethernet(after(b, 4))
	case typeVNTag:
		return d.typed(after(b, 4))
	case typeExtenderTag, typeCiscoMetadata, typeEDSA:
		return d.typed(after(b, 6))
	case typeARP, typeReverseARP:
		return ARP
	case typePPPoEDiscovery:
		return PPPControl
	case typeFlowControl, typeSlowProtocols, typeEAPOL, typeLLDP, typeFaultManager, typeKeepalive:
		return LinkControl
	}
	if kind <= maxEthernetLength || kind == typeJumboLLC {
		return d.llc(b)
	}
	return OtherProtocol
}

// vlan keeps the two outermost IDs. A tag with ID 0 carries only a priority, and takes no place.
func (d *decoder) vlan(b []byte) Outcome {
	if len(b) < 2 {
		return Truncated
	}
	id := be.Uint16(b) & vlanIDMask
	if d.packet.VLAN == 0 {
		d.packet.VLAN = id
	} else if d.packet.InnerVLAN == 0 {
		d.packet.InnerVLAN = id
	}
	return d.typed(b[2:])
}

// macsec reads through frames that are authenticated but not encrypted.
func (d *decoder) macsec(b []byte) Outcome {
	const hasChannel, changedText = 0x20, 0x0c
	switch {
	case len(b) == 0:
		return Truncated
	case b[0]&changedText != 0:
		return Encrypted
	case b[0]&hasChannel != 0:
		return d.typed(after(b, 14))
	default:
		return d.typed(after(b, 6))
	}
}

// llc decodes IEEE 802.2.
func (d *decoder) llc(b []byte) Outcome {
	const sapIP, sapSpanningTree, sapSNAP = 0x06, 0x42, 0xaa
	if len(b) < 3 {
		return Truncated
	}
	switch b[0] {
	case sapSNAP:
		return d.snap(b[3:])
	case sapIP:
		return d.ip(b[3:])
	case sapSpanningTree:
		return LinkControl
	default:
		return OtherProtocol
	}
}

func (d *decoder) snap(b []byte) Outcome {
	const plain, tunnelled, cisco, bridging = 0, 0xf8, 0x0c, 0x0080c2
	const ethernetWithFCS, ethernetWithoutFCS = 1, 7 // RFC 2684, 5.2
	if len(b) < 5 {
		return Truncated
	}
	owner, kind := be.Uint32(b)>>8, be.Uint16(b[3:])
	switch {
	case owner == plain || owner == tunnelled:
		return d.etherType(kind, b[5:])
	case owner == bridging && (kind == ethernetWithFCS || kind == ethernetWithoutFCS):
		return d.ethernet(after(b, 7))
	case owner == bridging || owner == cisco:
		return LinkControl
	default:
		return OtherProtocol
	}
}

func (d *decoder) mpls(b []byte) Outcome {
	for bottom := false; !bottom; b = b[4:] {
		if len(b) <= 4 {
			return Truncated
		}
		if d.tooDeep() {
			return Malformed
		}
		bottom = b[2]&1 != 0
	}
	// Nothing names the payload, so its first four bits must tell (RFC 4928).
	const controlWord, associatedChannel = 0, 1
	switch first := b[0] >> 4; {
	case first == 4 || first == 6:
		return d.ip(b)
	case first == controlWord && looksLikeEthernet(after(b, 4)):
		return d.ethernet(b[4:])
	case first == associatedChannel && !looksLikeEthernet(b):
		return LinkControl
	default:
		return d.ethernet(b)
	}
}

func looksLikeEthernet(b []byte) bool {
	if len(b) < ethernetHeader {
		return false
	}
	switch be.Uint16(b[macAddresses:]) {
	case typeIPv4, typeIPv6, typeARP, typeVLAN, typeServiceVLAN, typeOldQinQ, typeMPLS, typePPPoESession:
		return true
	default:
		return false
	}
}
