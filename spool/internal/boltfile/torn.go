package boltfile

import (
	"encoding/binary"
	"os"
	"slices"
)

// A commit syncs its pages, and then overwrites the older meta page. So when one meta page is wrong,
// either the other describes the last commit, or that commit is in the file whole, and lacks only its header.

// Survivor returns the commit of the sound meta page, if the other one is wrong.
func Survivor(file *os.File) (survivor Commit, torn bool) {
	w := walker{file: file, Visitor: Visitor{Problem: func(string) {}}}
	first, firstSound := w.readMeta(0)
	second, secondSound := w.readMeta(1)
	if secondSound {
		first = second
	}
	return first.commit(), firstSound != secondSound && first.Pages <= pagesIn(file)
}

// Root is the page of the commit's root.
func (c Commit) Root() uint64 { return c.root }

// Follow returns the commit after this one that has the given root. It reports false unless the tree
// has no flaw, and the file has a list of free pages that accounts for every other page.
// Such a list is the proof that the tree is one commit's, and not a mix of leftovers.
func (c Commit) Follow(file *os.File, root uint64, visitor Visitor) (next Commit, whole bool) {
	whole = true
	visitor.Problem = func(string) { whole = false }
	tree := walker{Visitor: visitor, file: file, used: make([]bool, pagesIn(file))}
	tree.claim(0, 2)
	tree.subtree(root, scope{})
	if !whole {
		return next, false
	}
	header := node{data: make([]byte, pageHeaderSize)}
	for page, used := range tree.used {
		if used {
			continue
		}
		_, err := file.ReadAt(header.data, int64(page)*PageSize)
		if err != nil || native.Uint64(header.data) != uint64(page) || header.kind() != freelistPage {
			continue
		}
		pages, complete := tree.completedBy(uint64(page))
		if complete && pages >= c.pages {
			return Commit{number: c.number + 1, root: root, freelist: uint64(page), pages: pages}, true
		}
	}
	return next, false
}

// completedBy reports whether the tree and a list of free pages together leave no page out, up to the last that they name.
func (w *walker) completedBy(freelist uint64) (pages uint64, complete bool) {
	complete = true
	trial := walker{file: w.file, used: slices.Clone(w.used)}
	trial.Problem = func(string) { complete = false }
	trial.checkFreelist(freelist)
	end := slices.Index(trial.used, false)
	if end < 0 {
		end = len(trial.used)
	}
	return uint64(end), complete && !slices.Contains(trial.used[end:], true)
}

// Mend writes a header for last over the wrong meta page, where c is the survivor.
func (c Commit) Mend(file *os.File, last Commit) error {
	m := meta{
		PageFlags: metaPage, Magic: metaMagic, Version: metaVersion, PageSize: PageSize,
		Root: last.root, Freelist: last.freelist, Pages: last.pages, Transaction: c.number + 1,
	}
	m.Page = m.Transaction % 2
	m.Checksum = m.sum()
	page := make([]byte, PageSize)
	_, err := binary.Encode(page, native, m)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(page, int64(m.Page)*PageSize)
	if err != nil {
		return err
	}
	return file.Sync()
}
