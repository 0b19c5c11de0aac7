package server

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
)

var errNotOurs = errors.New("it holds something other than records, and was left as it is; choose another file")

// scan is what the lines after a mark hold.
type scan struct {
	seen     seen
	foreign  int    // lines that are not records
	end      int64  // of the last whole line
	fragment []byte // what follows that line
	afterOwn bool   // whether that line is a record
	// fingerprints is of the records, or at least of as many of the last as the ring holds.
	fingerprints []fingerprint
}

func scanLines(file io.ReaderAt, from int64, known seen) (scan, error) {
	result := scan{seen: known, end: from, afterOwn: from > 0}
	lines := bufio.NewScanner(io.NewSectionReader(file, from, math.MaxInt64-from))
	lines.Buffer(make([]byte, 64<<10), maxLine)
	lines.Split(splitAfterNewline)
	var parser lineParser
	var current scannedRun
	for lines.Scan() {
		line, whole := bytes.CutSuffix(lines.Bytes(), []byte("\n"))
		if result.end == 0 && len(line) > 0 && line[0] != '{' && line[0] != 0 {
			return scan{}, errNotOurs
		}
		if !whole {
			result.fragment = line
			break
		}
		result.end += int64(len(line)) + 1
		id, dsn, own := parser.parse(line)
		if result.afterOwn = own; !own {
			result.foreign++
			continue
		}
		if current.dsns.Count == 0 || id != current.stream || dsn != current.dsns.next() || current.dsns.Count == horizon {
			result.add(current)
			current = scannedRun{stream: id, digest: id.digest(), dsns: span{First: dsn}}
		}
		f, end := fingerprintOf(identity{current.digest, dsn}, line, digestOfKeys(line))
		result.addFingerprint(f)
		current.dsns.Count++
		current.latestEnd = max(current.latestEnd, end)
	}
	result.add(current)
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return scan{}, errNotOurs
	}
	return result, lines.Err()
}

// scannedRun is consecutive lines with consecutive DSNs.
type scannedRun struct {
	stream    stream
	digest    uint32
	dsns      span
	latestEnd uint64
}

func (s *scan) add(r scannedRun) {
	if r.dsns.Count == 0 {
		return
	}
	var added []interval
	s.seen, added = s.seen.with(r.stream, r.dsns)
	if len(added) > 0 {
		s.seen.noteEnd(r.latestEnd)
	}
}

func (s *scan) addFingerprint(f fingerprint) {
	if !f.exists() {
		return
	}
	if len(s.fingerprints) > maxFingerprints {
		s.fingerprints = s.fingerprints[1:]
	}
	s.fingerprints = append(s.fingerprints, f)
}

func splitAfterNewline(data []byte, atEOF bool) (advance int, token []byte, err error) {
	if advance = bytes.IndexByte(data, '\n') + 1; advance == 0 && atEOF {
		advance = len(data)
	}
	if advance == 0 {
		return 0, nil, nil
	}
	return advance, data[:advance], nil
}

// torn reports whether the fragment is the remains of a write of ours.
func (s *scan) torn() bool {
	written := bytes.TrimRight(s.fragment, "\x00")
	return s.afterOwn || strings.HasPrefix(lineStart, string(written[:min(len(written), len(lineStart))]))
}

// absorb learns the records that a file holds after an offset, and leaves it ending in a whole line.
// It syncs them, since the process that wrote them may not have, and a resend of them will be acknowledged.
func (o *output) absorb(file *os.File, from int64) error {
	found, err := scanLines(file, from, o.seen)
	if err != nil {
		return fmt.Errorf("%s: %w", file.Name(), err)
	}
	switch {
	case len(found.fragment) == 0:
	case json.Valid(found.fragment):
		if _, err := file.WriteString("\n"); err != nil {
			return err
		}
		return o.absorb(file, from)
	case found.torn():
		o.log.Warn("cutting off a torn last line, which was never acknowledged", "file", file.Name(), "bytes", len(found.fragment))
		if err := file.Truncate(found.end); err != nil {
			return err
		}
	default:
		return fmt.Errorf("%s: %w", file.Name(), errNotOurs)
	}
	if found.foreign > 0 {
		o.log.Warn("the file has lines that are not records; they stay as they are", "file", file.Name(), "lines", found.foreign)
	}
	if err := o.sync(file); err != nil {
		return err
	}
	o.seen = found.seen
	o.remember(found.fingerprints)
	return nil
}

// fingerprintAll reads the whole of a file whose checkpoint has no fingerprints.
func (o *output) fingerprintAll(file *os.File) error {
	earlier := o.seen
	o.seen = nil // so that the scan notes the times of its records
	err := o.absorb(file, 0)
	if err != nil {
		return err
	}
	for _, entry := range earlier {
		for _, dsns := range entry.Spans {
			o.seen, _ = o.seen.with(entry.stream, dsns)
		}
	}
	o.end, err = markEnd(file)
	return err
}

// absorbRotated finds records that were written after the last checkpoint to a file that has
// since been renamed, or copied to a name like FILE.1, in the same folder.
func (o *output) absorbRotated(last mark, current *os.File) error {
	saved, err := o.sidecar.file.Stat()
	if err != nil {
		return err
	}
	live, err := current.Stat()
	if err != nil {
		return err
	}
	since := cmp.Or(last.Modified, saved.ModTime().UnixNano())
	entries, err := os.ReadDir(filepath.Dir(o.path))
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil || !info.Mode().IsRegular() || os.SameFile(info, live) {
			continue
		}
		related := inode(info) == last.Inode || isRotationOf(filepath.Base(o.path), entry.Name())
		// With no bytes before the mark to go by, only a file written since the checkpoint can be the one.
		if related && info.Size() > last.Offset && (last.Offset > 0 || info.ModTime().UnixNano() >= since) {
			o.absorbIfMarked(filepath.Join(filepath.Dir(o.path), entry.Name()), last)
		}
	}
	return err
}

func isRotationOf(base, name string) bool {
	suffix, found := strings.CutPrefix(name, base)
	return found && len(suffix) > 1 && strings.ContainsAny(suffix[:1], ".-_")
}

func (o *output) absorbIfMarked(path string, last mark) {
	file, err := openLocked(path, os.O_APPEND)
	if err == nil {
		defer file.Close()
		if last.isIn(file) {
			err = o.absorb(file, last.Offset)
		}
	}
	if err != nil && !errors.Is(err, errNotOurs) && !errors.Is(err, errLocked) && !errors.Is(err, fs.ErrNotExist) {
		o.log.Warn("cannot read a rotated file; its last records may be stored again", "error", err)
	}
}
