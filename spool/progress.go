package spool

import (
	"time"

	bolt "go.etcd.io/bbolt"
)

// Progress is how far a spool has come. A copy is behind its original once that has committed again.
type Progress struct {
	Commits uint64
	// Next is the ID that the next record will get.
	Next uint64
}

// Opened returns the progress that Open found, and the time of the last commit before it, which is
// zero if the file does not have it.
func (s *Spool) Opened() (Progress, time.Time) { return s.opened, s.lastWritten }

// Follow has a function told of the progress: now, and after each commit, before anybody can act on
// that. The calls come one at a time, and must not use the spool.
func (s *Spool) Follow(tell func(Progress)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.follower = tell
	tell(s.durable.progress())
}

func (t *totals) progress() Progress { return Progress{Commits: t.Commits, Next: t.Next} }

func storeWriteTime(tx *bolt.Tx) error {
	return put(tx, metaBucket, []byte(writtenKey), be.AppendUint64(nil, uint64(time.Now().UnixMilli())))
}

func loadWriteTime(tx *bolt.Tx) (time.Time, error) {
	value, err := get(tx, metaBucket, []byte(writtenKey))
	if err != nil || len(value) != 8 {
		return time.Time{}, err
	}
	return time.UnixMilli(int64(be.Uint64(value))), nil
}
