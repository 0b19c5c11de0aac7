package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
	"tallygate/spool/record"
)

func TestEveryKeyTypeInBothByteOrders(t *testing.T) {
	for _, c := range []struct {
		keyType           wire.KeyType
		big, little, want string
	}{
		{0x0001, "01", "01", "true"},
		{0x0002, "fe", "fe", "254"},
		{0x0003, "fe", "fe", "-2"},
		{0x0004, "0102", "0201", "258"},
		{0x0005, "fffe", "feff", "-2"},
		{0x0006, "80000001", "01000080", "2147483649"},
		{0x0007, "fffffffe", "feffffff", "-2"},
		{0x0008, "fffffffffffffffe", "feffffffffffffff", "18446744073709551614"},
		{0x0009, "fffffffffffffffe", "feffffffffffffff", "-2"},
		{0x000a, "3dcccccd", "cdcccc3d", "0.1"},
		{0x000b, "3ff8000000000000", "000000000000f83f", "1.5"},
		{0x000b, "7ff0000000000000", "000000000000f07f", "null"},
		{0x0010, "c0000201", "c0000201", `"192.0.2.1"`},
		{0x0011, "20010db8000000000000000000000001", "20010db8000000000000000000000001", `"2001:db8::1"`},
		{0x0012, "6553f100", "6553f100", "1700000000000"},
		{0x0013, "0000018bcfe5687b", "0000018bcfe5687b", "1700000000123"},
		{0x0014, "00060a2418202240", "00060a2418202240", "1700000000123"},
		{0x0015, "000005dc", "000005dc", "1500"},
		{0x0016, "000005dc", "000005dc", "1"},
		{0x400c, "00000003 61220a", "03000000 61220a", `"a\"\u000a"`},
		{0x400d, "616200", "616200", `"ab"`},
		{0x400e, "00000002 c3a9", "02000000 c3a9", `"é"`},
		{0x400f, "00000002 00e9", "02000000 e900", `"é"`},
		{0x4015, "00000002 00ff", "02000000 00ff", `"AP8="`},
	} {
		keys := []wire.Key{{Name: "v", Type: c.keyType}, {Name: "off", Type: wire.Uint64, Disabled: true}, {Name: "end", Type: wire.Uint8}}
		for bigEndian, value := range map[bool]string{true: c.big, false: c.little} {
			format := newFormatter(Template{wire.Template{Keys: keys}, "t"}, wire.Encoding{BigEndian: bigEndian})
			got, err := format.appendRecord(nil, rig.Hex(value, "07"))
			if want := `{"template":"t","v":` + c.want + `,"end":7`; err != nil || string(got) != want {
				t.Errorf("%v %s gives %s, %v; want %s", c.keyType, value, got, err, want)
			}
		}
	}
}

func TestNamesNeverCollide(t *testing.T) {
	templates := []wire.Template{{ID: 256, Description: "Aggregated by port", Keys: []wire.Key{
		{ID: 1, Name: "dsn"}, {ID: 2, Name: "a"}, {ID: 3, Name: "a"}, {ID: 4, Name: "key5"}, {ID: 5}, {ID: 6, Name: strings.Repeat("x", maxName+1)},
	}}}
	for vendor, want := range map[string]string{"Acme": "256", "Tallygate 1.0": "flow4"} {
		known := names{vendor: vendor}
		known.learn(templates)
		named := known.apply(templates)[0]
		if got := keyNames(named.Keys); named.Name != want || !slices.Equal(got, []string{"key1", "a", "key3", "key5", "key5_4", "key6"}) {
			t.Errorf("%s: %s with %v", vendor, named.Name, got)
		}
	}
}

func TestWishes(t *testing.T) {
	keys := []wire.Key{{Name: "a", Type: wire.Uint8}, {Name: "b", Type: wire.Uint8}, {Name: "c", Type: wire.Uint8, Disabled: true}}
	templates := []Template{{wire.Template{ID: 1, Keys: keys}, "x"}, {wire.Template{ID: 2, Keys: keys}, "y"}}
	for want, w := range map[string]wishes{
		"":                    {disable: []string{"c"}, enable: []string{"a"}},
		"1 a off, 2 a off, ":  {disable: []string{"a"}},
		"2 b off, ":           {disable: []string{"y.b"}},
		"1 a off, 1 b off, ":  {disable: []string{"x"}},
		"1 b off, 1 c back, ": {disable: []string{"x"}, enable: []string{"x.a", "x.c"}},
	} {
		rig.Check(t, w.check(templates))
		var got strings.Builder
		for _, change := range w.changes(templates) {
			for _, key := range change.Keys {
				fmt.Fprintf(&got, "%d %s %s, ", change.ID, key.Name, map[bool]string{true: "off", false: "back"}[key.Disabled])
			}
		}
		if got.String() != want {
			t.Errorf("%+v gives %q, want %q", w, got.String(), want)
		}
	}
	unreadable := []Template{{Template: wire.Template{Keys: []wire.Key{{Type: 0x99}}}}}
	if changes := (wishes{}).changes(unreadable); len(changes) != 1 || !changes[0].Keys[0].Disabled {
		t.Errorf("a key of unknown type gives %v", changes)
	}
}

func newTestSession() *session {
	options := &Options{Peer: Peer{Session: 1}}
	return newSession(options, wire.Connect{}, slog.New(slog.DiscardHandler))
}

// feed stops at the first error, as a connection does.
func feed(s *session, input []byte, into *group) error {
	reader := wire.NewReader(bytes.NewReader(input), maxMessage)
	for {
		frame, err := reader.Next()
		if err == nil {
			err = s.receive(frame, into)
		}
		if err != nil {
			return err
		}
	}
}

func TestANewBootTimeStartsANewSequence(t *testing.T) {
	const rebootedHex = "01020100 0000000c 000003e9"
	input := rig.Hex(tmplRspHex, startAckHex, tmplDataHex, dataHex(bitS, 1), rebootedHex, dataHex(bitS, 2), startAckHex, dataHex(0, 3))
	var g group
	if err := feed(newTestSession(), input, &g); !errors.Is(err, errProtocol) {
		t.Errorf("DATA without S after START ACK gives %v", err)
	}
	if len(g.runs) != 2 || g.runs[1].stream.BootTime != 1001 {
		t.Errorf("runs: %v", g.runs)
	}
}

// likelyValue is a short text, or a number with at most one bit set.
func likelyValue(random *rand.Rand, keyType wire.KeyType, bigEndian bool) []byte {
	text := []byte("aaaaaaaaa")[:random.IntN(10)]
	switch {
	case keyType == wire.NullTerminatedString:
		return append(text, 0)
	case keyType == wire.UTF8String && bigEndian:
		return append([]byte{0, 0, 0, byte(len(text))}, text...)
	case keyType == wire.UTF8String:
		return append([]byte{byte(len(text)), 0, 0, 0}, text...)
	}
	value := make([]byte, map[wire.KeyType]int{wire.Boolean: 1, wire.Uint8: 1, wire.Int16: 2, wire.Uint32: 4, wire.IPv4: 4, wire.Uint64: 8, wire.IPv6: 16}[keyType])
	value[random.IntN(len(value))] = byte(random.IntN(2))
	return value
}

// Few values, many of them alike in their first bytes, make the remembered one often right and often nearly so.
func TestARememberedValueChangesNoLine(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	types := []wire.KeyType{wire.Boolean, wire.Uint8, wire.Int16, wire.Uint32, wire.Uint64, wire.IPv4, wire.IPv6, wire.UTF8String, wire.NullTerminatedString}
	for range 200 {
		var template Template
		for range 1 + random.IntN(4) {
			template.Keys = append(template.Keys, wire.Key{Name: "k", Type: types[random.IntN(len(types))]})
		}
		encoding := wire.Encoding{BigEndian: random.IntN(2) == 0}
		seasoned := newFormatter(template, encoding)
		for range 50 {
			var data []byte
			for _, key := range template.Keys {
				data = append(data, likelyValue(random, key.Type, encoding.BigEndian)...)
			}
			data = data[:len(data)-random.IntN(5)/4] // now and then cut short
			got, gotErr := seasoned.appendRecord(nil, data)
			want, wantErr := newFormatter(template, encoding).appendRecord(nil, data)
			if !bytes.Equal(got, want) || (gotErr == nil) != (wantErr == nil) {
				t.Fatalf("%x gave %s (%v), want %s (%v)", data, got, gotErr, want, wantErr)
			}
		}
	}
}

// flowSession has been offered our own flow4, and returns a typical DATA for it.
func flowSession(t testing.TB) (*session, wire.Frame) {
	types := map[record.Kind]wire.KeyType{
		record.Uint8: wire.Uint8, record.Uint16: wire.Uint16, record.Uint32: wire.Uint32, record.Uint64: wire.Uint64,
		record.IPv4: wire.IPv4, record.Milliseconds: wire.TimeMsec64, record.Text: wire.UTF8String,
	}
	typical := map[record.Kind]string{
		record.Uint8: "06", record.Uint16: "01bb", record.Uint32: "00000000", record.Uint64: "00000000000122ab",
		record.IPv4: "c6120a07", record.Milliseconds: "0000018bcfe5687b", record.Text: "00000000",
	}
	templates := []wire.Template{{ID: 256}}
	data := wire.Data{TemplateID: 256, Synchronize: true}
	for _, key := range record.Flow4ID.Template().Keys {
		templates[0].Keys = append(templates[0].Keys, wire.Key{ID: key.ID, Name: key.Name, Type: types[key.Kind]})
		data.Record = append(data.Record, rig.Hex(typical[key.Kind])...)
	}
	s := newTestSession()
	for _, message := range []wire.Message{
		wire.GetTemplatesResponse{Templates: templates}, wire.StartAck{}, wire.TemplateData{BigEndian: true, Templates: templates},
	} {
		rig.Check(t, s.receive(wire.RFC.Append(nil, 1, message), nil))
	}
	return s, wire.RFC.Append(nil, 1, data)
}

func TestARecordAllocatesNothing(t *testing.T) {
	s, frame := flowSession(t)
	var g group
	if n := testing.AllocsPerRun(100, func() { g.reset(); rig.Check(t, s.receive(frame, &g)) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// Whatever an agent sends, each line is JSON from which a restart reads the right identity.
func FuzzSession(f *testing.F) {
	f.Add(rig.Hex(sessRspHex, tmplRspHex, startAckHex, tmplDataHex, dataHex(bitS, 1), dataHex(0, 2), dataHex(0, 9), finalTmplDataHex))
	f.Add(rig.Hex(startAckHex, tmplDataHex, dataHex(bitS, 1), tmplRspHex, tmplDataHex, dataHex(0, 2)))
	f.Fuzz(func(t *testing.T, input []byte) {
		var g group
		_ = feed(newTestSession(), input, &g)
		var parser lineParser
		index := 0
		for _, r := range g.runs {
			for i := range r.dsns.Count {
				line := bytes.TrimSuffix(g.text(index, index+1), []byte("\n"))
				id, dsn, ok := parser.parse(line)
				if index++; !json.Valid(line) || bytes.Contains(line, []byte("\n")) || !ok || id != r.stream || dsn != r.dsns.First+i {
					t.Fatalf("line %q is read as %v %d", line, id, dsn)
				}
			}
		}
	})
}
