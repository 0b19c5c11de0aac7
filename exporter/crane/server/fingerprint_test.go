package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
)

// flow is a record as Tallygate's agent sends it. A zero end or count of octets is a disabled key.
type flow struct {
	bootTime, dsn   uint32
	id, end, octets uint64
	resent          bool
	source          string
}

func (f flow) again() flow {
	f.resent = true
	return f
}

func flowGroup(flows ...flow) *group {
	g := new(group)
	for _, f := range flows {
		id, start := stream{"gw", 1, f.bootTime}, len(g.lines)
		g.lines = fmt.Appendf(g.lines, `{"template":"flow4","recordId":%d`, f.id)
		if f.octets > 0 {
			g.lines = fmt.Appendf(g.lines, `,"octetDeltaCount":%d`, f.octets)
		}
		if f.end > 0 {
			g.lines = fmt.Appendf(g.lines, `,"flowEndMilliseconds":%d`, f.end)
		}
		g.lines = fmt.Appendf(g.lines, `,"sourceIPv6Address":%q`, "::"+f.source)
		g.lines = appendIdentity(g.lines, id.identityPrefix(), f.dsn)
		g.endLine(id, f.dsn, 1, traits{digestOfKeys(g.lines[start:]), f.resent})
	}
	return g
}

// flowFile is an output that is restarted at will.
type flowFile struct {
	*output
	t      *testing.T
	logged rig.Buffer
}

func newFlowFile(t *testing.T) *flowFile {
	f := &flowFile{t: t}
	f.open(filepath.Join(t.TempDir(), "out"))
	t.Cleanup(func() { rig.Check(t, f.close()) })
	return f
}

func (f *flowFile) open(path string) {
	f.output = mustOpen(f.t, path)
	f.log = slog.New(slog.NewTextHandler(&f.logged, nil))
}

func (f *flowFile) restart(between func() error) {
	rig.Check(f.t, errors.Join(f.close(), between()))
	f.open(f.path)
}

func (f *flowFile) wantStored(want uint64, flows ...flow) {
	f.t.Helper()
	before := f.counts.Stored
	counts, err := f.store(flowGroup(flows...))
	rig.Check(f.t, err)
	if counts.Stored-before != want {
		f.t.Fatalf("%d were stored, want %d, of %+v", counts.Stored-before, want, flows)
	}
}

// asVersion1 rewrites the sidecar as the first release left it.
func (f *flowFile) asVersion1() error {
	var streams []string
	for _, entry := range f.seen {
		entry.LatestEnd = 0
		text, err := json.Marshal(entry)
		rig.Check(f.t, err)
		streams = append(streams, string(text))
	}
	body := fmt.Sprintf(`{"version":1,"sequence":1,"mark":{"inode":%d,"offset":%d,"crc":%d},"seen":[%s]}`,
		f.end.Inode, f.end.Offset, f.end.CRC, strings.Join(streams, ","))
	return os.WriteFile(sidecarPath(f.path), []byte(checksum([]byte(body))+" "+body+"\n"), 0o600)
}

func TestReusedDSNIsKeptOnceAndAResendNever(t *testing.T) {
	t.Parallel()
	stored := flow{dsn: 5, id: 70, end: 9000, octets: 100}
	for name, meanwhile := range map[string]func(*flowFile){
		"running":        func(*flowFile) {},
		"a restart":      func(f *flowFile) { f.restart(func() error { return nil }) },
		"a rotation":     func(f *flowFile) { f.restart(func() error { return os.Rename(f.path, f.path+".1") }) },
		"a lost sidecar": func(f *flowFile) { f.restart(func() error { return os.Remove(sidecarPath(f.path)) }) },
		"an upgrade":     func(f *flowFile) { f.restart(f.asVersion1) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFlowFile(t)
			f.wantStored(2, flow{dsn: 4, id: 3, end: 9900, octets: 1}, stored)
			meanwhile(f)
			f.wantStored(0, stored, stored.again(), flow{dsn: 5, id: 70}, flow{dsn: 5, id: 70, end: 9000, resent: true})
			if f.logged.String() != "" {
				t.Errorf("resends were logged: %s", f.logged.String())
			}
			others := []flow{
				{dsn: 5, id: 71, end: 9000, octets: 100, resent: true},
				{dsn: 5, id: 70 + 1<<32, end: 9000, octets: 100},
				{dsn: 5, id: 70, end: 8000, octets: 100, resent: true},
				{dsn: 5, id: 70, end: 9000, octets: 200},
				{dsn: 5, id: 70, end: 9000, octets: 100, source: "1"},
				{dsn: 5, id: 70, octets: 300},
			}
			for _, other := range others {
				f.wantStored(1, other, other.again())
			}
			if !strings.Contains(f.logged.String(), "level=WARN msg=\"keeping records") {
				t.Errorf("no warning in: %s", f.logged.String())
			}
			meanwhile(f)
			f.wantStored(0, append(others, stored)...)
		})
	}
}

func TestRestoredAgentResendsItsBacklogAndGoesOnWithNewRecords(t *testing.T) {
	f := newFlowFile(t)
	var before, after []flow
	for n := range uint64(8) {
		before = append(before, flow{dsn: uint32(n) - 4, id: n, end: 1000 + n, octets: 10})
		after = append(after, flow{dsn: uint32(n) - 2, id: n + 2, end: 5000 + n, octets: 10})
	}
	f.wantStored(8, before...)
	f.wantStored(8, append(before[:2:2], after...)...)
	wantFile(t, f.path, string(flowGroup(append(before, after...)...).lines))
}

func TestBeyondTheFingerprintsTheTimeDecides(t *testing.T) {
	f := newFlowFile(t)
	old := []flow{{dsn: 1, id: 1, end: 1000}, {dsn: 2, id: 2, end: 3000}, {dsn: 3, id: 3, end: 2000}}
	f.wantStored(3, old...)
	f.restart(func() error { return os.Truncate(sidecarPath(f.path), ringStart) })
	f.wantStored(0, old...)
	if !strings.Contains(f.logged.String(), "by their DSNs alone") {
		t.Errorf("no warning in: %s", f.logged.String())
	}
	f.wantStored(1, flow{dsn: 2, id: 2, end: 9000})
	f.wantStored(1, flow{dsn: 2, id: 2, end: 9000}, flow{dsn: 3, id: 3, end: 8000})
}

func TestFormatterKnowsTheDigestThatItsLinesGive(t *testing.T) {
	keys := []wire.Key{{Name: "octets", Type: wire.Uint32}, {Name: "off", Type: wire.Uint8, Disabled: true}, {Name: "user", Type: wire.String}}
	format := newFormatter(Template{wire.Template{Keys: keys}, "calls"}, wire.Encoding{})
	if format.keys != digestOfKeys([]byte(callLines(1))) {
		t.Error("a line that is read back seems to have other keys")
	}
}

func TestRingOfFingerprintsWraps(t *testing.T) {
	f := newFlowFile(t)
	f.sidecar.fingerprints = maxFingerprints - 1
	f.wantStored(2, flow{dsn: 1, id: 1}, flow{dsn: 2, id: 2})
	f.wantStored(2, flow{dsn: 1, id: 8}, flow{dsn: 2, id: 9})
	size := sizeOf(sidecarPath(f.path))
	if size != ringStart+maxFingerprints*fingerprintSize {
		t.Errorf("the sidecar has %d bytes", size)
	}
}

func TestManyBootTimesInAnyOrderWithJumpsOfRecordID(t *testing.T) {
	t.Parallel()
	f := newFlowFile(t)
	var flows []flow
	for n := range uint32(300) {
		flows = append(flows, flow{bootTime: n * 2654435761, dsn: 7, id: uint64(n) << 50, end: 1000})
	}
	f.wantStored(300, flows...)
	f.restart(func() error { return os.Remove(f.path) })
	f.wantStored(0, flows...)
}
