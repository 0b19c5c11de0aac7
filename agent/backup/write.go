// Package backup copies a state folder into one file, and puts it back.
//
// The file is a tar archive. Its first entry has the format's version, the folder's files follow
// under state/, and the last entry has a checksum of their names and contents.
package backup

import (
	"archive/tar"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"tallygate/agent/identity"
	"tallygate/spool"
)

const (
	versionEntry  = "tallygate-backup.version"
	version       = "1\n"
	statePrefix   = "state/"
	checksumEntry = "tallygate-backup.crc32c"
	// replacedPrefix and a time name the folder for what a restore has replaced.
	replacedPrefix = "replaced-"
	maxFiles       = 100_000
)

func spoolName() string { return spool.Path("") }

func newChecksum() hash.Hash32 { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) }

func checksumText(sum hash.Hash32) string { return fmt.Sprintf("%08x\n", sum.Sum32()) }

// writer makes one archive.
type writer struct {
	archive *tar.Writer
	sum     hash.Hash32
	dir     string
	files   int
}

// Write copies a state folder, with the spool that is open in it as it is after one commit.
func Write(to io.Writer, dir string, open *spool.Spool) error {
	return write(to, dir, func(w *writer) error {
		return open.Copy(func(size int64) (io.Writer, error) { return w.begin(spoolName(), size, 0o600) })
	})
}

// WriteStopped copies the state folder of an agent that is not running.
func WriteStopped(to io.Writer, dir string) error {
	held, err := spool.Hold(dir)
	if err != nil {
		return err
	}
	defer held.Close()
	return write(to, dir, func(w *writer) error { return w.addFile(spoolName()) })
}

func write(to io.Writer, dir string, addSpool func(*writer) error) error {
	w := &writer{archive: tar.NewWriter(to), sum: newChecksum(), dir: dir}
	err := w.addText(versionEntry, version)
	if err != nil {
		return err
	}
	err = addSpool(w)
	if err != nil {
		return err
	}
	err = w.addOthers()
	if err != nil {
		return err
	}
	return errors.Join(w.addText(checksumEntry, checksumText(w.sum)), w.archive.Close())
}

func (w *writer) addText(name, text string) error {
	err := w.archive.WriteHeader(&tar.Header{Name: name, Size: int64(len(text)), Mode: 0o600, ModTime: time.Now()})
	if err != nil {
		return err
	}
	_, err = io.WriteString(w.archive, text)
	return err
}

// begin returns where the content of one of the folder's files goes.
func (w *writer) begin(name string, size int64, mode fs.FileMode) (io.Writer, error) {
	w.files++
	if w.files > maxFiles {
		return nil, fmt.Errorf("%s has more than the %d files that a backup takes", w.dir, maxFiles)
	}
	_, _ = io.WriteString(w.sum, name) // a hash takes any write
	err := w.archive.WriteHeader(&tar.Header{Name: statePrefix + name, Size: size, Mode: int64(mode), ModTime: time.Now()})
	return io.MultiWriter(w.archive, w.sum), err
}

// addOthers needs no lock: the agent replaces each of its other files whole.
func (w *writer) addOthers() error {
	top, err := os.Stat(w.dir)
	if err != nil {
		return err
	}
	return fs.WalkDir(os.DirFS(w.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		info, err := os.Stat(filepath.Join(w.dir, name))
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil
		case err != nil:
			return err
		case entry.IsDir() && (leftOut(name) || device(info) != device(top)):
			return fs.SkipDir
		case !info.Mode().IsRegular() || leftOut(name) || name == spoolName():
			return nil
		default:
			return w.addFile(name)
		}
	})
}

func device(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Dev }

// leftOut is what is no part of the state. A witness, above all, must never be restored.
func leftOut(name string) bool {
	return spool.IsScratch(name) || strings.HasSuffix(name, identity.Suffix) || strings.HasPrefix(name, replacedPrefix) || name == "lost+found"
}

func (w *writer) addFile(name string) error {
	file, err := os.Open(filepath.Join(w.dir, name))
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	// Backups that are kept in the folder would otherwise double in size each time.
	if readVersion(tar.NewReader(io.NewSectionReader(file, 0, info.Size()))) == nil {
		return nil
	}
	content, err := w.begin(name, info.Size(), info.Mode().Perm())
	if err != nil {
		return err
	}
	_, err = io.CopyN(content, file, info.Size())
	if err != nil {
		return fmt.Errorf("copying %s: %w", file.Name(), err)
	}
	return nil
}
