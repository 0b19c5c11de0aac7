// Package spool is the durable queue between the collectors and the exporters, and the store
// for the state that must commit together with records. It is one bbolt file.
package spool

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"tallygate/platform/alarm"
)

// MinSize is the smallest size cap.
const MinSize = 4 << 10

// The spool's alarms.
const (
	AlarmFull        alarm.Name = "spool_full"
	AlarmDiskFull    alarm.Name = "disk_full"
	AlarmWriteFailed alarm.Name = "spool_write_failed"
)

// ErrClosed is returned for work that the spool was closed before it could do.
var ErrClosed = errors.New("the spool is closed")

var errTooSmall = fmt.Errorf("the spool's size cap must be at least %d bytes", MinSize)

// Options configures a spool.
type Options struct {
	// Dir is the state folder. It is made if it is missing.
	Dir string
	// MaxSize caps the stored records, in bytes.
	MaxSize uint64
	// Consumers are the readers. With none, no record is stored.
	Consumers []Consumer
	Alarms    *alarm.Set
	Log       *slog.Logger
}

// Consumer is one reader of the queue.
type Consumer struct {
	Name string
	// Required keeps records for this consumer at the size cap. Otherwise it is skipped forward.
	Required bool
}

// Spool is an open spool. It is safe for concurrent use.
type Spool struct {
	options Options
	path    string
	lock    *os.File
	commit  func(func(*bolt.Tx) error) error // db.Update, unless a test makes the disk fail

	// These are as Open found them.
	opened      Progress
	lastWritten time.Time

	dbMu    sync.RWMutex // the writer may replace db
	db      *bolt.DB
	mapping mapping

	requests  chan *request
	closing   chan struct{}
	stopped   chan struct{} // closed when the writer has ended
	closeOnce sync.Once
	impatient atomic.Bool

	broken     context.Context
	markBroken context.CancelCauseFunc

	mu      sync.Mutex
	durable queue
	// These are closed and replaced: when there are more records, and after every commit.
	grown, committed chan struct{}
	failure          error
	follower         func(Progress)
}

// Open opens or creates the spool in a folder, and holds the folder until Close.
// A damaged file is refused and left as it is.
func Open(options Options) (*Spool, error) {
	if options.MaxSize < MinSize {
		return nil, errTooSmall
	}
	if err := os.MkdirAll(options.Dir, 0o750); err != nil {
		return nil, fmt.Errorf("making the state folder: %w", err)
	}
	lock, err := lockFolder(options.Dir)
	if err != nil {
		return nil, err
	}
	s := &Spool{
		options:   options,
		path:      Path(options.Dir),
		lock:      lock,
		requests:  make(chan *request),
		closing:   make(chan struct{}),
		stopped:   make(chan struct{}),
		grown:     make(chan struct{}),
		committed: make(chan struct{}),
	}
	s.broken, s.markBroken = context.WithCancelCause(context.Background())
	s.db, err = openFile(s.path, options.Log)
	if err != nil {
		return nil, errors.Join(describe(s.path, err), lock.Close())
	}
	if err := s.view(s.loadQueue); err != nil {
		return nil, errors.Join(err, s.guarded(s.db.Close), lock.Close())
	}
	s.commit = func(work func(*bolt.Tx) error) error { return s.db.Update(work) }
	go newWriter(s).run()
	return s, nil
}

// Close lets a commit in progress finish, fails those that wait, and releases the folder.
func (s *Spool) Close() (err error) {
	s.closeOnce.Do(func() {
		close(s.closing)
		select {
		case <-s.stopped:
		case <-s.broken.Done():
		}
		err = errors.Join(describe(s.path, s.guarded(func() error { return s.db.Close() })), s.lock.Close())
	})
	return err
}

// StopWaiting is for a process that is about to end. From now on, a disk that refuses a few more
// writes fails every commit, where it would have made them wait.
func (s *Spool) StopWaiting() { s.impatient.Store(true) }

// Commit implements Store.
func (s *Spool) Commit(update *Update) error {
	if update.Empty() {
		return nil
	}
	return s.submit(&request{update: update})
}

func (s *Spool) submit(r *request) error {
	r.done = make(chan error, 1)
	select {
	case s.requests <- r:
	case <-s.broken.Done():
	case <-s.stopped:
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.failure
	}
	select {
	case err := <-r.done:
		return err
	case <-s.broken.Done():
		return describe(s.path, context.Cause(s.broken))
	}
}

// Get implements Store.
func (s *Spool) Get(table Table, key []byte) (value []byte, err error) {
	err = s.view(func(tx *bolt.Tx) error {
		stored, err := get(tx, table.bucket(), key)
		value = bytes.Clone(stored)
		return err
	})
	return value, err
}

// Each implements Store.
func (s *Spool) Each(table Table, prefix []byte, visit func(key, value []byte) error) error {
	var visitErr error
	err := s.view(func(tx *bolt.Tx) error {
		return each(tx, table.bucket(), prefix, func(key, value []byte) bool {
			visitErr = visit(key, value)
			return visitErr == nil
		})
	})
	if err != nil {
		return err
	}
	return visitErr
}

// each visits checked entries until visit returns false.
func each(tx *bolt.Tx, bucket string, prefix []byte, visit func(key, value []byte) bool) error {
	entries := tx.Bucket([]byte(bucket))
	if entries == nil {
		return nil
	}
	cursor := entries.Cursor()
	for key, sealed := cursor.Seek(prefix); key != nil && bytes.HasPrefix(key, prefix); key, sealed = cursor.Next() {
		value, err := unseal(bucket, key, sealed)
		if err != nil || !visit(key, value) {
			return err
		}
	}
	return nil
}

func (s *Spool) view(read func(*bolt.Tx) error) error {
	select {
	case <-s.closing:
		return ErrClosed
	default:
		s.dbMu.RLock()
		defer s.dbMu.RUnlock()
		return describe(s.path, s.guarded(func() error { return s.db.View(read) }))
	}
}
