package spool

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	bolt "go.etcd.io/bbolt"

	"tallygate/platform/folder"
	"tallygate/spool/internal/boltfile"
)

// bbolt never gives pages back. So a file that is mostly free pages and spent blocks is replaced by a compact copy.
const (
	minSpare = 32 << 20
	// maxShrinkQueue keeps the copy short, since commits wait for it.
	maxShrinkQueue = 4 << 20
	shrinkInterval = 10 * time.Minute
	// rescueInterval follows a copy that failed on a full disk.
	rescueInterval = time.Minute
	shrinkBatch    = 4 << 20
	// surveyInterval keeps commits from waiting each time while a large state is measured.
	surveyInterval = time.Minute
)

// shrink compacts a file that is mostly spare. Like the rest of this file, it returns an error only if the spool cannot go on.
func (w *writer) shrink() error {
	if w.failing || w.disk.full || w.written.Size > maxShrinkQueue || time.Now().Before(w.nextShrink) || !w.mostlySpare() {
		return nil
	}
	w.nextShrink = time.Now().Add(shrinkInterval)
	err := w.compact()
	w.disk.reserve() // a start on a full disk found no room for the ballast
	return err
}

// rescueDisk gives a delivered backlog's room back to a full disk. If that would leave the disk
// full, the spare pages are all the room that there is, and so they are kept.
func (w *writer) rescueDisk() error {
	if w.failing || w.written.Size > maxShrinkQueue || time.Now().Before(w.nextRescue) {
		return nil
	}
	spare := w.spool.freeSize()
	if spare < recoveryMargin || !w.disk.wouldRecover(spare) {
		return nil
	}
	err := w.compact()
	if w.spool.freeSize() >= recoveryMargin {
		w.nextRescue = time.Now().Add(rescueInterval)
	}
	return err
}

func (w *writer) copyFile() (*bolt.DB, error) {
	s := w.spool
	return replace(s.path, func(db *bolt.DB) error {
		return s.guarded(func() error {
			return s.db.View(func(tx *bolt.Tx) error { return w.written.copyTo(db, tx) })
		})
	})
}

// punchFreePages makes room for the copy, and leaves the file's length as it is.
func (s *Spool) punchFreePages() error {
	s.dbMu.Lock() // a reader may still be using pages that the last commit freed
	defer s.dbMu.Unlock()
	file, err := os.OpenFile(s.path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	return boltfile.PunchFreePages(file, blocksBucket)
}

func (w *writer) compact() error {
	s := w.spool
	compact, err := w.copyFile()
	if isNoSpace(err) && s.punchFreePages() == nil {
		compact, err = w.copyFile()
	}
	if isPermanent(err) {
		return describe(s.path, err)
	}
	if err != nil {
		s.options.Log.Warn("the spool could not give back its free space, and will try again", "error", err)
		return nil
	}
	s.dbMu.Lock()
	old := s.db
	s.db = compact
	s.dbMu.Unlock()
	_ = old.Close() // it has no name any more, and nothing unwritten
	if err := folder.Sync(filepath.Dir(s.path)); err != nil {
		return describe(s.path, fmt.Errorf("storing the name of the compacted file: %w", err))
	}
	return nil
}

func (w *writer) mostlySpare() bool {
	spare := w.spool.freeSize()
	least := uint64(minSpare)
	if spare >= recoveryMargin && w.disk.available() < minSpare { // a small disk cannot wait for that much
		least = recoveryMargin
	}
	if spare < min(least, enoughFree/2) { // blocks are left spent only beside more than this
		return false
	}
	var size uint64
	err := w.spool.view(func(tx *bolt.Tx) error {
		size = uint64(tx.Size())
		if now := time.Now(); w.written.hasSpent(tx) && now.After(w.nextSurvey) {
			w.nextSurvey = now.Add(surveyInterval)
			spare = size - min(size, w.written.Size+stateSize(tx))
		}
		return nil
	})
	return err == nil && spare >= max(least, size/4*3)
}

// stateSize is the room that all but the blocks take. The pages of spent blocks would take too long to count.
func stateSize(tx *bolt.Tx) (size uint64) {
	_ = tx.ForEach(func(name []byte, entries *bolt.Bucket) error { // only the visitor could fail
		if string(name) != blocksBucket {
			stats := entries.Stats()
			size += uint64(stats.BranchAlloc + stats.LeafAlloc)
		}
		return nil
	})
	return size
}

// copyTo fills a new file with all but the spent blocks.
func (t *totals) copyTo(db *bolt.DB, from *bolt.Tx) error {
	if err := db.Update(initialise); err != nil {
		return err
	}
	return from.ForEach(func(name []byte, entries *bolt.Bucket) error {
		var first []byte
		if string(name) == blocksBucket {
			first = be.AppendUint64(nil, t.Oldest)
		}
		cursor := entries.Cursor()
		for key, value := cursor.Seek(first); key != nil; {
			err := db.Update(func(tx *bolt.Tx) error {
				copied, err := tx.CreateBucketIfNotExists(name)
				for size := 0; err == nil && key != nil && size < shrinkBatch; key, value = cursor.Next() {
					copied.FillPercent, size = 1, size+len(key)+len(value)
					err = copied.Put(key, value)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}
