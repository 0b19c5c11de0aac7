package server

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"tallygate/platform/folder"
)

// stillness is how long a name that someone else has changed must stay as it is, before it is written to.
// That lets logrotate create the next file, and shows whether a copy is still being made.
const stillness = 100 * time.Millisecond

var (
	errLocked    = errors.New("another collector is writing to it")
	errChanging  = errors.New("another program is writing to it")
	errUnmounted = errors.New("its disk is no longer mounted; mount it again, or send SIGHUP to write to the folder as it is")
)

func openLocked(path string, flags int) (*os.File, error) {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file, so records could not be synced to it", path)
	}
	file, err := os.OpenFile(path, os.O_RDWR|flags, 0o640)
	if err != nil {
		return nil, err
	}
	err = syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = errLocked
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("lock %s: %w", path, err), file.Close())
	}
	return file, nil
}

// hasItsName reports whether a file is open, and is what its name now leads to.
func hasItsName(file *os.File) bool {
	held, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(file.Name())
	return err == nil && os.SameFile(held, named)
}

// hasAName reports whether a file is open, and has not been deleted.
func hasAName(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Sys().(*syscall.Stat_t).Nlink > 0
}

// sizeOf returns -1 if there is no such file.
func sizeOf(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return -1
	}
	return info.Size()
}

// home is the folder that the file is really in, wherever a symbolic link puts it.
type home struct {
	folder string
	// beneath is the devices of the other file systems above it. One of them shows when its own is unmounted.
	beneath []uint64
}

func homeOf(path string) (home, error) {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return home{}, err
	}
	path, err = filepath.Abs(path)
	if err != nil {
		return home{}, err
	}
	h := home{folder: filepath.Dir(path)}
	own := deviceOf(h.folder)
	for above := h.folder; above != "/"; {
		above = filepath.Dir(above)
		device := deviceOf(above)
		if device != own {
			h.beneath = append(h.beneath, device)
		}
	}
	return h, nil
}

func (h home) unmounted() bool { return slices.Contains(h.beneath, deviceOf(h.folder)) }

// deviceOf returns 0 if there is no such folder.
func deviceOf(folder string) uint64 {
	info, err := os.Stat(folder)
	if err != nil {
		return 0
	}
	return uint64(info.Sys().(*syscall.Stat_t).Dev) //nolint:unconvert // it is narrower on some processors
}

// follow makes sure that the next line goes to the end of the file that has the name. If that one
// cannot be used, a file that was only renamed stays in use.
func (o *output) follow() error {
	before := sizeOf(o.path)
	if hasItsName(o.file) && before == o.end.Offset && hasItsName(o.sidecar.file) {
		return nil
	}
	time.Sleep(o.stillness)
	err := o.checkMounted()
	if err != nil {
		return err
	}
	if before >= 0 && sizeOf(o.path) != before {
		err = fmt.Errorf("%s: %w", o.path, errChanging)
	} else {
		err = o.attach()
	}
	if err != nil && hasAName(o.file) && !hasItsName(o.file) && o.sidecar.file != nil {
		o.log.Warn("cannot use the file's name; still writing to the renamed file", "error", err)
		return nil
	}
	return err
}

// checkMounted keeps records out of a bare mount point, where the disk's return would hide them.
func (o *output) checkMounted() error {
	_, err := os.Stat(o.path)
	if errors.Is(err, fs.ErrNotExist) && o.home.unmounted() {
		return fmt.Errorf("%s: %w", o.path, errUnmounted)
	}
	return nil
}

// attach opens whatever now has the names of the file and the sidecar, and learns what is new in the file.
func (o *output) attach() error {
	if !hasItsName(o.sidecar.file) {
		err := o.sidecar.reopen(sidecarPath(o.path))
		if err != nil {
			return err
		}
	}
	if hasItsName(o.file) {
		return o.adopt(o.file)
	}
	old := o.file
	if old != nil && !hasAName(old) {
		o.closeDeleted() // a new file may need its room
		old = nil
	}
	if old != nil && o.rollBack(old) != nil {
		o.log.Warn("the renamed file ends in lines that were never acknowledged", "file", o.path)
	}
	file, err := openLocked(o.path, os.O_CREATE|os.O_APPEND)
	if err != nil {
		return err
	}
	err = o.adopt(file)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	if old != nil {
		o.log.Info("left the renamed file, which is complete", "file", o.path)
		_ = old.Close() // all of it is synced
	}
	return nil
}

// adopt makes a file the one that is written. If it has all that the last one had, only the rest is read.
func (o *output) adopt(file *os.File) error {
	err := o.rollBack(file)
	if err != nil {
		return err
	}
	from := int64(0)
	if o.end.isIn(file) {
		from = o.end.Offset
	} else if file == o.file {
		o.log.Warn("another program has cut or rewritten the file; records that it removed are not sent again", "file", o.path)
	}
	err = o.absorb(file, from)
	if err != nil {
		return err
	}
	place, err := homeOf(o.path)
	if err != nil {
		return err
	}
	err = folder.SyncWith(place.folder, o.sync) // so that the name of a new file lasts
	if err != nil {
		return err
	}
	o.file, o.home = file, place
	o.checkpoint()
	o.syncSidecar()
	return nil
}

// reopen moves on to whatever file now has the name, on whatever disk. On failure the old one stays in use.
func (o *output) reopen() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.home.beneath = nil
	if hasItsName(o.file) {
		return nil
	}
	return o.attach()
}

// freeDeleted gives back the room of a deleted file, without waiting for the next record.
func (o *output) freeDeleted() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.file != nil && !hasAName(o.file) {
		o.closeDeleted()
	}
}

func (o *output) closeDeleted() {
	o.log.Warn("the file was deleted, replaced or moved to another disk; going on under its name", "file", o.path)
	_ = o.file.Close()
	o.file = nil
}

// release closes both files, so that the operator can move them or unmount their disk.
func (o *output) release() (err error) {
	if o.file != nil {
		err = errors.Join(o.rollBack(o.file), o.file.Close())
	}
	if o.sidecar.file != nil {
		err = errors.Join(err, o.sidecar.file.Close())
	}
	o.file, o.sidecar.file = nil, nil
	return err
}

// probe reports whether records could be stored again, if that has failed. It spares the agent a
// return to a server that would only fail once more. Until they can, it holds no file open.
func (o *output) probe() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.refused == 0 {
		return nil
	}
	_ = o.release() // a write that cannot be taken back now is when the file is opened again
	err := o.checkMounted()
	if err == nil {
		err = o.tryWrite()
	}
	if err == nil {
		err = o.follow()
	}
	if err != nil {
		_ = o.release()
		return err
	}
	o.refused = 0
	return nil
}

// tryWrite writes as much as was refused, beside the file.
func (o *output) tryWrite() error {
	place, err := homeOf(o.path)
	if err != nil {
		place.folder = filepath.Dir(o.path)
		target, linkErr := os.Readlink(o.path)
		if linkErr == nil && filepath.IsAbs(target) { // to a file that is yet to be made
			place.folder = filepath.Dir(target)
		}
	}
	trial, err := os.CreateTemp(place.folder, ".tallygate-probe")
	if err == nil {
		defer trial.Close()
		err = os.Remove(trial.Name())
	}
	if err == nil {
		_, err = trial.Write(make([]byte, o.refused))
	}
	if err == nil {
		err = o.sync(trial)
	}
	failed, ok := errors.AsType[*os.PathError](err)
	if ok {
		return fmt.Errorf("the disk of %s still takes no records: %w", o.path, failed.Err)
	}
	return err
}
