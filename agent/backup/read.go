package backup

import (
	"archive/tar"
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
)

// maxText bounds the version's entry and the checksum's.
const maxText = 64

// A tar archive pads each entry to whole blocks, and ends with two empty ones.
const (
	tarBlock = 512
	tarEnd   = 2 * tarBlock
)

var errCutShort = errors.New("the backup is cut short")

// Verify reads a whole backup, and returns the names of its files.
func Verify(from io.Reader) (names []string, err error) {
	return read(from, func(_ string, _ fs.FileMode, content io.Reader) error {
		_, err := io.Copy(io.Discard, content)
		return err
	})
}

// MayReplace returns an error if a new backup at this path would destroy anything but an earlier one.
func MayReplace(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return nil // there is no file, or writing one will fail too
	}
	if !info.Mode().IsRegular() {
		return errors.New("it is a folder or a device: name a file for the backup")
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if info.Size() > 0 && readVersion(tar.NewReader(file)) != nil {
		return errors.New("it exists, and is no backup: name another file, or remove this one first")
	}
	return nil
}

// read passes each file to take, which must read all of it. Only the end shows whether they were sound.
func read(from io.Reader, take func(name string, mode fs.FileMode, content io.Reader) error) (names []string, err error) {
	buffered := bufio.NewReaderSize(from, 1<<20)
	archive := tar.NewReader(buffered)
	err = readVersion(archive)
	if err != nil {
		return nil, err
	}
	sum := newChecksum()
	for {
		header, err := archive.Next()
		if err != nil {
			return nil, explainEnd(err)
		}
		if header.Name == checksumEntry {
			break
		}
		name, err := nameOf(header)
		if err != nil {
			return nil, err
		}
		if len(names) == maxFiles {
			return nil, fmt.Errorf("the backup has more than %d files", maxFiles)
		}
		names = append(names, name)
		_, _ = io.WriteString(sum, name) // a hash takes any write
		err = take(name, header.FileInfo().Mode().Perm(), io.TeeReader(archive, sum))
		if err != nil {
			return nil, explainEnd(err)
		}
	}
	stated, err := io.ReadAll(io.LimitReader(archive, maxText))
	if err == nil {
		_, err = buffered.Discard(tarBlock - len(stated) + tarEnd) // the tar reader does not miss these
	}
	switch {
	case err != nil:
		return nil, explainEnd(err)
	case string(stated) != checksumText(sum):
		return nil, errors.New("the backup is damaged: it fails its checksum")
	case !slices.Contains(names, spoolName()):
		return nil, fmt.Errorf("the backup has no %s", spoolName())
	default:
		return names, nil
	}
}

func readVersion(archive *tar.Reader) error {
	header, err := archive.Next()
	_, unreadable := errors.AsType[*fs.PathError](err)
	if unreadable {
		return err
	}
	if err != nil || header.Name != versionEntry {
		return errors.New("it is not a file that 'tallygate spool backup' made; if it was compressed afterwards, unpack it first")
	}
	found, err := io.ReadAll(io.LimitReader(archive, maxText))
	if err != nil {
		return explainEnd(err)
	}
	if string(found) != version {
		return fmt.Errorf("the backup has the format %q: restore it with the release that made it, or a later one", strings.TrimSpace(string(found)))
	}
	return nil
}

func nameOf(header *tar.Header) (string, error) {
	name, inState := strings.CutPrefix(header.Name, statePrefix)
	top, _, _ := strings.Cut(name, "/")
	if !inState || header.Typeflag != tar.TypeReg || name != path.Clean(name) || top == ".." || top == "" || leftOut(name) {
		return "", fmt.Errorf("the backup is damaged: it has the entry %.100q, which is no file of a state folder", header.Name)
	}
	return name, nil
}

func explainEnd(err error) error {
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errCutShort
	case errors.Is(err, tar.ErrHeader):
		return fmt.Errorf("the backup is damaged: %w", err)
	default:
		return err
	}
}
