package spool

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"

	"tallygate/platform/folder"
	"tallygate/spool/internal/boltfile"
)

// lockPatience covers a killed predecessor that the kernel has not finished tearing down.
const lockPatience = 2 * time.Second

// errInUse is wrapped by the error for a state folder that another process holds.
var errInUse = errors.New("in use by another process")

// lockFolder locks the folder rather than the file, so that creating and replacing the file are covered.
func lockFolder(dir string) (*os.File, error) {
	lock, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("opening the state folder: %w", err)
	}
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(10 * time.Millisecond) {
		err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return lock, nil
		}
		if errors.Is(err, syscall.EWOULDBLOCK) {
			if time.Now().Before(deadline) {
				continue
			}
			err = fmt.Errorf("%w: stop the running agent first", errInUse)
		}
		return nil, errors.Join(fmt.Errorf("state folder %s: %w", dir, err), lock.Close())
	}
}

func openFile(path string, log *slog.Logger) (*bolt.DB, error) {
	_, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = create(path, func(db *bolt.DB) error {
			fresh := newTotals()
			return db.Update(fresh.store)
		})
	}
	if err == nil {
		err = verify(path, log)
	}
	if err != nil {
		return nil, err
	}
	return openBolt(path)
}

func openBolt(path string) (db *bolt.DB, err error) {
	err = guard(func() error {
		db, err = bolt.Open(path, 0o600, &bolt.Options{
			Timeout:      lockPatience,
			FreelistType: bolt.FreelistMapType,
			PageSize:     boltfile.PageSize,
		})
		return err
	})
	return db, err
}

// create puts a new spool at path.
func create(path string, fill func(*bolt.DB) error) error {
	db, err := replace(path, func(db *bolt.DB) error {
		if err := db.Update(initialise); err != nil {
			return err
		}
		return fill(db)
	})
	if err != nil {
		return err
	}
	// The state folder may be as new as the file.
	return errors.Join(db.Close(), folder.Sync(filepath.Dir(path)), syncParent(filepath.Dir(path)))
}

func initialise(tx *bolt.Tx) error {
	if _, err := tx.CreateBucket([]byte(blocksBucket)); err != nil {
		return err
	}
	return put(tx, metaBucket, []byte(formatKey), be.AppendUint32(nil, formatVersion))
}

// replace builds a file under another name and then moves it to path, so that a crash never
// leaves half a spool there: an existing file that does not open is always damage.
func replace(path string, fill func(*bolt.DB) error) (*bolt.DB, error) {
	draft := path + ".new"
	if err := os.Remove(draft); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	defer func() { _ = os.Remove(draft) }() // it is still there only after a failure
	db, err := openBolt(draft)
	if err != nil {
		return nil, err
	}
	if err = fill(db); err == nil {
		keepOwner(path, draft)
		err = os.Rename(draft, path)
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

// keepOwner lets the agent's own user open a spool that root has repaired.
func keepOwner(path, draft string) {
	var stat syscall.Stat_t
	if syscall.Stat(path, &stat) == nil {
		_ = os.Lchown(draft, int(stat.Uid), int(stat.Gid)) // only root may, and only root needs to
	}
}

// openRegular looks first, since opening a pipe would wait for its writer.
func openRegular(path string) (*os.File, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("not a regular file: move it out of the way")
	}
	return os.Open(path)
}

func syncParent(dir string) error {
	if err := folder.Sync(filepath.Join(dir, "..")); errors.Is(err, syscall.EIO) {
		return err
	}
	return nil // a parent that we may not read is one in which we did not make the folder
}
