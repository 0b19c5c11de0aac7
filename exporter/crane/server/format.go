package server

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"strconv"

	"tallygate/exporter/crane/wire"
	"tallygate/spool/record"
)

// formatter turns the records of one template into JSON, without allocating.
type formatter struct {
	encoding wire.Encoding
	head     []byte
	columns  []column
	keys     uint32 // digestOfKeys for its lines
}

// column is one enabled key.
type column struct {
	label   []byte // ,"name":
	keyType wire.KeyType
	// plain is the width of a big-endian number that is printed as it is, or 0.
	// Most keys are such, and reading them here instead of through the codec nearly halves a record's cost.
	plain int
	last  lastValue
}

// lastValue is a column's latest short value. Most repeat from record to record, as zeros or empty text.
type lastValue struct {
	size      int    // on the wire; 0 if there is none
	raw, mask uint64 // its bytes, as a little-endian number
	text      []byte // with the label
}

const wordSize = 8

func (v *lastValue) starts(data []byte) bool {
	return v.size > 0 && len(data) >= v.size && firstWord(data)&v.mask == v.raw
}

func (v *lastValue) keep(field, text []byte) {
	if len(field) <= wordSize {
		v.size, v.mask = len(field), 1<<(8*uint(len(field)))-1
		v.raw, v.text = firstWord(field), append(v.text[:0], text...)
	}
}

func firstWord(data []byte) (word uint64) {
	if len(data) >= wordSize {
		return binary.LittleEndian.Uint64(data)
	}
	for i, b := range data {
		word |= uint64(b) << (8 * i)
	}
	return word
}

var plainWidths = map[wire.KeyType]int{wire.Uint8: 1, wire.Uint16: 2, wire.Uint32: 4, wire.Uint64: 8, wire.TimeMsec64: 8}

func newFormatter(template Template, encoding wire.Encoding) *formatter {
	f := &formatter{encoding: encoding, head: record.AppendJSONText([]byte(lineStart), []byte(template.Name))}
	var labels []byte
	for _, key := range template.Keys {
		if key.Disabled {
			continue
		}
		c := column{label: append(record.AppendJSONText([]byte(","), []byte(key.Name)), ':'), keyType: key.Type}
		if encoding.BigEndian {
			c.plain = plainWidths[key.Type]
		}
		f.columns = append(f.columns, c)
		labels = append(labels, c.label...)
	}
	f.keys = digestOfKeys(append(labels, stream{}.identityPrefix()...))
	return f
}

// appendRecord appends an object that lacks its closing brace.
func (f *formatter) appendRecord(b, data []byte) ([]byte, error) {
	b = append(b, f.head...)
	for i := range f.columns {
		c := &f.columns[i]
		if c.last.starts(data) {
			b, data = append(b, c.last.text...), data[c.last.size:]
			continue
		}
		longer, rest, err := f.appendColumn(b, c, data)
		if err != nil {
			return nil, err
		}
		c.last.keep(data[:len(data)-len(rest)], longer[len(b):])
		b, data = longer, rest
	}
	if len(data) >= 4 { // more than padding, so the values above are not what was meant
		return nil, fmt.Errorf("%w: a record is %d bytes longer than its template", wire.ErrMalformed, len(data))
	}
	return b, nil
}

func (f *formatter) appendColumn(b []byte, c *column, data []byte) (longer, rest []byte, err error) {
	b = append(b, c.label...)
	if c.plain > 0 && c.plain <= len(data) {
		return appendUint(b, readPlain(data, c.plain)), data[c.plain:], nil
	}
	value, rest, err := f.encoding.Cut(c.keyType, data)
	if err != nil {
		return nil, nil, err
	}
	return appendValue(b, &value), rest, nil
}

func readPlain(data []byte, width int) uint64 {
	switch width {
	case 1:
		return uint64(data[0])
	case 2:
		return uint64(binary.BigEndian.Uint16(data))
	case 4:
		return uint64(binary.BigEndian.Uint32(data))
	default:
		return binary.BigEndian.Uint64(data)
	}
}

func appendUint(b []byte, n uint64) []byte {
	if n < 10 {
		return append(b, '0'+byte(n))
	}
	return strconv.AppendUint(b, n, 10)
}

func appendValue(b []byte, v *wire.Value) []byte {
	switch v.Type {
	case wire.Boolean:
		return strconv.AppendBool(b, v.Uint != 0)
	case wire.Int8, wire.Int16, wire.Int32, wire.Int64:
		return strconv.AppendInt(b, v.Int, 10)
	case wire.Float:
		return record.AppendJSONFloat(b, v.Float, 32)
	case wire.Double:
		return record.AppendJSONFloat(b, v.Float, 64)
	case wire.IPv4, wire.IPv6:
		return append(v.Addr.AppendTo(append(b, '"')), '"')
	case wire.TimeSec:
		return appendUint(b, v.Uint*1000)
	case wire.TimeUsec64, wire.TimeUsec32:
		return appendUint(b, v.Uint/1000)
	case wire.String, wire.NullTerminatedString, wire.UTF8String, wire.UTF16String:
		return record.AppendJSONText(b, v.Bytes)
	case wire.Blob:
		return append(base64.StdEncoding.AppendEncode(append(b, '"'), v.Bytes), '"')
	default:
		return appendUint(b, v.Uint)
	}
}
