package compact

import (
	"reflect"
	"testing"
	"time"
)

type sample struct {
	number int64
	flag   bool
	rate   float64
	when   time.Time
	octets []byte
	texts  []string
	next   *sample
}

func (s *sample) code(c *Coder) {
	c.Version(3)
	Number(c, &s.number)
	c.Bool(&s.flag)
	c.Float(&s.rate)
	c.Time(&s.when)
	c.Bytes(&s.octets)
	List(c, &s.texts, func(text *string, c *Coder) { c.String(text) })
	Optional(c, &s.next, (*sample).code)
}

func TestValuesComeBackAndDamageIsRefused(t *testing.T) {
	want := sample{-5, true, 0.1, time.UnixMilli(1e12), []byte{0, 1}, []string{"", "é"}, &sample{when: time.UnixMilli(0)}}
	data := Append(nil, want.code)
	var got sample
	if err := Read(data, got.code); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for size := range data {
		if Read(data[:size], new(sample).code) == nil {
			t.Errorf("%d of %d octets were accepted", size, len(data))
		}
	}
	if Read(append(data, 0), new(sample).code) == nil || Read(append([]byte{4}, data[1:]...), new(sample).code) == nil {
		t.Error("a longer value, or another version, was accepted")
	}
}

func TestAnOlderVersionLacksTheNewerFields(t *testing.T) {
	for data, want := range map[string]*[2]uint8{"\x01\x07": {7, 0}, "\x02\x07\x08": {7, 8}, "\x03\x07\x08": nil, "\x00\x07": nil} {
		var got [2]uint8
		err := Read([]byte(data), func(c *Coder) {
			c.Versions(2)
			Number(c, &got[0])
			if c.Since(2) {
				Number(c, &got[1])
			}
		})
		if (err != nil) != (want == nil) || want != nil && got != *want {
			t.Errorf("%q: got %v, %v", data, got, err)
		}
	}
}
