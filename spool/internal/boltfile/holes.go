package boltfile

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// PunchFreePages gives the room of the last commit's free pages back to the file system, which takes no
// room to do. The commit must be durable, and no transaction may be open. It first checks the tree,
// without reading the entries of the bucket skip, since a wrong list would destroy pages that are in use.
func PunchFreePages(file *os.File, skip string) error {
	var flaw error
	w := walker{file: file}
	w.Visitor = Visitor{Skip: skip, Entry: func(Entry) {}, Problem: func(text string) { flaw = errors.New(text) }}
	commits := w.commits()
	if flaw != nil {
		return flaw
	}
	last := commits[0]
	w.used = make([]bool, last.pages)
	w.claim(0, 2)
	w.subtree(last.root, scope{})
	free := w.checkFreelist(last.freelist)
	if flaw != nil {
		return flaw
	}
	for len(free) > 0 {
		run := 1
		for run < len(free) && free[run] == free[0]+uint64(run) {
			run++
		}
		err := unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(free[0])*PageSize, int64(run)*PageSize)
		if err != nil {
			return err
		}
		free = free[run:]
	}
	return nil
}
