package spool

import (
	"cmp"
	"log/slog"
	"os"

	"tallygate/spool/internal/boltfile"
)

// tear is a file with one wrong header page, whose last commit is known all the same.
type tear struct{ survivor, last boltfile.Commit }

// walk is boltfile.Walk, to which a torn header page is no problem if nothing is lost with it.
func walk(file *os.File, visitor boltfile.Visitor) *tear {
	torn := findTear(file)
	if torn == nil {
		boltfile.Walk(file, visitor)
	} else {
		boltfile.WalkCommit(file, torn.last, visitor)
	}
	return torn
}

// findTear searches the file for a commit after the one that the sound header page describes. bbolt
// would forget such a commit, although the agent may have acted on it. It returns nil if no header page
// is torn, or if there are traces of a later commit that do not add up to exactly one.
func findTear(file *os.File) *tear {
	survivor, torn := boltfile.Survivor(file)
	if !torn {
		return nil
	}
	known := readRoot(file, survivor.Root())
	var later []boltfile.Commit
	traces := false
	for _, root := range boltfile.Roots(file, blocksBucket) {
		found := readRoot(file, root)
		if found.compare(known) <= 0 {
			continue
		}
		// An old root can lead to today's totals and to leftovers besides, so more entries alone prove nothing.
		traces = traces || found.commits > known.commits
		next, whole := survivor.Follow(file, root, boltfile.Visitor{Skip: blocksBucket, Entry: func(boltfile.Entry) {}})
		if whole {
			later = append(later, next)
		}
	}
	switch {
	case len(later) == 1:
		return &tear{survivor, later[0]}
	case len(later) == 0 && !traces:
		return &tear{survivor, survivor}
	default:
		return nil
	}
}

// age orders the roots in a file. The commits that fill a new file have one number, and each adds entries.
type age struct {
	commits uint64
	entries int
}

func (a age) compare(other age) int {
	return cmp.Or(cmp.Compare(a.commits, other.commits), cmp.Compare(a.entries, other.entries))
}

// readRoot finds how late the commit is that a page is, or was, the root of.
func readRoot(file *os.File, root uint64) (found age) {
	boltfile.WalkFrom(file, root, boltfile.Visitor{
		Skip:    blocksBucket,
		Problem: func(string) {},
		Entry: func(entry boltfile.Entry) {
			found.entries++
			if entry.Bucket != metaBucket || string(entry.Key) != totalsKey {
				return
			}
			value, _ := checkEntry(entry) // with no value, the totals do not decode
			stored, err := decodeTotals(value)
			if err == nil {
				found.commits = stored.Commits
			}
		},
	})
	return found
}

// mend gives the file two sound header pages again.
func (t *tear) mend(path string, log *slog.Logger) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	err = t.survivor.Mend(file, t.last)
	if err != nil {
		return err
	}
	log.Warn("a header page of the spool was torn, as by a power cut, and is written again; nothing is lost", "path", path)
	return nil
}
