package spool

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const (
	maxBallast = 8 << 20
	// recoveryMargin is how much space must appear, beyond the ballast, to end a full disk.
	recoveryMargin = 1 << 20
	// minDiskLimit leaves room for the overflow record even if the disk filled under an empty queue.
	minDiskLimit = 32 << 10
)

// disk keeps the spool working on a full disk. bbolt copies on write, so even deleting needs
// free pages; a ballast file holds some back, and is given up when a write finds no space.
type disk struct {
	ballast  string
	reserved uint64

	full  bool
	limit uint64 // while full: the size of the records that are known to fit
}

// isNoSpace also reads the error's text, which is all that bbolt keeps of a failure to grow the file.
func isNoSpace(err error) bool {
	if err == nil {
		return false
	}
	return slices.ContainsFunc([]error{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}, func(cause error) bool {
		return errors.Is(err, cause) || strings.HasSuffix(err.Error(), cause.Error())
	})
}

// reserve makes the ballast file. Without one the spool still works, only with less room
// on a full disk, so failure is no error.
func (d *disk) reserve() {
	file, err := os.OpenFile(d.ballast, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil {
		d.reserved = uint64(info.Size())
	}
	size := min(maxBallast, (d.available()+d.reserved)/4)
	if size > d.reserved && syscall.Fallocate(int(file.Fd()), 0, 0, int64(size)) == nil {
		d.reserved = size
	}
}

// release gives up the ballast after a write found no space with stored bytes of records in the file.
func (d *disk) release(stored uint64) {
	_ = os.Truncate(d.ballast, 0) // if this fails, so does the next write, and that is reported
	d.full, d.limit = true, max(stored, minDiskLimit)
}

// probe ends the full state if someone has freed space.
func (d *disk) probe() {
	if d.wouldRecover(0) {
		d.full = false
		d.reserve()
	}
}

// wouldRecover reports whether freeing this many bytes would end the full state.
func (d *disk) wouldRecover(freed uint64) bool {
	return d.available()+freed >= d.reserved+recoveryMargin
}

func (d *disk) available() uint64 {
	var stat syscall.Statfs_t
	if syscall.Statfs(filepath.Dir(d.ballast), &stat) != nil {
		return 0
	}
	return stat.Bavail * uint64(stat.Bsize)
}
