package spool

import (
	bolt "go.etcd.io/bbolt"

	"tallygate/spool/internal/boltfile"
)

// Every commit writes bbolt's list of free pages: 2 MiB for each GiB. If a backlog's blocks were
// deleted as they left the queue, each commit would be slower than the last. So once there are
// enough free pages, blocks before totals.Oldest stay in the file, spent, until their pages are
// wanted or the file is compacted.
const (
	enoughFree = 32 << 20
	// ampleDisk is room for any transaction. With less, a spent block is deleted at once, since
	// its pages cannot be used by the transaction that deletes it.
	ampleDisk = 512 << 20
	// mostReclaimed keeps the list of free pages that one transaction adds well within the ballast.
	mostReclaimed = 256 << 20
)

func (s *Spool) freeSize() uint64 {
	stats := s.db.Stats()
	return uint64(stats.FreePageN+stats.PendingPageN) * boltfile.PageSize
}

// pagesWanted is how many bytes of spent blocks the next transaction deletes, beyond what it appends.
func (w *writer) pagesWanted() uint64 {
	if w.disk.full || w.disk.available() < ampleDisk {
		return mostReclaimed
	}
	return enoughFree - min(w.spool.freeSize(), enoughFree)
}

// reclaim deletes the oldest spent blocks, up to a size.
func (t *transaction) reclaim(size uint64) error {
	var from []byte
	for freed := uint64(0); freed < size; {
		key, stored := t.blocks.Cursor().Seek(from)
		if !t.isSpent(key) {
			return nil
		}
		if _, ok := unwantedBlock(key, stored); !ok { // under a wrong key, it may be in the queue
			return missingBlock(be.Uint64(key))
		}
		if err := t.blocks.Delete(key); err != nil {
			return err
		}
		from, freed = key, freed+uint64(len(stored))
		t.mapping.passed(t.tx, uint64(len(stored)))
	}
	return nil
}

func (t *totals) isSpent(key []byte) bool {
	return len(key) == blockKeySize && be.Uint64(key) < t.Oldest
}

func (t *totals) hasSpent(tx *bolt.Tx) bool {
	first, _ := tx.Bucket([]byte(blocksBucket)).Cursor().First()
	return t.isSpent(first)
}
