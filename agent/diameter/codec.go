package diameter

import (
	"encoding/binary"
	"fmt"

	"github.com/fiorix/go-diameter/v4/diam/avp"
)

// The library encodes the values. The framing is here, and is tested against the library's,
// whose package parses nine dictionaries at every start of the program.

// MaxMessageSize bounds a message in either direction.
const MaxMessageSize = 1 << 20

const (
	maxAVPs    = 1 << 15 // on one level
	version    = 1
	headerSize = 20
	low24      = 1<<24 - 1
)

var wire = binary.BigEndian

func padded(size int) int { return (size + 3) &^ 3 }

func avpHeaderSize(hasVendor bool) int {
	if hasVendor {
		return 12
	}
	return 8
}

func (list AVPs) size() (size int) {
	for _, a := range list {
		size += avpHeaderSize(a.Vendor != 0) + padded(len(a.Data))
	}
	return size
}

func encodeAVPs(list AVPs) []byte { return appendAVPs(make([]byte, 0, list.size()), list) }

func appendAVPs(out []byte, list AVPs) []byte {
	for _, a := range list {
		word := uint32(avpHeaderSize(a.Vendor != 0) + len(a.Data))
		if a.Mandatory {
			word |= avp.Mbit << 24
		}
		out = wire.AppendUint32(out, a.Code)
		if a.Vendor == 0 {
			out = wire.AppendUint32(out, word)
		} else {
			out = wire.AppendUint32(wire.AppendUint32(out, word|avp.Vbit<<24), a.Vendor)
		}
		out = append(out, a.Data...)
		out = append(out, make([]byte, padded(len(a.Data))-len(a.Data))...)
	}
	return out
}

// decodeAVPs splits one level. With an error it returns the AVPs before the damage.
func decodeAVPs(data []byte) (AVPs, error) {
	list := make(AVPs, 0, min(len(data)/12, 16))
	for len(data) > 0 {
		if len(list) == maxAVPs {
			return list, &Error{Result: UnableToComply, Text: fmt.Sprintf("more than %d AVPs", maxAVPs)}
		}
		var header [12]byte // a truncated one is reported padded with zeros: RFC 6733, section 7.1.5
		copy(header[:], data)
		flags, length := header[4], int(wire.Uint32(header[4:])&low24)
		a := AVP{Key: Key{Code: wire.Uint32(header[:])}, Mandatory: flags&avp.Mbit != 0}
		if flags&avp.Vbit != 0 {
			a.Vendor = wire.Uint32(header[8:])
		}
		start := avpHeaderSize(flags&avp.Vbit != 0)
		if length < start || length > len(data) {
			text := fmt.Sprintf("AVP %d claims %d octets where %d are left", a.Code, length, len(data))
			return list, &Error{Result: InvalidAVPLength, Text: text, Failed: AVPs{a}}
		}
		a.Data = data[start:length:length]
		list = append(list, a)
		data = data[min(padded(length), len(data)):]
	}
	return list, nil
}

func (m *Message) size() int { return headerSize + m.AVPs.size() }

// Encode returns the message as it goes on the wire.
func (m *Message) Encode() []byte { return m.appendTo(make([]byte, 0, m.size())) }

func (m *Message) appendTo(out []byte) []byte {
	for _, word := range [...]uint32{version<<24 | uint32(m.size()), uint32(m.Flags)<<24 | m.Command&low24, m.Application, m.HopByHop, m.EndToEnd} {
		out = wire.AppendUint32(out, word)
	}
	return appendAVPs(out, m.AVPs)
}

func declaredSize(header []byte) int { return int(wire.Uint32(header) & low24) }

// Decode reads one message, which keeps using the data. With an *Error it still returns what
// came before the damage, unless there is not even a header.
func Decode(data []byte) (*Message, error) {
	if len(data) < headerSize {
		return nil, &Error{Result: InvalidMessageLength, Text: fmt.Sprintf("%d octets are less than a header", len(data))}
	}
	m := &Message{
		Flags: Flags(data[4]), Command: wire.Uint32(data[4:]) & low24,
		Application: wire.Uint32(data[8:]), HopByHop: wire.Uint32(data[12:]), EndToEnd: wire.Uint32(data[16:]),
	}
	var err error
	switch size := declaredSize(data); {
	case data[0] != version:
		err = &Error{Result: UnsupportedVersion, Text: fmt.Sprintf("version %d is not %d", data[0], version)}
	case size > MaxMessageSize:
		err = &Error{Result: InvalidMessageLength, Text: fmt.Sprintf("the message has %d octets, and the limit is %d", size, MaxMessageSize)}
	case size != len(data):
		err = &Error{Result: InvalidMessageLength, Text: fmt.Sprintf("the message claims %d octets and has %d", size, len(data))}
	default:
		m.AVPs, err = decodeAVPs(data[headerSize:])
	}
	return m, err
}
