package server

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
)

func TestWhateverBecomesOfTheFileTheNextRecordIsInItOnce(t *testing.T) {
	t.Parallel()
	write := func(path, content string) error { return os.WriteFile(path, []byte(content), 0o600) }
	for name, c := range map[string]struct {
		change func(path string) error
		want   string
	}{
		"deleted":           {os.Remove, callLines(3, 4)},
		"renamed":           {func(path string) error { return os.Rename(path, path+".1") }, callLines(3, 4)},
		"emptied":           {func(path string) error { return os.Truncate(path, 0) }, callLines(3, 4)},
		"cut within a line": {func(path string) error { return os.Truncate(path, int64(len(callLines(1))+20)) }, callLines(1, 3, 4)},
		"rewritten":         {func(path string) error { return write(path, callLines(3)) }, callLines(3, 4)},
		"replaced, with a link kept": {func(path string) error {
			return errors.Join(os.Link(path, path+".1"), write(path+".new", callLines(1, 2)), os.Rename(path+".new", path))
		}, callLines(1, 2, 3, 4)},
		"its folder replaced": {func(path string) error {
			return errors.Join(os.Rename(filepath.Dir(path), filepath.Dir(path)+".old"), os.Mkdir(filepath.Dir(path), 0o700))
		}, callLines(3, 4)},
		"its sidecar deleted too": {func(path string) error { return errors.Join(os.Remove(path), os.Remove(sidecarPath(path))) }, callLines(3, 4)},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "out")
			o := mustOpen(t, path)
			mustStore(t, o, 1, 2)
			rig.Check(t, c.change(path))
			mustStore(t, o, 1, 3)
			rig.Check(t, o.close())
			o = mustOpen(t, path)
			mustStore(t, o, 1, 4)
			rig.Check(t, o.close())
			wantFile(t, path, c.want)
		})
	}
}

func TestFileThatWasOverwrittenWithSomethingElseIsLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	o := mustOpen(t, path)
	mustStore(t, o, 1, 1)
	rig.Check(t, os.WriteFile(path, []byte("notes"), 0o600))
	_, err := o.store(callGroup(2, 1))
	if !errors.Is(err, errNotOurs) || !errors.Is(o.probe(), errNotOurs) {
		t.Errorf("got %v", err)
	}
	wantFile(t, path, "notes")
	rig.Check(t, errors.Join(os.Remove(path), o.probe()))
	mustStore(t, o, 1, 2)
	rig.Check(t, o.close())
	wantFile(t, path, callLines(2))
}

// withDisk gives the test a mount namespace of its own, and returns a file on a small disk there.
// The thread stays locked, so it ends with the test.
func withDisk(t *testing.T) (path string) {
	rig.NeedRoot(t)
	runtime.LockOSThread()
	rig.Check(t, unix.Unshare(unix.CLONE_NEWNS))
	rig.Check(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	disk := t.TempDir()
	mountDisk(t, disk)
	return filepath.Join(disk, "out")
}

func mountDisk(t *testing.T, folder string) {
	rig.Check(t, unix.Mount("none", folder, "tmpfs", 0, "size=128k"))
	t.Cleanup(func() { _ = unix.Unmount(folder, unix.MNT_DETACH) }) // the test may have done it
}

// fillDisk stores records until the disk refuses some, and returns the first of those.
func fillDisk(t *testing.T, o *output) uint32 {
	for next := uint32(1); ; next += 100 {
		_, err := o.store(callGroup(next, 100))
		if errors.Is(err, syscall.ENOSPC) && errors.Is(o.probe(), syscall.ENOSPC) {
			return next
		}
		rig.Check(t, err)
	}
}

func TestFileIsMovedOffAFullDisk(t *testing.T) {
	for name, linked := range map[string]bool{"for good": false, "and linked": true} {
		t.Run(name, func(t *testing.T) {
			path, moved := withDisk(t), filepath.Join(t.TempDir(), "moved")
			o := mustOpen(t, path)
			next := fillDisk(t, o)
			rig.Check(t, errors.Join(os.WriteFile(moved, readFile(t, path), 0o600), os.Remove(path)))
			if linked {
				rig.Check(t, os.Symlink(moved, path))
				_ = os.WriteFile(path+".filler", make([]byte, 128<<10), 0o600) // the old disk is soon full again
			}
			rig.Check(t, o.probe())
			mustStore(t, o, next-50, 150)
			rig.Check(t, o.close())
			all := readFile(t, moved)
			if !linked {
				all = append(all, readFile(t, path)...)
			}
			if string(all) != string(callGroup(1, next+99).lines) {
				t.Errorf("the files hold %d bytes for %d records", len(all), next+99)
			}
		})
	}
}

func TestFullDiskCanBeUnmountedAndReplaced(t *testing.T) {
	path := withDisk(t)
	o := mustOpen(t, path)
	next := fillDisk(t, o)
	rig.Check(t, unix.Unmount(filepath.Dir(path), 0))
	err := o.probe()
	if !errors.Is(err, errUnmounted) {
		t.Fatalf("got %v", err)
	}
	mountDisk(t, filepath.Dir(path))
	rig.Check(t, o.probe())
	mustStore(t, o, next-1, 2)
	rig.Check(t, o.close())
	wantFile(t, path, callLines(next))
}

func TestNothingIsWrittenToADetachedDiskOrUnderItUntilTheOperatorSaysSo(t *testing.T) {
	path := withDisk(t)
	o := mustOpen(t, path)
	mustStore(t, o, 1, 1)
	rig.Check(t, unix.Unmount(filepath.Dir(path), unix.MNT_DETACH))
	_, err := o.store(callGroup(2, 1))
	if !errors.Is(err, errUnmounted) || !errors.Is(o.probe(), errUnmounted) || sizeOf(path) >= 0 {
		t.Fatalf("got %v", err)
	}
	rig.Check(t, errors.Join(o.reopen(), o.probe()))
	mustStore(t, o, 1, 2)
	rig.Check(t, o.close())
	wantFile(t, path, callLines(2))
}

func TestIdleServerLetsGoOfADeletedFile(t *testing.T) {
	a := newAgent(t)
	a.runServer()
	a.handshake()
	rig.Check(t, os.Remove(a.options.Out))
	a.awaitLog("the file was deleted")
	a.send(dataHex(bitS, 1))
	a.expect(ackHex(1))
	wantFile(t, a.options.Out, callLines(1))
}
