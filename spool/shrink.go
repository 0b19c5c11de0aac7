package spool

import (
	"fmt"
	"path/filepath"
	"time"

	bolt "go.etcd.io/bbolt"

	"tallygate/platform/folder"
	"tallygate/spool/internal/boltfile"
)

// bbolt never gives pages back, and every commit writes the list of the free ones: 2 MiB for
// each GiB that a backlog once took. So a file that is mostly free is replaced by a compact copy.
const (
	minSpare = 32 << 20
	// maxShrinkQueue keeps the copy short, since commits wait for it.
	maxShrinkQueue = 4 << 20
	shrinkInterval = 10 * time.Minute
	shrinkBatch    = 4 << 20
)

// shrink returns an error only if the spool cannot go on. On a full disk the spare pages are
// all the room that there is, so they are kept.
func (w *writer) shrink() error {
	s := w.spool
	if w.failing || w.disk.full || w.written.Size > maxShrinkQueue || time.Now().Before(w.nextShrink) || !s.mostlyFree() {
		return nil
	}
	w.nextShrink = time.Now().Add(shrinkInterval)
	compact, err := replace(s.path, func(db *bolt.DB) error {
		return s.guarded(func() error { return bolt.Compact(db, s.db, shrinkBatch) })
	})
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

func (s *Spool) mostlyFree() bool {
	stats := s.db.Stats()
	spare := int64(stats.FreePageN+stats.PendingPageN) * boltfile.PageSize
	if spare < minSpare {
		return false
	}
	var size int64
	err := s.view(func(tx *bolt.Tx) error {
		size = tx.Size()
		return nil
	})
	return err == nil && spare >= size/4*3
}
