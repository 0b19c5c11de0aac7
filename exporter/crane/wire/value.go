package wire

import (
	"bytes"
	"math"
	"net/netip"
	"unicode/utf16"
)

// Encoding is how the values in a record are written. They follow each other with no padding.
type Encoding struct {
	Dialect   Dialect
	BigEndian bool // the E bit of the template set
}

// Value is one field of a record. Type says which other member holds it.
type Value struct {
	Type KeyType
	// Uint holds an unsigned integer, a Boolean as 0 or 1, or a time since 1970 in the type's own unit.
	Uint  uint64
	Int   int64
	Float float64
	Addr  netip.Addr
	// Bytes holds a BLOB or text, with no length or terminator. UTF-16 is converted to UTF-8.
	Bytes []byte
}

// lengthPrefix is the size of the count of bytes that precedes text and BLOBs.
const lengthPrefix = 4

// width is the size of a value of fixed length, and 0 for any other.
func (e Encoding) width(t KeyType) int {
	switch t {
	case Boolean, Uint8, Int8:
		return 1
	case Uint16, Int16:
		return 2
	case Uint32, Int32, Float, IPv4, TimeSec:
		return 4
	case Uint64, Int64, Double, TimeMsec64, TimeUsec64:
		return 8
	case TimeMsec32, TimeUsec32:
		if e.Dialect == XACCT {
			return 8
		}
		return 4
	case IPv6:
		return 16
	default:
		return 0
	}
}

// reversed reports whether a type's least significant byte comes first. The RFC fixes times as
// big-endian, and addresses keep their network order; XACCT treats both as plain numbers.
func (e Encoding) reversed(t KeyType) bool {
	return !e.BigEndian && (e.Dialect == XACCT || t < IPv4 || t > TimeUsec32)
}

// splitTime returns the units in a second, if the type is sent as seconds and a fraction, or else 0.
func (e Encoding) splitTime(t KeyType) uint64 {
	switch {
	case e.Dialect == XACCT && t == TimeMsec32:
		return 1e3
	case e.Dialect == XACCT && t == TimeUsec32:
		return 1e6
	}
	return 0
}

// Cut decodes the value at the front of a record and returns the rest. Bytes points into the
// record, and nothing is allocated, except for UTF-16. Any error wraps ErrMalformed.
func (e Encoding) Cut(t KeyType, record []byte) (v Value, rest []byte, err error) {
	width := e.width(t)
	if width == 0 {
		return e.cutVariable(t, record)
	}
	if len(record) < width {
		return Value{}, nil, endsInside(t)
	}
	v.Type = t
	field, reversed := record[:width], e.reversed(t)
	switch t {
	case Boolean:
		v.Uint = uint64(min(field[0], 1))
	case Int8, Int16, Int32, Int64:
		unused := 64 - 8*width
		v.Int = int64(number(field, reversed)) << unused >> unused
	case Float:
		v.Float = float64(math.Float32frombits(uint32(number(field, reversed))))
	case Double:
		v.Float = math.Float64frombits(number(field, reversed))
	case IPv4:
		v.Addr = ipv4Address(uint32(number(field, reversed)))
	case IPv6:
		v.Addr = netip.AddrFrom16([16]byte(field))
	default:
		if unit := e.splitTime(t); unit != 0 {
			v.Uint = number(field[:4], reversed)*unit + number(field[4:], reversed)
		} else {
			v.Uint = number(field, reversed)
		}
	}
	return v, record[width:], nil
}

func (e Encoding) cutVariable(t KeyType, record []byte) (Value, []byte, error) {
	switch t {
	case NullTerminatedString:
		text, rest, found := bytes.Cut(record, []byte{0})
		if !found {
			return Value{}, nil, endsInside(t)
		}
		return Value{Type: t, Bytes: text}, rest, nil
	case String, UTF8String, UTF16String, Blob:
		p := parser{rest: record}
		field := p.bytes(uint32(number(p.bytes(lengthPrefix), e.reversed(t))))
		if p.short || t == UTF16String && len(field)%2 != 0 {
			return Value{}, nil, endsInside(t)
		}
		if t == UTF16String {
			field = fromUTF16(field, e.reversed(t))
		}
		return Value{Type: t, Bytes: field}, p.rest, nil
	default:
		return Value{}, nil, malformed("a key has the unknown %v", t)
	}
}

func endsInside(t KeyType) error { return malformed("a record ends inside a value of type %v", t) }

func fromUTF16(field []byte, reversed bool) []byte {
	units := make([]uint16, len(field)/2)
	for i := range units {
		units[i] = uint16(number(field[2*i:2*i+2], reversed))
	}
	return []byte(string(utf16.Decode(units)))
}

// number reads an unsigned integer of up to 8 bytes.
func number(field []byte, reversed bool) (n uint64) {
	switch {
	case reversed:
		for i, octet := range field {
			n |= uint64(octet) << (8 * i)
		}
	case len(field) == 8:
		n = be.Uint64(field)
	default:
		for _, octet := range field {
			n = n<<8 | uint64(octet)
		}
	}
	return n
}
