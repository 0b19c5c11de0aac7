package wire

import "net/netip"

const versionMagic = "CRAN"

// VersionRequest is the datagram with which a server asks what a client speaks (section 5).
type VersionRequest struct {
	Address  netip.Addr
	BootTime uint32 // Unix seconds
}

// ParseVersionRequest decodes a datagram. Any error wraps ErrMalformed.
func ParseVersionRequest(datagram []byte) (VersionRequest, error) {
	p := parser{rest: datagram}
	request := VersionRequest{Address: ipv4Address(p.uint32()), BootTime: p.uint32()}
	if string(p.rest) != versionMagic {
		return VersionRequest{}, malformed("a version request is 12 bytes that end in %s", versionMagic)
	}
	return request, nil
}

// Transport is a transport protocol, as a version response numbers it.
type Transport uint32

// The transports.
const (
	TCP  Transport = 1
	SCTP Transport = 2
)

// Protocol is one way to reach a client.
type Protocol struct {
	Transport Transport
	Version   uint32
	Port      uint16
}

// VersionResponse is the datagram that answers a VersionRequest.
type VersionResponse struct {
	Default    Protocol
	Additional []Protocol
}

// Append appends the datagram.
func (r VersionResponse) Append(b []byte) []byte {
	b = be.AppendUint32(r.Default.append(b), uint32(len(r.Additional)))
	for _, protocol := range r.Additional {
		b = protocol.append(b)
	}
	return b
}

func (p Protocol) append(b []byte) []byte {
	b = be.AppendUint32(be.AppendUint32(b, uint32(p.Transport)), p.Version)
	return append(be.AppendUint16(b, p.Port), 0, 0)
}
