package server

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"tallygate/lab/rig"
)

var callStream = stream{"127.0.0.1", 1, 1000}

func callGroup(first, count uint32) *group {
	g := new(group)
	for i := range count {
		g.lines = append(g.lines, callLines(first+i)...)
		g.endLine(callStream, first+i, 7, traits{})
	}
	return g
}

func tryOpen(path string) (*output, error) {
	return openOutput(path, slog.New(slog.DiscardHandler), func(*os.File) error { return nil })
}

func mustOpen(t testing.TB, path string) *output {
	t.Helper()
	o, err := tryOpen(path)
	rig.Check(t, err)
	return o
}

func mustStore(t testing.TB, o *output, first, count uint32) {
	t.Helper()
	_, err := o.store(callGroup(first, count))
	rig.Check(t, err)
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	rig.Check(t, err)
	return content
}

// crashes plays an agent that resends what was not acknowledged, to a collector that is killed
// at any byte of its writes, while an operator rotates its file.
type crashes struct {
	t         *testing.T
	random    *rand.Rand
	path      string
	output    *output
	acked     uint32
	rotations int
}

func (c *crashes) store() error {
	first := c.acked - c.random.Uint32N(3) // the agent may have missed an acknowledgement
	count := 3 + c.random.Uint32N(5)
	_, err := c.output.store(callGroup(first, count))
	if err == nil {
		c.acked = first + count
	}
	return err
}

// kill ends the process in a store: within the write of the lines, or within that of the checkpoint.
func (c *crashes) kill() {
	rig.Check(c.t, c.output.follow())
	before := c.output.end.Offset
	acked, sequence := c.acked, c.output.sidecar.sequence
	slot, at := make([]byte, 1024), int64(sequence%2)*slotSize
	_, _ = c.output.sidecar.file.ReadAt(slot, at)
	rig.Check(c.t, c.store())
	c.acked = acked

	written := c.random.IntN(300)
	if c.random.IntN(3) > 0 {
		after, err := c.output.file.Stat()
		rig.Check(c.t, err)
		rig.Check(c.t, c.output.file.Truncate(before+c.random.Int64N(after.Size()-before+1)))
		written = 0
	}
	_, err := c.output.sidecar.file.WriteAt(slot[written:], at+int64(written))
	rig.Check(c.t, errors.Join(err, c.output.file.Close(), c.output.sidecar.file.Close()))
}

func (c *crashes) rename() {
	c.rotations++
	rig.Check(c.t, os.Rename(c.path, filepath.Join(filepath.Dir(c.path), fmt.Sprint("old", c.rotations))))
}

func (c *crashes) copyTruncate() {
	c.rotations++
	rig.Check(c.t, os.WriteFile(fmt.Sprint(c.path, ".", c.rotations), readFile(c.t, c.path), 0o600))
	rig.Check(c.t, os.Truncate(c.path, 0))
}

func (c *crashes) step() {
	restart := func(between func()) {
		c.kill()
		between()
		c.output = mustOpen(c.t, c.path)
	}
	switch c.random.IntN(9) {
	case 0:
		restart(func() {})
	case 1:
		restart(c.rename)
	case 2:
		restart(c.copyTruncate)
	case 3:
		c.rename()
		rig.Check(c.t, c.store())
		restart(func() {})
	case 4:
		c.rename()
		rig.Check(c.t, c.output.reopen())
	case 5:
		c.copyTruncate()
	default:
		rig.Check(c.t, c.store())
	}
}

func TestEveryRecordIsStoredOnceWhereverTheKillLands(t *testing.T) {
	t.Parallel()
	for seed := range uint64(60) {
		const first = math.MaxUint32 - 20
		path := filepath.Join(t.TempDir(), "out")
		c := &crashes{t: t, random: rand.New(rand.NewPCG(seed, 0)), path: path, output: mustOpen(t, path), acked: first + 2}
		mustStore(t, c.output, first, 2)
		for range 25 {
			c.step()
		}
		mustStore(t, c.output, c.acked, 10)
		rig.Check(t, c.output.close())

		files, err := filepath.Glob(filepath.Join(filepath.Dir(path), "o*"))
		rig.Check(t, err)
		var got []string
		for _, file := range files {
			got = slices.AppendSeq(got, strings.Lines(string(readFile(t, file))))
		}
		want := slices.Sorted(strings.Lines(string(callGroup(first, c.acked+10-first).lines)))
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Fatalf("seed %d: the files hold %d lines, want %d:\n%s", seed, len(got), len(want), strings.Join(got, ""))
		}
	}
}

func TestALostSidecarIsRebuiltFromTheFile(t *testing.T) {
	for name, damage := range map[string]func(string) error{
		"missing": os.Remove,
		"garbage": func(path string) error { return os.WriteFile(path, []byte("00000000 {}\n"), 0o600) },
		"altered": func(path string) error {
			return os.WriteFile(path, []byte(strings.ReplaceAll(string(readFile(t, path)), `"count":2`, `"count":9`)), 0o600)
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "out")
			o := mustOpen(t, path)
			mustStore(t, o, 1, 2)
			mustStore(t, o, 5, 1)
			rig.Check(t, errors.Join(o.close(), damage(sidecarPath(path))))
			o = mustOpen(t, path)
			defer o.file.Close()
			mustStore(t, o, 1, 6)
			wantFile(t, path, callLines(1, 2, 5, 3, 4, 6))
		})
	}
}

func TestAStartReadsOnlyTheTailAndSyncsIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	o := mustOpen(t, path)
	mustStore(t, o, 1, 9)
	rig.Check(t, o.close())
	// A start that read the first line would refuse the file.
	rig.Check(t, os.WriteFile(path, append([]byte("#"), callGroup(1, 10).lines[1:]...), 0o600))
	synced := false
	o, err := openOutput(path, o.log, func(file *os.File) error { synced = synced || file.Name() == path; return nil })
	rig.Check(t, err)
	if counts, err := o.store(callGroup(1, 10)); err != nil || counts.Stored != 0 || !synced {
		t.Errorf("%+v, %v; synced: %v", counts, err, synced)
	}
	rig.Check(t, o.close())
}

func TestWhatIsFoundInTheFile(t *testing.T) {
	one, two := callLines(1), callLines(2)
	holed := strings.Replace(two, "octets", "\x00\x00\x00\x00\x00\x00", 1)
	for name, c := range map[string]struct{ found, want string }{
		"torn first line":          {one[:5], one + two},
		"torn in the DSN":          {one + callLines(23)[:len(two)-2], one + two},
		"only the line end lost":   {one + strings.TrimSpace(two), one + two},
		"zeros from a power cut":   {one + "\x00\x00\x00", one + two},
		"a line with a hole in it": {one + holed, one + holed + two},
		"other JSON Lines":         {`{"a":1}` + "\n" + `{"template":"x"}`, `{"a":1}` + "\n" + `{"template":"x"}` + "\n" + one + two},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "out")
			rig.Check(t, os.WriteFile(path, []byte(c.found), 0o600))
			o := mustOpen(t, path)
			mustStore(t, o, 1, 2)
			rig.Check(t, o.close())
			wantFile(t, path, c.want)
		})
	}
}

func TestAFileOfAnotherKindIsRefusedUntouched(t *testing.T) {
	for _, content := range []string{"state_dir: /var\n", "notes", "\xd4\xc3\xb2\xa1\n\x00", "{\n  \"a\": 1\n}", "\x00\x00\x00\x18ftyp"} {
		path := filepath.Join(t.TempDir(), "out")
		rig.Check(t, os.WriteFile(path, []byte(content), 0o600))
		if _, err := tryOpen(path); !errors.Is(err, errNotOurs) {
			t.Errorf("%q gives %v", content, err)
		}
		wantFile(t, path, content)
		if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 {
			t.Errorf("left behind: %v", entries)
		}
	}
	if _, err := tryOpen(os.DevNull); err == nil || !strings.Contains(err.Error(), "not a regular file") {
		t.Errorf("a device gives %v", err)
	}
}

func TestAnotherFileWithALikeNameIsNotTakenForOurs(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	o := mustOpen(t, path)
	mustStore(t, o, 1, 1)
	other := callLines(7, 2) + "{"
	rig.Check(t, errors.Join(o.close(), os.WriteFile(path+".standby", []byte(other), 0o600), os.Remove(path)))
	o = mustOpen(t, path)
	mustStore(t, o, 1, 2)
	rig.Check(t, o.close())
	wantFile(t, path, callLines(2))
	wantFile(t, path+".standby", other)
}

func TestOneCollectorToAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	o := mustOpen(t, path)
	rig.Check(t, o.reopen())
	rig.Check(t, os.Rename(path, path+".1"))
	for _, name := range []string{path, path + ".1"} {
		if _, err := tryOpen(name); !errors.Is(err, errLocked) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	rig.Check(t, o.close())
}

func TestRecordsGoOnAfterAFailedReopenOrADeletion(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	o := mustOpen(t, path)
	rig.Check(t, errors.Join(os.Rename(path, path+".1"), os.Mkdir(path, 0o700)))
	if o.reopen() == nil {
		t.Fatal("reopened a folder")
	}
	mustStore(t, o, 1, 1)
	wantFile(t, path+".1", callLines(1))
	rig.Check(t, errors.Join(os.Remove(path), os.Remove(path+".1")))
	mustStore(t, o, 1, 2)
	wantFile(t, path, callLines(2))
	rig.Check(t, o.close())
}

// FuzzScan reads a file as a start does, on top of a checkpoint whose checksum is right.
func FuzzScan(f *testing.F) {
	const saved = `{"version":1,"seen":[{"agent":"127.0.0.1","session":1,"bootTime":1000,"spans":[{"first":4294967295,"count":3}]}]}`
	f.Add(callLines(1, 2, 9)+`{"templ`, []byte(saved))
	f.Add(`{"template":"x","agent":"\"","session":256,"bootTime":1,"dsn":01}`+"\n", []byte{})
	f.Fuzz(func(t *testing.T, content string, body []byte) {
		last, _ := decodeCheckpoint(append([]byte(checksum(body)+" "), body...))
		found, err := scanLines(strings.NewReader(content), 0, last.Seen)
		if err == nil && content[found.end:] != string(found.fragment) {
			t.Errorf("whole lines end at %d, but the fragment is %q", found.end, found.fragment)
		}
		once, _ := found.seen.with(callStream, span{1, 9})
		if _, fresh := once.with(callStream, span{1, 9}); len(fresh) > 0 {
			t.Errorf("%v would be stored twice", fresh)
		}
	})
}
