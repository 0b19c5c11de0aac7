package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

const (
	checkpointVersion = 2
	// unfingerprintedVersion is the same, but for the fingerprints.
	unfingerprintedVersion = 1
	// The sidecar has two slots, written in turn, so that a torn write leaves the other whole.
	// A slot holds the most that seen can; what it does not use is a hole.
	slotSize = 1 << 20
	// markBytes takes in the identity at the end of a line.
	markBytes = 256
)

// checkpoint says which records were on disk, in the file or its forerunners, when the file had
// reached a mark. It is written after their sync, so any checkpoint, however old, is true.
type checkpoint struct {
	Version  int    `json:"version"`
	Sequence uint64 `json:"sequence"`
	Mark     mark   `json:"mark"`
	Seen     seen   `json:"seen"`
	// Fingerprints counts all that were ever added to the ring.
	Fingerprints uint64 `json:"fingerprints"`
}

// mark is a place between two lines, which can be recognised in a renamed or copied file.
type mark struct {
	Inode  uint64 `json:"inode"`
	Offset int64  `json:"offset"`
	CRC    uint32 `json:"crc"` // of the bytes just before it
	// Modified is the file's time then, in nanoseconds.
	Modified int64 `json:"modified"`
}

func markEnd(file *os.File) (mark, error) {
	info, err := file.Stat()
	if err != nil {
		return mark{}, err
	}
	crc, err := crcBefore(file, info.Size())
	return mark{inode(info), info.Size(), crc, info.ModTime().UnixNano()}, err
}

func (m mark) isIn(file *os.File) bool {
	crc, err := crcBefore(file, m.Offset)
	return err == nil && crc == m.CRC
}

func crcBefore(file *os.File, offset int64) (uint32, error) {
	if offset < 0 {
		return 0, fs.ErrInvalid
	}
	before := make([]byte, min(offset, markBytes))
	_, err := file.ReadAt(before, offset-int64(len(before)))
	return crc32.ChecksumIEEE(before), err
}

func inode(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }

// sidecar is the file of checkpoints and fingerprints. Its name is hidden, out of reach of patterns like FILE*.
type sidecar struct {
	file         *os.File
	sequence     uint64
	fingerprints uint64
}

func sidecarPath(out string) string {
	return filepath.Join(filepath.Dir(out), "."+filepath.Base(out)+".seen")
}

// reopen moves on to the file that has the name, whose checkpoints the next one must outrank.
func (s *sidecar) reopen(path string) error {
	file, err := openLocked(path, os.O_CREATE)
	if err != nil {
		return err
	}
	next := sidecar{file: file, fingerprints: s.fingerprints}
	_, err = next.load()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	if s.file != nil {
		_ = s.file.Close() // it is of no more use
	}
	*s = next
	return nil
}

// load returns the newest whole checkpoint, or the zero one, from which the whole file is read.
func (s *sidecar) load() (newest checkpoint, err error) {
	slot := make([]byte, slotSize)
	for index := range int64(2) {
		n, err := s.file.ReadAt(slot, index*slotSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return checkpoint{}, err
		}
		if found, ok := decodeCheckpoint(slot[:n]); ok && found.Sequence > newest.Sequence {
			newest = found
		}
	}
	s.sequence = newest.Sequence
	return newest, nil
}

func (s *sidecar) save(at mark, stored seen) error {
	next := s.sequence + 1
	body, err := json.Marshal(checkpoint{checkpointVersion, next, at, stored, s.fingerprints})
	if err != nil {
		return err
	}
	if _, err := s.file.WriteAt(fmt.Appendf(nil, "%s %s\n", checksum(body), body), int64(s.sequence%2)*slotSize); err != nil {
		return err
	}
	s.sequence = next
	return nil
}

func decodeCheckpoint(slot []byte) (found checkpoint, ok bool) {
	line, _, _ := bytes.Cut(slot, []byte("\n"))
	sum, body, _ := bytes.Cut(line, []byte(" "))
	ok = string(sum) == checksum(body) && json.Unmarshal(body, &found) == nil && (found.Version == checkpointVersion || found.Version == unfingerprintedVersion)
	return found, ok
}

func checksum(body []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(body)) }
