// Package wire is the codec of CRANE 1.0 (RFC 3423): messages in both directions, the values
// in a record, and a client's side of the UDP version query. It holds no protocol state.
package wire

import "fmt"

// Dialect is a reading of the protocol. The zero value follows the RFC.
type Dialect uint8

const (
	// RFC is the protocol as published.
	RFC Dialect = iota
	// XACCT is the protocol as its authors' software speaks it: the session ID and flags swap
	// places in the header, an extended key's attributes precede its strings, BLOB has another
	// type ID, the "32-bit" times take 8 bytes, and times and IPv4 addresses follow the E bit.
	XACCT
)

func (d Dialect) String() string {
	if d == XACCT {
		return "xacct"
	}
	return "rfc"
}

// MarshalText returns the dialect's name.
func (d Dialect) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText accepts "rfc" and "xacct".
func (d *Dialect) UnmarshalText(text []byte) error {
	switch string(text) {
	case "rfc":
		*d = RFC
	case "xacct":
		*d = XACCT
	default:
		return fmt.Errorf("unknown CRANE dialect %q: use rfc or xacct", text)
	}
	return nil
}

// Other returns the dialect with the opposite header order.
func (d Dialect) Other() Dialect { return XACCT - d }

// sessionOffset is where the header holds the session ID.
func (d Dialect) sessionOffset() int {
	if d == XACCT {
		return 3
	}
	return 2
}
