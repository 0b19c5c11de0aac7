package spool

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"tallygate/spool/record"
)

// retryInterval is how often a disk that is full or failing is tried again.
const retryInterval = time.Second

// lastTries is how long a failing disk is still tried after StopWaiting.
const lastTries = 2 * retryInterval

// request is an update, new settings, or a cursor's new place.
type request struct {
	update   *Update
	settings *Settings
	cursor   *Cursor
	place    place
	boundary *Boundary // comes before the update

	applied bool // it is in the file, but its commit reported a failure
	done    chan error
}

// writer is the one goroutine that changes the file. Whatever arrives during a commit
// goes into the next one together.
type writer struct {
	spool   *Spool
	disk    disk
	written queue // what the file shows, which after a failed sync is ahead of what is durable
	group   []*request
	failing bool

	nextShrink, nextRescue, nextSurvey time.Time
	giveUpAt                           time.Time // zero until a write fails after StopWaiting
}

func newWriter(s *Spool) *writer {
	w := &writer{spool: s, written: s.durable}
	w.disk.ballast = filepath.Join(s.options.Dir, ballastName)
	w.disk.reserve()
	w.raiseAlarms()
	return w
}

func (w *writer) run() {
	var err error
	for err == nil {
		err = w.turn()
	}
	if !errors.Is(err, ErrClosed) && !errors.Is(err, ErrDamaged) {
		err = fmt.Errorf("%w; %w", err, ErrClosed) // so that a producer knows it for the spool's, and final
	}
	w.spool.mu.Lock()
	w.spool.failure = err
	w.spool.mu.Unlock()
	w.answer(err)
	close(w.spool.stopped)
}

func (w *writer) turn() error {
	if w.disk.full {
		err := w.rescueDisk()
		if err != nil {
			return err
		}
		w.disk.probe()
	}
	if len(w.group) > 0 || w.failing || w.written.Full && w.written.hasRoom(w.limit()) {
		err := w.writeGroup()
		if err != nil {
			return err
		}
	}
	w.raiseAlarms()
	err := w.shrink()
	if err != nil {
		return err
	}
	return w.gather()
}

// gather waits for work, then takes all that is waiting.
func (w *writer) gather() error {
	var retry <-chan time.Time
	if w.failing || w.disk.full {
		retry = time.After(retryInterval)
	}
	select {
	case <-w.spool.closing:
		return ErrClosed
	case <-retry:
	case r := <-w.spool.requests:
		w.group = append(w.group, r)
	}
	for {
		select {
		case r := <-w.spool.requests:
			w.group = append(w.group, r)
		default:
			return nil
		}
	}
}

// writeGroup commits the group, or keeps it for another try. It returns only an error that no retry mends.
func (w *writer) writeGroup() error {
	err := w.attempt(w.limit())
	if isNoSpace(err) {
		w.disk.release(w.written.Size)
		err = w.attempt(0)
	}
	if isPermanent(err) {
		return describe(w.spool.path, err)
	}
	if w.failing = err != nil; w.failing {
		w.spool.options.Alarms.Raise(AlarmWriteFailed, "",
			fmt.Sprintf("%v; the collectors keep their counts and the write is retried", describe(w.spool.path, err)))
		return w.giveUp(err)
	}
	w.giveUpAt = time.Time{}
	w.spool.options.Alarms.Clear(AlarmWriteFailed, "")
	w.raiseAlarms()
	w.publish()
	w.answer(nil)
	return nil
}

// giveUp returns an error once a process that is ending has waited long enough for the disk.
func (w *writer) giveUp(failure error) error {
	if !w.spool.impatient.Load() {
		return nil
	}
	if w.giveUpAt.IsZero() {
		w.giveUpAt = time.Now().Add(lastTries)
	}
	if time.Now().Before(w.giveUpAt) {
		return nil
	}
	return describe(w.spool.path, fmt.Errorf("the disk takes no write, so the last counts are not stored: %w", failure))
}

func isPermanent(err error) bool {
	return errors.Is(err, ErrDamaged) || errors.Is(err, bolterrors.ErrInvalidMapping) ||
		errors.Is(err, bolterrors.ErrKeyRequired) || errors.Is(err, bolterrors.ErrKeyTooLarge)
}

// attempt runs one transaction in which the stored records may take up limit bytes.
func (w *writer) attempt(limit uint64) error {
	t := transaction{queue: w.written.clone(), limit: limit, cause: record.SpoolFull, wanted: w.pagesWanted(), mapping: &w.spool.mapping}
	if w.disk.full {
		t.cause = record.DiskFull
	}
	err := w.spool.guarded(func() error {
		return w.spool.commit(func(tx *bolt.Tx) error { return t.run(tx, w.group) })
	})
	if err == nil || !isPermanent(err) && w.fileShowsAnotherCommit() {
		w.written = t.queue
		for _, r := range w.group {
			r.applied = true
		}
	}
	return err
}

// fileShowsAnotherCommit detects a commit whose last sync failed: bbolt reports the failure, but its
// changes stay in the file. They must not be made again, and the next commit makes them durable.
func (w *writer) fileShowsAnotherCommit() bool {
	var shown totals
	err := w.spool.guarded(func() error {
		return w.spool.db.View(func(tx *bolt.Tx) (err error) {
			shown, err = loadTotals(tx)
			return err
		})
	})
	return err == nil && shown.Commits != w.written.Commits
}

func (w *writer) limit() uint64 {
	if w.disk.full {
		return min(w.written.MaxSize, w.disk.limit)
	}
	return w.written.MaxSize
}

func (w *writer) publish() {
	s := w.spool
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.follower != nil {
		s.follower(w.written.progress())
	}
	if w.written.Next != s.durable.Next {
		close(s.grown)
		s.grown = make(chan struct{})
	}
	close(s.committed)
	s.durable, s.committed = w.written, make(chan struct{})
}

func (w *writer) answer(err error) {
	for _, r := range w.group {
		r.done <- err
	}
	w.group = nil
}

func (w *writer) raiseAlarms() {
	const summing = "new flows are summed into an overflow record until the consumers catch up"
	options := &w.spool.options
	// A queue that was left full by a full disk, or under a lower cap, has room now.
	if w.written.Full && !w.disk.full && !w.written.hasRoom(w.written.MaxSize) {
		options.Alarms.Raise(AlarmFull, "", fmt.Sprintf("the spool has reached spool.max_size (%d bytes): %s", w.written.MaxSize, summing))
	} else {
		options.Alarms.Clear(AlarmFull, "")
	}
	if w.disk.full {
		options.Alarms.Raise(AlarmDiskFull, "", fmt.Sprintf("the disk that holds %s is full: %s, or space is freed", options.Dir, summing))
	} else {
		options.Alarms.Clear(AlarmDiskFull, "")
	}
}
