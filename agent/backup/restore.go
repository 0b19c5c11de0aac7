package backup

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"tallygate/agent/config"
	"tallygate/agent/identity"
	"tallygate/platform/alarm"
	"tallygate/platform/folder"
	"tallygate/spool"
)

// draftName is the folder in which a backup is unpacked and checked.
const draftName = "restore.new"

// Restored describes a state folder that has been put back.
type Restored struct {
	spool.Report
	// Replaced is the folder that now has the files which were there before, if there were any.
	Replaced string `json:"replaced,omitempty"`
}

// Restore puts a backup into a stopped agent's state folder. It changes nothing there unless the
// whole backup is sound, and keeps each file that it replaces.
func Restore(from io.Reader, dir string) (Restored, error) {
	err := os.MkdirAll(dir, 0o750)
	if err != nil {
		return Restored{}, fmt.Errorf("making the state folder: %w", err)
	}
	held, err := spool.Hold(dir)
	if err != nil {
		return Restored{}, err
	}
	defer held.Close()
	draft := filepath.Join(dir, draftName)
	err = errors.Join(os.RemoveAll(draft), os.Mkdir(draft, 0o700))
	if err != nil {
		return Restored{}, err
	}
	defer func() { _ = os.RemoveAll(draft) }() // the next restore tries again
	names, err := read(from, func(name string, mode fs.FileMode, content io.Reader) error {
		return unpack(dir, filepath.Join(draft, name), mode, content)
	})
	if err != nil {
		return Restored{}, err
	}
	report, err := prepareSpool(draft)
	if err != nil {
		return Restored{}, err
	}
	report.Path = spool.Path(dir)
	replaced, err := moveIn(draft, dir, names)
	return Restored{report, replaced}, err
}

func unpack(dir, path string, mode fs.FileMode, content io.Reader) error {
	err := os.MkdirAll(filepath.Dir(path), 0o700)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	giveToOwnerOf(dir, path)
	_, err = io.Copy(file, content)
	return errors.Join(err, file.Sync(), file.Close())
}

// giveToOwnerOf lets the agent's own user open what root has restored.
func giveToOwnerOf(dir, path string) {
	var stat syscall.Stat_t
	if syscall.Stat(dir, &stat) == nil {
		_ = os.Lchown(path, int(stat.Uid), int(stat.Gid)) // only root may, and only root needs to
	}
}

// prepareSpool checks the unpacked spool, and marks it as the old copy that it is.
func prepareSpool(draft string) (spool.Report, error) {
	report, err := spool.Inspect(draft, nil)
	if err != nil {
		return report, err
	}
	if len(report.Problems) > 0 {
		return report, fmt.Errorf("the spool was damaged before it was backed up: %s. "+
			"Unpack the backup with tar, and run 'tallygate spool repair' on its state folder", report.Problems[0])
	}
	log := slog.New(slog.DiscardHandler)
	opened, err := spool.Open(spool.Options{Dir: draft, MaxSize: math.MaxInt64, Alarms: alarm.NewSet(log), Log: log})
	if err != nil {
		return report, err
	}
	opened.StopWaiting()
	return report, errors.Join(identity.MarkRestored(opened), opened.Close())
}

// moveIn moves the spool last, so that a restore which is interrupted leaves a whole one, and can be repeated.
func moveIn(draft, dir string, names []string) (replaced string, err error) {
	keep := filepath.Join(dir, replacedPrefix+time.Now().UTC().Format("20060102T150405.000"))
	// A configuration from the API goes too if the backup has none.
	others := slices.DeleteFunc(slices.Concat(names, config.StateFiles()), func(name string) bool { return name == spoolName() })
	slices.Sort(others)
	for _, name := range append(slices.Compact(others), spoolName()) {
		kept, err := keepOld(dir, name, keep)
		if kept {
			replaced = keep
		}
		if err == nil {
			err = place(draft, dir, name)
		}
		if err != nil {
			return replaced, err
		}
	}
	return replaced, nil
}

// keepOld links, so that the old file does not leave its place before the new one takes it.
func keepOld(dir, name, keep string) (kept bool, err error) {
	old, link := filepath.Join(dir, name), filepath.Join(keep, name)
	_, err = os.Lstat(old)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	err = errors.Join(makeFolders(dir, filepath.Dir(link)), os.Link(old, link))
	if err != nil {
		return false, fmt.Errorf("keeping what the restore replaces: %w", err)
	}
	return true, folder.Sync(filepath.Dir(link))
}

// place moves a file in, or removes the one that is there if the draft has none.
func place(draft, dir, name string) error {
	from, to := filepath.Join(draft, name), filepath.Join(dir, name)
	_, err := os.Lstat(from)
	if errors.Is(err, fs.ErrNotExist) {
		return config.RemoveState(to)
	}
	err = errors.Join(makeFolders(dir, filepath.Dir(to)), os.Rename(from, to))
	if err != nil {
		return err
	}
	return folder.Sync(filepath.Dir(to))
}

// makeFolders makes a folder within the state folder, and those above it.
func makeFolders(dir, path string) error {
	_, err := os.Stat(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	err = errors.Join(makeFolders(dir, filepath.Dir(path)), os.Mkdir(path, 0o750))
	giveToOwnerOf(dir, path)
	return err
}
