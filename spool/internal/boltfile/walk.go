// Package boltfile reads a bbolt file without trusting it. bbolt itself follows page numbers and
// lengths unchecked, so on a damaged file it can loop, exhaust memory or overwrite live pages,
// none of which recover catches; and its own check stops at the first bad page.
package boltfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// PageSize is the page size of the files that this package reads.
const PageSize = 4096

// bbolt's layout, version 2. Numbers are in the byte order of the machine that wrote the file.
const (
	pageHeaderSize   = 16 // id(8) flags(2) count(2) overflow(4)
	elementSize      = 16 // branch: pos(4) ksize(4) page(8); leaf: flags(4) pos(4) ksize(4) vsize(4)
	bucketHeaderSize = 16 // root(8) sequence(8), then the leaf itself if root is 0

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10
	bucketEntry  = 0x01

	maxDepth    = 64
	maxNodeSize = 256 << 20
)

var native = binary.NativeEndian

// Entry is a key and value in a top-level bucket. Its slices last only for the visit.
type Entry struct {
	Bucket     string
	Key, Value []byte
	// Offset is where the value starts in the file.
	Offset int64
}

// Visitor receives what a walk finds.
type Visitor struct {
	// Skip names a bucket whose pages are checked, but whose entries are not read.
	Skip    string
	Entry   func(Entry)
	Problem func(text string)
}

// Walk visits every entry that can be reached from the latest commit, in order, and reports each
// flaw in the file's structure. If the latest commit has no readable root, it walks the one before.
func Walk(file *os.File, visitor Visitor) {
	w := walker{Visitor: visitor, file: file}
	for _, commit := range w.commits() {
		if WalkCommit(file, commit, visitor) {
			return
		}
	}
}

// WalkCommit is Walk for one commit. It reports whether the root could be read.
func WalkCommit(file *os.File, commit Commit, visitor Visitor) bool {
	w := walker{Visitor: visitor, file: file, used: make([]bool, commit.pages)}
	w.claim(0, 2)
	if !w.subtree(commit.root, scope{}) {
		return false
	}
	w.checkFreelist(commit.freelist)
	return true
}

type walker struct {
	Visitor
	file   *os.File
	used   []bool // by page
	memory []byte
}

func (w *walker) problem(format string, args ...any) { w.Problem(fmt.Sprintf(format, args...)) }

// scope is where in the tree a node stands.
type scope struct {
	bucket    string // empty in the root, which holds the buckets
	low, high []byte // the node's keys are in [low, high); nil is no bound
	depth     int
}

func (s scope) admits(key []byte) bool {
	return len(key) > 0 && bytes.Compare(key, s.low) >= 0 && (s.high == nil || bytes.Compare(key, s.high) < 0)
}

// node is a page with the overflow pages that follow it.
type node struct {
	data   []byte
	offset int64
}

func (n node) kind() uint16 { return native.Uint16(n.data[8:]) }
func (n node) count() int   { return int(native.Uint16(n.data[10:])) }

// slice returns bytes of the node, or nil if they lie outside it.
func (n node) slice(start, length uint64) []byte {
	if start+length > uint64(len(n.data)) {
		return nil
	}
	return n.data[start : start+length]
}

// read claims a node's pages and reads it, into memory that the next read reuses. Of a leaf that
// is to be skipped, it reads only the header.
func (w *walker) read(page uint64, skipLeaf bool) (node, bool) {
	n := node{data: w.buffer(PageSize), offset: int64(page) * PageSize}
	if skipLeaf {
		n.data = n.data[:pageHeaderSize]
	}
	if page >= uint64(len(w.used)) {
		w.problem("the index leads beyond the end of the file")
		return n, false
	}
	if _, err := w.file.ReadAt(n.data, n.offset); err != nil {
		w.problem("page %d cannot be read: %v", page, err)
		return n, false
	}
	pages := uint64(native.Uint32(n.data[12:])) + 1
	if native.Uint64(n.data) != page || pages*PageSize > maxNodeSize || !w.claim(page, pages) {
		w.problem("page %d has a wrong header, is cut short or is used twice", page)
		return n, false
	}
	if uint64(len(n.data)) == pages*PageSize || skipLeaf && n.kind() == leafPage {
		return n, true
	}
	n.data = w.buffer(int(pages) * PageSize)
	clear(n.data)
	// The file may end within the last page's padding; what is missing stays zero and fails its checksum.
	if read, err := w.file.ReadAt(n.data, n.offset); read < PageSize {
		w.problem("page %d cannot be read: %v", page, err)
		return n, false
	}
	return n, true
}

func (w *walker) buffer(size int) []byte {
	w.memory = slices.Grow(w.memory[:0], size)
	return w.memory[:size]
}

func (w *walker) claim(first, count uint64) bool {
	if first >= uint64(len(w.used)) || count > uint64(len(w.used))-first {
		return false
	}
	for page := first; page < first+count; page++ {
		if w.used[page] {
			return false
		}
		w.used[page] = true
	}
	return true
}

// subtree walks the node at a page, and reports whether that node could be read.
func (w *walker) subtree(page uint64, at scope) bool {
	skip := at.bucket != "" && at.bucket == w.Skip
	n, ok := w.read(page, skip)
	if ok && (at.bucket == "" || n.kind() == branchPage) {
		n.data = bytes.Clone(n.data) // it is needed while the nodes below it are read
	}
	switch {
	case !ok:
		return false
	case n.kind() == leafPage:
		return skip || w.leaf(n, at)
	case n.kind() == branchPage && n.count() > 0 && at.depth < maxDepth:
		return w.branch(n, at)
	default:
		w.problem("page %d is not part of the index", page)
		return false
	}
}

func (w *walker) branch(n node, at scope) bool {
	keys := make([][]byte, 0, n.count()+1)
	children := make([]uint64, 0, n.count())
	for i := range n.count() {
		key, child := n.child(i)
		if !at.admits(key) {
			w.problem("entry %d of the index at offset %d is out of place", i, n.offset)
			return false
		}
		at.low = key
		keys, children = append(keys, key), append(children, child)
	}
	keys = append(keys, at.high)
	w.prefetch(children)
	for i, child := range children {
		w.subtree(child, scope{at.bucket, keys[i], keys[i+1], at.depth + 1})
	}
	return true
}

// prefetch asks the disk for scattered pages all at once. The kernel reads ahead of neighbours by itself.
func (w *walker) prefetch(pages []uint64) {
	const near = 4
	for i := 1; i < len(pages); i++ {
		if pages[i]-pages[i-1] > near {
			_ = unix.Fadvise(int(w.file.Fd()), int64(pages[i])*PageSize, PageSize, unix.FADV_WILLNEED) // it is only advice
		}
	}
}

// child returns an element of a branch. The key is nil if it lies outside the node.
func (n node) child(index int) (key []byte, page uint64) {
	start := uint64(pageHeaderSize + index*elementSize)
	element := n.slice(start, elementSize)
	if element == nil {
		return nil, 0
	}
	return n.slice(start+uint64(native.Uint32(element)), uint64(native.Uint32(element[4:]))), native.Uint64(element[8:])
}

func (w *walker) leaf(n node, at scope) bool {
	for i := range n.count() {
		entry, isBucket, ok := n.entry(i)
		if !ok || !at.admits(entry.Key) || isBucket != (at.bucket == "") {
			w.problem("entry %d of the page at offset %d is out of place", i, n.offset)
			return i > 0
		}
		at.low = entry.Key
		if isBucket {
			w.bucket(entry)
		} else {
			entry.Bucket = at.bucket
			w.Entry(entry)
		}
	}
	return true
}

func (n node) entry(index int) (entry Entry, isBucket, ok bool) {
	start := uint64(pageHeaderSize + index*elementSize)
	element := n.slice(start, elementSize)
	if element == nil {
		return entry, false, false
	}
	start += uint64(native.Uint32(element[4:]))
	keySize, valueSize := uint64(native.Uint32(element[8:])), uint64(native.Uint32(element[12:]))
	entry = Entry{Key: n.slice(start, keySize), Value: n.slice(start+keySize, valueSize), Offset: n.offset + int64(start+keySize)}
	return entry, native.Uint32(element)&bucketEntry != 0, entry.Value != nil
}

func (w *walker) bucket(entry Entry) {
	at := scope{bucket: string(entry.Key)}
	if len(entry.Value) >= bucketHeaderSize {
		if root := native.Uint64(entry.Value); root != 0 {
			w.subtree(root, at)
			return
		}
		inline := node{entry.Value[bucketHeaderSize:], entry.Offset + bucketHeaderSize}
		if len(inline.data) >= pageHeaderSize && inline.kind() == leafPage {
			if at.bucket != w.Skip {
				w.leaf(inline, at)
			}
			return
		}
	}
	w.problem("the header of %q at offset %d is wrong", entry.Key, entry.Offset)
}
