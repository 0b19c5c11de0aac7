package wire

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"testing"

	"tallygate/lab/rig"
)

// An empty XACCT column is the same as the RFC's.
var values = []struct {
	value                              Value
	big, little, xacctBig, xacctLittle string
}{
	{Value{Type: Boolean, Uint: 1}, "01", "01", "", ""},
	{Value{Type: Uint8, Uint: 254}, "fe", "fe", "", ""},
	{Value{Type: Int8, Int: -2}, "fe", "fe", "", ""},
	{Value{Type: Uint16, Uint: 0xfe01}, "fe01", "01fe", "", ""},
	{Value{Type: Int16, Int: -2}, "fffe", "feff", "", ""},
	{Value{Type: Uint32, Uint: 0xfe010203}, "fe010203", "030201fe", "", ""},
	{Value{Type: Int32, Int: -2}, "fffffffe", "feffffff", "", ""},
	{Value{Type: Uint64, Uint: 0xfe01020304050607}, "fe01020304050607", "07060504030201fe", "", ""},
	{Value{Type: Int64, Int: -2}, "fffffffffffffffe", "feffffffffffffff", "", ""},
	{Value{Type: Float, Float: 1.5}, "3fc00000", "0000c03f", "", ""},
	{Value{Type: Double, Float: -2.5}, "c004000000000000", "00000000000004c0", "", ""},
	{Value{Type: IPv4, Addr: netip.MustParseAddr("10.1.2.3")}, "0a010203", "0a010203", "", "0302010a"},
	{Value{Type: IPv6, Addr: netip.MustParseAddr("2001:db8::1")},
		"20010db8000000000000000000000001", "20010db8000000000000000000000001", "", ""},
	{Value{Type: TimeSec, Uint: 0x6b272127}, "6b272127", "6b272127", "", "2721276b"},
	{Value{Type: TimeMsec64, Uint: 0x0102030405}, "0000000102030405", "0000000102030405", "", "0504030201000000"},
	{Value{Type: TimeUsec64, Uint: 0x0102030405}, "0000000102030405", "0000000102030405", "", "0504030201000000"},
	{Value{Type: TimeMsec32, Uint: 2003}, "000007d3", "000007d3", "00000002 00000003", "02000000 03000000"},
	{Value{Type: TimeUsec32, Uint: 2000003}, "001e8483", "001e8483", "00000002 00000003", "02000000 03000000"},
	{Value{Type: String, Bytes: []byte("abc")}, "00000003 616263", "03000000 616263", "", ""},
	{Value{Type: NullTerminatedString, Bytes: []byte("abc")}, "61626300", "61626300", "", ""},
	{Value{Type: UTF8String, Bytes: []byte("é")}, "00000002 c3a9", "02000000 c3a9", "", ""},
	{Value{Type: UTF16String, Bytes: []byte("é𝄞")}, "00000006 00e9 d834 dd1e", "06000000 e900 34d8 1edd", "", ""},
	{Value{Type: Blob, Bytes: []byte{0, 255}}, "00000002 00ff", "02000000 00ff", "", ""},
}

func TestEveryKeyTypeMatchesItsBytes(t *testing.T) {
	if len(values) != 23 || len(typeNames) != 23 {
		t.Fatalf("%d cases for %d types", len(values), len(typeNames))
	}
	for _, c := range values {
		for encoding, text := range map[Encoding]string{
			{RFC, true}: c.big, {RFC, false}: c.little,
			{XACCT, true}: cmp.Or(c.xacctBig, c.big), {XACCT, false}: cmp.Or(c.xacctLittle, c.little),
		} {
			want := rig.Hex(text)
			got, rest, err := encoding.Cut(c.value.Type, append(want, 0xee))
			if err != nil || !reflect.DeepEqual(got, c.value) || len(rest) != 1 {
				t.Errorf("%v %v: decoded %+v, rest %x, %v", c.value.Type, encoding, got, rest, err)
			}
			for size := range want {
				if _, _, err := encoding.Cut(c.value.Type, want[:size]); !errors.Is(err, ErrMalformed) {
					t.Errorf("%v %v cut to %d bytes: %v", c.value.Type, encoding, size, err)
				}
			}
		}
	}
}

func TestUnknownKeyTypeIsRefused(t *testing.T) {
	if _, _, err := (Encoding{}).Cut(0x000c, make([]byte, 16)); !errors.Is(err, ErrMalformed) {
		t.Errorf("got %v", err)
	}
}

func FuzzValue(f *testing.F) {
	for _, c := range values {
		f.Add(uint16(c.value.Type), rig.Hex(c.big), uint8(RFC), true)
		f.Add(uint16(c.value.Type), rig.Hex(cmp.Or(c.xacctLittle, c.little)), uint8(XACCT), false)
	}
	f.Fuzz(func(t *testing.T, keyType uint16, raw []byte, dialect uint8, bigEndian bool) {
		encoding := Encoding{Dialect(dialect % 2), bigEndian}
		value, rest, err := encoding.Cut(KeyType(keyType), raw)
		if err != nil {
			return
		}
		used := raw[:len(raw)-len(rest)]
		alone, none, err := encoding.Cut(KeyType(keyType), used)
		if _, _, shortErr := encoding.Cut(KeyType(keyType), used[:len(used)-1]); err != nil || len(none) > 0 || shortErr == nil || fmt.Sprint(alone) != fmt.Sprint(value) {
			t.Errorf("%v does not come from exactly %x", value, used)
		}
	})
}
