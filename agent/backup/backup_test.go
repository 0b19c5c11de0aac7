package backup

import (
	"archive/tar"
	"bytes"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"tallygate/lab/rig"
	"tallygate/platform/alarm"
	"tallygate/spool"
	"tallygate/spool/record"
)

func openSpool(t *testing.T, dir string, flows int) *spool.Spool {
	t.Helper()
	log := slog.New(slog.DiscardHandler)
	s, err := spool.Open(spool.Options{Dir: dir, MaxSize: 1 << 30, Consumers: []spool.Consumer{{Name: "billing"}}, Alarms: alarm.NewSet(log), Log: log})
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, s.Close()) })
	rig.Check(t, s.Commit(flowUpdate(flows)))
	return s
}

func flowUpdate(flows int) *spool.Update {
	var update spool.Update
	for range flows {
		update.Records.AddFlow(&record.Flow{Octets: 100, Packets: 1, Source: netip.MustParseAddr("198.18.0.1"), Destination: netip.MustParseAddr("198.18.0.2")})
	}
	return &update
}

func put(t *testing.T, dir, name, content string) {
	t.Helper()
	path := filepath.Join(dir, name)
	rig.Check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	rig.Check(t, os.WriteFile(path, []byte(content), 0o640))
}

func recordsIn(t *testing.T, dir string) uint64 {
	t.Helper()
	report, err := spool.Inspect(dir, nil)
	rig.Check(t, err)
	if len(report.Problems) > 0 {
		t.Fatalf("the spool in %s has %q", dir, report.Problems)
	}
	return report.Records
}

func TestARestoreBringsEveryFileAndKeepsWhatItReplaces(t *testing.T) {
	from, to := t.TempDir(), t.TempDir()
	open := openSpool(t, from, 3)
	put(t, from, "notes/today", "ours")
	put(t, from, "control.sock.witness", "never restored")
	var earlier, archive bytes.Buffer
	rig.Check(t, Write(&earlier, from, open))
	put(t, from, "earlier.tar", earlier.String())
	rig.Check(t, Write(&archive, from, open))
	names, err := Verify(bytes.NewReader(archive.Bytes()))
	if err != nil || !slices.Equal(names, []string{"spool.db", "notes/today"}) {
		t.Fatalf("the backup has %q, %v", names, err)
	}

	running := openSpool(t, to, 7)
	put(t, to, "config.json", "newer than the backup")
	rig.Check(t, running.Close())
	restored, err := Restore(&archive, to)
	rig.Check(t, err)
	if restored.Records != 3 || recordsIn(t, to) != 3 || recordsIn(t, restored.Replaced) != 7 {
		t.Errorf("restored %+v", restored)
	}
	for path, want := range map[string]string{
		filepath.Join(to, "notes/today"): "ours", filepath.Join(to, "config.json"): "", filepath.Join(restored.Replaced, "config.json"): "newer than the backup",
	} {
		got, _ := os.ReadFile(path)
		if string(got) != want {
			t.Errorf("%s has %q, want %q", path, got, want)
		}
	}
}

// busyWriter has the spool commit whenever a part of its copy is written.
type busyWriter struct {
	bytes.Buffer
	commit func()
}

func (w *busyWriter) Write(part []byte) (int, error) {
	w.commit()
	return w.Buffer.Write(part)
}

func TestABackupIsOfOneCommit(t *testing.T) {
	from, to := t.TempDir(), t.TempDir()
	open := openSpool(t, from, 20_000)
	commits := 0
	archive := &busyWriter{commit: func() {
		commits++
		rig.Check(t, open.Commit(flowUpdate(1)))
	}}
	rig.Check(t, Write(archive, from, open))
	restored, err := Restore(archive, to)
	rig.Check(t, err)
	later := 20_000 + uint64(commits) - restored.Records
	if restored.Records < 20_000 || later < 10 || recordsIn(t, to) != restored.Records {
		t.Errorf("%d records are restored, after %d commits during the backup", restored.Records, commits)
	}
}

func archiveWith(t *testing.T, format string, header tar.Header) []byte {
	var archive bytes.Buffer
	w := &writer{archive: tar.NewWriter(&archive)}
	rig.Check(t, w.addText(versionEntry, format))
	rig.Check(t, w.archive.WriteHeader(&header))
	return archive.Bytes()
}

func TestABadBackupChangesNothing(t *testing.T) {
	from, to := t.TempDir(), t.TempDir()
	rig.Check(t, openSpool(t, from, 3).Close())
	rig.Check(t, openSpool(t, to, 7).Close())
	var archive bytes.Buffer
	rig.Check(t, WriteStopped(&archive, from))
	sound := archive.Bytes()
	flipped := bytes.Clone(sound)
	flipped[len(flipped)/2] ^= 1
	for _, c := range []struct {
		content []byte
		want    string
	}{
		{nil, "not a file that"},
		{[]byte(strings.Repeat("state_dir: here\n", 100)), "not a file that"},
		{sound[:len(sound)/2], "cut short"},
		{sound[:len(sound)-2048], "cut short"},
		{sound[:len(sound)-1], "cut short"},
		{flipped, "checksum"},
		{archiveWith(t, "2\n", tar.Header{Name: "state/spool.db"}), `the format "2"`},
		{archiveWith(t, version, tar.Header{Name: "state/../beside"}), "no file of a state folder"},
		{archiveWith(t, version, tar.Header{Name: "state/link", Typeflag: tar.TypeSymlink, Linkname: "spool.db"}), "no file of a state folder"},
	} {
		_, err := Restore(bytes.NewReader(c.content), to)
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
	left, err := filepath.Glob(filepath.Join(to, "re*"))
	if err != nil || len(left) > 0 || recordsIn(t, to) != 7 {
		t.Errorf("the folder has changed: %q, %v", left, err)
	}
}

func TestAStoppedBackupRefusesARunningAgent(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	openSpool(t, dir, 1)
	err := WriteStopped(io.Discard, dir)
	if err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("got %v", err)
	}
}
