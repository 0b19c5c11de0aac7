package boltfile

import (
	"cmp"
	"encoding/binary"
	"hash/fnv"
	"slices"
)

const (
	metaMagic   = 0xED0CDAED
	metaVersion = 2
	// longFreelist in a freelist's count says that the real count is its first element.
	longFreelist = 0xFFFF
)

// meta is the content of pages 0 and 1, which commits overwrite in turn.
type meta struct {
	Page                            uint64
	PageFlags, Count                uint16
	Overflow                        uint32
	Magic, Version, PageSize, Flags uint32
	Root, Sequence, Freelist, Pages uint64
	Transaction, Checksum           uint64
}

// sum is the checksum of all between the page's own header and the checksum.
func (m meta) sum() uint64 {
	raw, _ := binary.Append(nil, native, m) // every field has a fixed size
	sum := fnv.New64a()
	sum.Write(raw[pageHeaderSize : len(raw)-8])
	return sum.Sum64()
}

func (m meta) commit() Commit { return Commit{m.Transaction, m.Root, m.Freelist, m.Pages} }

// Commit is what a meta page says of one transaction.
type Commit struct {
	number, root, freelist, pages uint64
}

// commits returns the commits that the meta pages describe, latest first.
func (w *walker) commits() (found []Commit) {
	info, err := w.file.Stat()
	if err != nil {
		w.problem("%v", err)
		return nil
	}
	if info.Size() < 2*PageSize {
		w.problem("the file is only %d bytes long", info.Size())
		return nil
	}
	var wrong int64
	for page := range int64(2) {
		m, ok := w.readMeta(page)
		if !ok {
			wrong = page
			continue
		}
		pages := min(m.Pages, pagesIn(w.file))
		if pages < m.Pages {
			w.problem("the file is cut short: it has %d of its %d pages", pages, m.Pages)
		}
		found = append(found, Commit{m.Transaction, m.Root, m.Freelist, pages})
	}
	switch len(found) {
	case 0:
		w.problem("the file has no valid header: its start is overwritten, or it is not a spool")
	case 1: // bbolt would fall back on the other page without a word, and so forget a commit
		w.problem("header page %d is wrong, so the last commit may be lost", wrong)
	}
	slices.SortFunc(found, func(a, b Commit) int { return cmp.Compare(b.number, a.number) })
	return found
}

func (w *walker) readMeta(page int64) (m meta, ok bool) {
	raw := make([]byte, binary.Size(m))
	if _, err := w.file.ReadAt(raw, page*PageSize); err != nil {
		return m, false
	}
	if _, err := binary.Decode(raw, native, &m); err != nil {
		return m, false
	}
	return m, m.Magic == metaMagic && m.Version == metaVersion && m.PageSize == PageSize && m.Pages > 2 && m.Checksum == m.sum()
}

// checkFreelist returns the free pages, and makes sure that none is also in use: bbolt would overwrite it.
func (w *walker) checkFreelist(page uint64) (free []uint64) {
	n, ok := w.read(page, false)
	if !ok {
		return nil
	}
	list, count := n.data[pageHeaderSize:], uint64(n.count())
	if count == longFreelist {
		list, count = list[8:], native.Uint64(list)
	}
	if n.kind() != freelistPage || count > uint64(len(list)/8) {
		w.problem("page %d is not the list of free pages", page)
		return nil
	}
	for i := range count {
		listed := native.Uint64(list[8*i:])
		if !w.claim(listed, 1) {
			w.problem("page %d is listed as free, but is in use or does not exist", listed)
			return nil
		}
		free = append(free, listed)
	}
	return free
}
