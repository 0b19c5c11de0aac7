package wire

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"tallygate/lab/rig"
)

const testLimit = 1 << 20

var (
	loopback  = netip.MustParseAddr("127.0.0.1")
	templates = []Template{
		{ID: 256, Description: "flows", Keys: []Key{{ID: 1, Type: Uint64}, {ID: 65537, Type: Blob, Disabled: true}}},
		{ID: 261, Status: true},
	}
	named = []Template{{ID: 256, Keys: []Key{{ID: 8, Type: IPv4, Disabled: true, Name: "src", Label: "Label", Help: "help"}}}}
)

// The RFC cases are written from the layouts of section 4. The XACCT cases up to GET TMPL
// were captured from its collector.
var messages = []struct {
	dialect Dialect
	session uint8
	message Message
	bytes   string
}{
	{RFC, 9, Start{}, "01010900 00000008"},
	{RFC, 9, StartAck{0x6b272127}, "01020900 0000000c 6b272127"},
	{RFC, 9, Stop{}, "01030900 00000008"},
	{RFC, 9, StopAck{}, "01040900 00000008"},
	{RFC, 9, Connect{netip.MustParseAddr("192.0.2.10"), 258}, "01050900 00000010 c000020a 01020000"},
	{RFC, 9, TemplateData{7, true, templates}, `01100900 00000044 07010002
		01000002 00000005 0000002c 666c6f77 73000000 00000001 00080000 00000000 00010001 40150000 00000001
		01050000 00010000 0000000c`},
	{RFC, 9, TemplateDataAck{7, []TemplateChange{{257, []Key{{ID: 5, Type: Uint8, Disabled: true}}}}},
		"01110900 0000001c 07000001 01010001 00000005 00020000 00000001"},
	{RFC, 9, FinalTemplateData{255, false, templates[1:]}, "01120900 00000018 ff000001 01050000 00010000 0000000c"},
	{RFC, 9, FinalTemplateDataAck{7}, "01130900 0000000c 07000000"},
	{RFC, 0, GetSessions{0x1234}, "01140000 0000000c 12340000"},
	{RFC, 0, GetSessionsResponse{0x1234, "ab", []Session{{3, "bills", "x"}, {4, "four", ""}}}, `01150000 00000034
		12340002 00020000 61620000 03000005 00010000 62696c6c 73000000 78000000 04000004 00000000 666f7572`},
	{RFC, 9, GetTemplates{0x1235}, "01160900 0000000c 12350000"},
	{RFC, 9, GetTemplatesResponse{0x1235, named}, `01170900 00000038 12350001 01000001 00000000 0000002c
		00000008 00100003 00050004 73726300 4c616265 6c000000 68656c70 00000001`},
	{RFC, 9, StartNegotiate{}, "01180900 00000008"},
	{RFC, 9, StartNegotiateAck{}, "01190900 00000008"},
	{RFC, 9, Data{256, 7, true, false, 0xfffffffe, []byte{1, 2, 3, 4}}, "01200900 00000014 01000701 fffffffe 01020304"},
	{RFC, 9, Data{256, 7, false, true, 0, []byte{}}, "01200900 00000010 01000702 00000000"},
	{RFC, 9, DataAck{0x01020304, 7}, "01210900 00000010 01020304 07000000"},
	{RFC, 9, Error{0x6b272127, 1, "no"}, "01230900 00000014 6b272127 00010002 6e6f0000"},
	{RFC, 9, StatusRequest{}, "01300900 00000008"},
	{RFC, 9, StatusResponse{261, 7, []byte{1, 2, 3, 4, 5}}, "01310900 00000018 01050007 00000005 01020304 05000000"},

	{XACCT, 0, Connect{loopback, 15001}, "01050000 00000010 7f000001 3a990000"},
	{XACCT, 1, Start{}, "01010001 00000008"},
	{XACCT, 1, FinalTemplateDataAck{7}, "01130001 0000000c 07000000"},
	{XACCT, 255, StatusRequest{}, "013000ff 00000008"},
	{XACCT, 1, DataAck{0xfffffffe, 7}, "01210001 00000010 fffffffe 07000000"},
	{XACCT, 0, GetSessions{0x15b5}, "01140000 0000000c 15b50000"},
	{XACCT, 1, GetTemplates{0x15b6}, "01160001 0000000c 15b60000"},
	{XACCT, 1, GetTemplatesResponse{0x15b6, named}, `01170001 00000038 15b60001 01000001 00000000 0000002c
		00000008 00100003 00050004 00000001 73726300 4c616265 6c000000 68656c70`},
	{XACCT, 1, TemplateData{7, true, templates[:1]}, `01100001 00000038 07010001
		01000002 00000005 0000002c 666c6f77 73000000 00000001 00080000 00000000 00010001 40170000 00000001`},
}

func TestEveryMessageMatchesItsBytes(t *testing.T) {
	seen := map[MessageID]bool{}
	for _, c := range messages {
		seen[c.message.ID()] = true
		t.Run(c.dialect.String()+" "+c.message.ID().String(), func(t *testing.T) {
			want := rig.Hex(c.bytes)
			if got := c.dialect.Append([]byte{0xee}, c.session, c.message)[1:]; !bytes.Equal(got, want) {
				t.Errorf("encoded\n%x, want\n%x", got, want)
			}
			frame, err := NewReader(bytes.NewReader(want), testLimit).Next()
			rig.Check(t, err)
			got, err := frame.Decode(c.dialect)
			rig.Check(t, err)
			if !reflect.DeepEqual(got, c.message) || frame.Session(c.dialect) != c.session {
				t.Errorf("decoded %+v in session %d", got, frame.Session(c.dialect))
			}
		})
	}
	if len(seen) != 20 {
		t.Errorf("the table covers %d messages", len(seen))
	}
}

func decodeFirst(raw []byte, d Dialect) (Message, error) {
	frame, err := NewReader(bytes.NewReader(raw), testLimit).Next()
	if err != nil {
		return nil, err
	}
	return frame.Decode(d)
}

func TestMalformedMessagesAreNamed(t *testing.T) {
	for raw, want := range map[string]string{
		"02010100 00000008":                            "version 2",
		"01220100 00000010":                            "unknown message ID 0x22",
		"01010100 00000004":                            "START of 4 bytes, not 8",
		"01210100 00000400":                            "DATA ACK of 1024 bytes, not 16",
		"01200100 0000000c":                            "fewer than 16",
		"01110100 fffffffc":                            "over the limit",
		"01110100 0000000c 0700ffff":                   "ends before",
		"01110100 00000010 07000001 0100ffff":          "ends before",
		"01110100 00000010 07000000 00000000":          "4 bytes after",
		"01230100 00000010 00000000 00000001":          "ends before",
		"01310100 00000014 01050007 ffffffff 00000000": "ends before",
	} {
		if _, err := decodeFirst(rig.Hex(raw), RFC); !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", raw, err, want)
		}
	}
}

func TestReservedBitsAreIgnored(t *testing.T) {
	got, err := decodeFirst(rig.Hex("011101ff 0000001c 07ff0001 01010001 00000005 0002ffff fffffffe"), RFC)
	rig.Check(t, err)
	if want := (TemplateDataAck{7, []TemplateChange{{257, []Key{{ID: 5, Type: Uint8}}}}}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestReaderSplitsAnyStream(t *testing.T) {
	var stream []byte
	sizes := []int{0, 4, 1000, 4, 70000, 300000, 8}
	for _, size := range sizes {
		stream = RFC.Append(stream, 1, Data{DSN: uint32(size), Record: bytes.Repeat([]byte{byte(size)}, size)})
	}
	for _, source := range []io.Reader{bytes.NewReader(stream), iotest.OneByteReader(bytes.NewReader(stream))} {
		reader := NewReader(source, testLimit)
		for _, size := range sizes {
			frame, err := reader.Next()
			rig.Check(t, err)
			if data := frame.Data(); data.DSN != uint32(size) || bytes.Count(data.Record, []byte{byte(size)}) != size {
				t.Fatalf("the record of %d bytes is wrong", size)
			}
		}
		if _, err := reader.Next(); !errors.Is(err, io.EOF) || reader.Buffered() {
			t.Errorf("at the end: %v", err)
		}
	}
	for _, cut := range []int{3, 8, 15} {
		if _, err := NewReader(bytes.NewReader(stream[:cut]), testLimit).Next(); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("cut at %d: %v", cut, err)
		}
	}
}

func TestReaderSurvivesATimeout(t *testing.T) {
	raw := rig.Hex("01210900 00000010 01020304 07000000 01030900 00000008")
	reader := NewReader(iotest.TimeoutReader(io.MultiReader(bytes.NewReader(raw[:10]), bytes.NewReader(raw[10:]))), testLimit)
	if _, err := reader.Next(); !errors.Is(err, iotest.ErrTimeout) {
		t.Fatalf("got %v", err)
	}
	frame, err := reader.Next()
	rig.Check(t, err)
	if frame.DataAck().DSN != 0x01020304 || !reader.Buffered() {
		t.Errorf("got %x, buffered %v", frame, reader.Buffered())
	}
}

func TestDataPathDoesNotAllocate(t *testing.T) {
	var stream bytes.Buffer
	reader := NewReader(&stream, testLimit)
	buffer, record := make([]byte, 0, 64), []byte{1, 2, 3, 4, 5}
	ack := RFC.Append(nil, 1, DataAck{DSN: 6})
	allocations := testing.AllocsPerRun(100, func() {
		b := Finish(RFC.BeginData(buffer, 1, &Data{DSN: 5, Record: record}), 0)
		stream.Write(append(b, ack...))
		frame, _ := reader.Next()
		data := frame.Data()
		value, _, _ := Encoding{BigEndian: true}.Cut(Uint32, data.Record)
		if frame, _ = reader.Next(); data.DSN != 5 || value.Uint != 0x01020304 || frame.DataAck().DSN != 6 {
			t.Fatal("wrong messages")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestDialectNames(t *testing.T) {
	var d Dialect
	if err := d.UnmarshalText([]byte("xacct")); err != nil || d != XACCT || d.Other() != RFC {
		t.Errorf("got %v, %v", d, err)
	}
	if err := d.UnmarshalText([]byte("amdocs")); err == nil {
		t.Error("an unknown name was accepted")
	}
}

func TestVersionDatagrams(t *testing.T) {
	request, raw := VersionRequest{loopback, 0x6b272127}, rig.Hex("7f000001 6b272127 4352414e")
	if got, err := ParseVersionRequest(raw); err != nil || got != request {
		t.Errorf("request: %+v, %v", got, err)
	}
	if _, err := ParseVersionRequest(raw[:11]); !errors.Is(err, ErrMalformed) {
		t.Errorf("short request: %v", err)
	}
	response := VersionResponse{Protocol{TCP, 1, 17000}, []Protocol{{SCTP, 1, 17001}}}
	raw = rig.Hex("00000001 00000001 42680000 00000001 00000002 00000001 42690000")
	if got := response.Append(nil); !bytes.Equal(got, raw) {
		t.Errorf("response: %x", got)
	}
}

func FuzzMessage(f *testing.F) {
	for _, c := range messages {
		f.Add(rig.Hex(c.bytes), uint8(c.dialect))
	}
	f.Fuzz(func(t *testing.T, raw []byte, dialect uint8) {
		d := Dialect(dialect % 2)
		first, err := decodeFirst(raw, d)
		if err != nil {
			return
		}
		encoded := d.Append(nil, 1, first)
		second, err := decodeFirst(encoded, d)
		rig.Check(t, err)
		if !bytes.Equal(d.Append(nil, 1, second), encoded) {
			t.Errorf("%+v came back as %+v", first, second)
		}
	})
}

func FuzzVersion(f *testing.F) {
	f.Add(rig.Hex("7f000001 6b272127 4352414e"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		request, err := ParseVersionRequest(raw)
		if err == nil && string(be.AppendUint32(request.Address.AsSlice(), request.BootTime))+"CRAN" != string(raw) {
			t.Errorf("%x came back as %+v", raw, request)
		}
	})
}

// FuzzStream wants the same frames, and the same end, however a stream is cut into reads.
func FuzzStream(f *testing.F) {
	var all []byte
	for _, c := range messages {
		all = append(all, rig.Hex(c.bytes)...)
	}
	f.Add(all, uint8(3))
	f.Add(all[:len(all)-1], uint8(200))
	f.Fuzz(func(t *testing.T, stream []byte, cut uint8) {
		var pieces []io.Reader
		for piece := range slices.Chunk(stream, 1+int(cut)) {
			pieces = append(pieces, bytes.NewReader(piece))
		}
		whole, pieced := NewReader(bytes.NewReader(stream), testLimit), NewReader(io.MultiReader(pieces...), testLimit)
		for rest := stream; ; {
			want, wantErr := whole.Next()
			got, err := pieced.Next()
			if !bytes.Equal(got, want) || !bytes.HasPrefix(rest, got) || fmt.Sprint(err) != fmt.Sprint(wantErr) || errors.Is(err, io.EOF) != (len(rest) == 0) {
				t.Fatalf("with %x left: %x, %v in pieces, and %x, %v whole", rest, got, err, want, wantErr)
			}
			if rest = rest[len(got):]; err != nil {
				return
			}
		}
	})
}
