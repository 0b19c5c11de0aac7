// Package compact is the binary form of stored state. One function describes a value's fields,
// and serves both to write and to read it, so that the two cannot disagree.
package compact

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"
)

var errDamaged = errors.New("a stored value is damaged")

// Coder writes fields, or reads them. While it writes, it changes none.
type Coder struct {
	data    []byte
	reading bool
	version uint8
	err     error
}

// Append appends the fields that code visits.
func Append(b []byte, code func(*Coder)) []byte {
	c := Coder{data: b}
	code(&c)
	return c.data
}

// Read fills the fields that code visits. They share no memory with data.
func Read(data []byte, code func(*Coder)) error {
	c := Coder{data: data, reading: true}
	if code(&c); len(c.data) > 0 {
		c.Fail(errDamaged)
	}
	return c.err
}

// Reading tells Read from Append.
func (c *Coder) Reading() bool { return c.reading }

// Unread is how many octets a Read has yet to take.
func (c *Coder) Unread() int { return len(c.data) }

// Fail ends a Read with an error, unless that is nil. Later fields read as zero.
func (c *Coder) Fail(err error) {
	if c.err == nil && err != nil {
		c.err, c.data = err, nil
	}
}

// Require ends a Read with an error if the fields so far do not make sense together.
func (c *Coder) Require(sound bool) {
	if c.reading && !sound {
		c.Fail(errDamaged)
	}
}

// Version refuses a value that was written with another.
func (c *Coder) Version(want uint8) {
	found := want
	if Number(c, &found); found != want {
		c.Fail(fmt.Errorf("a stored value has version %d, and this agent reads %d", found, want))
	}
}

// Versions writes a value with the newest version, and reads one of any from 1 to that.
func (c *Coder) Versions(newest uint8) {
	c.version = newest
	Number(c, &c.version)
	if c.version == 0 || c.version > newest {
		c.Fail(fmt.Errorf("a stored value has version %d, and this agent reads 1 to %d", c.version, newest))
	}
}

// Since reports whether the value that Versions began has the fields which a version added.
func (c *Coder) Since(version uint8) bool { return c.version >= version }

// Number codes an integer. Small ones that are not negative are short.
func Number[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int | ~int64](c *Coder, n *T) {
	if !c.reading {
		c.data = binary.AppendUvarint(c.data, uint64(*n))
		return
	}
	value, size := binary.Uvarint(c.data)
	if *n = T(value); size <= 0 || uint64(*n) != value {
		*n = 0
		c.Fail(errDamaged)
		return
	}
	c.data = c.data[size:]
}

// Bool codes a flag.
func (c *Coder) Bool(b *bool) {
	var n uint8
	if *b {
		n = 1
	}
	if Number(c, &n); c.reading {
		*b = n != 0
	}
}

// Float codes a number exactly.
func (c *Coder) Float(f *float64) {
	bits := math.Float64bits(*f)
	if Number(c, &bits); c.reading {
		*f = math.Float64frombits(bits)
	}
}

// Time codes a time to the millisecond.
func (c *Coder) Time(t *time.Time) {
	millis := t.UnixMilli()
	if Number(c, &millis); c.reading {
		*t = time.UnixMilli(millis)
	}
}

// length codes the size of something that takes at least a byte for each element.
func (c *Coder) length(n int) int {
	if Number(c, &n); c.reading && (n < 0 || n > len(c.data)) {
		c.Fail(errDamaged)
		return 0
	}
	return n
}

// String codes text.
func (c *Coder) String(s *string) {
	if n := c.length(len(*s)); c.reading {
		*s, c.data = string(c.data[:n]), c.data[n:]
	} else {
		c.data = append(c.data, *s...)
	}
}

// Bytes codes octets. None read as nil.
func (c *Coder) Bytes(b *[]byte) {
	if n := c.length(len(*b)); c.reading {
		*b, c.data = append([]byte(nil), c.data[:n]...), c.data[n:]
	} else {
		c.data = append(c.data, *b...)
	}
}

// List codes a slice. An empty one reads as nil.
func List[T any](c *Coder, list *[]T, code func(*T, *Coder)) {
	if n := c.length(len(*list)); c.reading && n > 0 {
		*list = make([]T, n)
	}
	for i := range *list {
		code(&(*list)[i], c)
	}
}

// Optional codes a pointer that may be nil.
func Optional[T any](c *Coder, pointer **T, code func(*T, *Coder)) {
	present := *pointer != nil
	if c.Bool(&present); !present {
		return
	}
	if c.reading {
		*pointer = new(T)
	}
	code(*pointer, c)
}
