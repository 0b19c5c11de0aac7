package identity

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"tallygate/platform/datapath"
)

// Suffix follows the control socket's path in that of the runtime folder's witness.
const Suffix = ".witness"

// runtimeFile is the witness in the runtime folder. It is locked, so that of two agents with the
// same socket only one has it.
type runtimeFile struct {
	file *os.File
	// inode is in each testimony, which thus says nothing in a copy of the file.
	inode uint64
}

// takeRuntimeFile returns what the last process noted, and puts a new file with the same note in
// its place. So a copy from an earlier run is void even if it is written over the file.
func takeRuntimeFile(path string) (*runtimeFile, testimony, error) {
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	if err != nil {
		return nil, testimony{}, err
	}
	var said testimony
	old, err := openLocked(path, os.O_RDONLY)
	if err == nil {
		defer old.file.Close()
		said = old.read()
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, testimony{}, err
	}
	draft := path + ".new"
	_ = os.Remove(draft) // only a kill leaves one
	next, err := openLocked(draft, os.O_RDWR|os.O_CREATE|os.O_EXCL)
	if err != nil {
		return nil, said, err
	}
	err = errors.Join(next.file.Chmod(0o644), next.write(said)) // root and the service's user may take turns
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		return nil, said, errors.Join(err, next.file.Close(), os.Remove(draft))
	}
	return next, said, nil
}

func openLocked(path string, flags int) (*runtimeFile, error) {
	file, err := os.OpenFile(path, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o644)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("another agent is using %s: %w", path, err), file.Close())
	}
	var stat unix.Statx_t
	err = unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH, unix.STATX_INO|unix.STATX_BTIME, &stat)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("look at %s: %w", path, err), file.Close())
	}
	return &runtimeFile{file, hash(fmt.Sprint(stat.Ino, stat.Btime.Sec, stat.Btime.Nsec))}, nil
}

func (r *runtimeFile) read() testimony {
	note := make([]byte, datapath.WitnessSize)
	_, err := io.ReadFull(r.file, note)
	said := decodeTestimony(note)
	if err != nil || said.File != r.inode {
		return testimony{}
	}
	said.File = 0
	return said
}

// write empties the file if it fails, since a witness that lags would vouch for an old copy.
func (r *runtimeFile) write(t testimony) error {
	t.File = r.inode
	_, err := r.file.WriteAt(t.encode(), 0)
	if err != nil {
		return errors.Join(err, r.file.Truncate(0))
	}
	return nil
}
