package spool

import (
	bolt "go.etcd.io/bbolt"
)

// Head returns the ID that the next record will get, and a channel that is closed when there is one.
func (s *Spool) Head() (next uint64, grown <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.durable.Next, s.grown
}

// Read fills block with the block that holds the record from, reusing its memory. If that record
// is gone, it gives the next block that there is. It reports false when the queue ends first.
func (s *Spool) Read(from uint64, block *Block) (found bool, err error) {
	// The file shows a commit before it is synced, and such a record must not be sent.
	head, _ := s.Head()
	if from >= head {
		return false, nil
	}
	err = s.view(func(tx *bolt.Tx) error {
		current, err := loadTotals(tx)
		if err != nil {
			return err
		}
		blocks := tx.Bucket([]byte(blocksBucket)).Cursor()
		for id := max(from, current.Oldest); id < head && !found; {
			_, value := blocks.Seek(be.AppendUint64(nil, id))
			s.mapping.passed(tx, uint64(len(value)))
			prefetch(value)
			stored, err := blockHolding(id, value)
			if err != nil {
				return err
			}
			if id, found = stored.end(), len(stored.Frames) > 0; found {
				stored.Frames = append(block.Frames[:0], stored.Frames...)
				*block = stored
			}
		}
		return nil
	})
	return found, err
}
