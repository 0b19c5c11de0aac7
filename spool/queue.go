package spool

import (
	"bytes"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// Settings are the options that can change while the spool is open.
type Settings struct {
	MaxSize   uint64
	Consumers []Consumer
}

// queue is the totals together with where each consumer stands.
type queue struct {
	totals
	Settings
	places []place // in the order of Consumers
	// boundaries is replaced, never changed.
	boundaries Boundaries
}

type place struct {
	position uint64 // the first record that the consumer still needs
	state    []byte
	skipped  uint64 // records deleted before it got to them, in this process
}

func (q queue) clone() queue {
	q.places = slices.Clone(q.places)
	return q
}

func (q *queue) pending(position uint64) uint64 {
	return q.boundaries.Count(max(position, q.Oldest), q.Next)
}

// positionSize is what precedes the state in a stored place.
const positionSize = 8

func (p place) encode() []byte { return append(be.AppendUint64(nil, p.position), p.state...) }

func decodePlace(value []byte) place {
	return place{position: be.Uint64(value), state: bytes.Clone(value[positionSize:])}
}

func (s *Spool) loadQueue(tx *bolt.Tx) (err error) {
	if s.durable.totals, err = loadTotals(tx); err != nil {
		return err
	}
	s.opened = s.durable.progress()
	s.lastWritten, err = loadWriteTime(tx)
	if err != nil {
		return err
	}
	s.durable.boundaries, err = loadBoundaries(tx)
	if err != nil {
		return err
	}
	err = s.durable.configure(tx, Settings{s.options.MaxSize, s.options.Consumers})
	if err != nil {
		return err
	}
	return each(tx, cursorsBucket, nil, func(name, value []byte) bool {
		if s.durable.indexOf(string(name)) < 0 {
			s.warnOfBacklog(&s.durable, string(name), decodePlace(value))
		}
		return true
	})
}

func (s *Spool) warnOfBacklog(q *queue, name string, left place) {
	if left.position >= q.Oldest && q.pending(left.position) > 0 {
		s.options.Log.Warn("a consumer with undelivered records is no longer configured", "consumer", name, "records", q.pending(left.position))
	}
}

// configure finds each consumer's place; a new one starts at the oldest block. The cursor of a
// consumer that is no longer configured stays in the file, for its return, but keeps no records.
func (q *queue) configure(tx *bolt.Tx, settings Settings) error {
	places := make([]place, len(settings.Consumers))
	for i, consumer := range settings.Consumers {
		stored, err := get(tx, cursorsBucket, []byte(consumer.Name))
		switch known := q.indexOf(consumer.Name); {
		case err != nil:
			return err
		case known >= 0:
			places[i] = q.places[known]
		case stored != nil:
			places[i] = decodePlace(stored)
		default:
			places[i].position = q.Oldest
		}
	}
	q.Settings, q.places = settings, places
	return nil
}

func (s *Settings) indexOf(name string) int {
	return slices.IndexFunc(s.Consumers, func(c Consumer) bool { return c.Name == name })
}

// Configure changes the size cap and the consumers, whose other cursors stay good. Records that only
// a dropped consumer needed are deleted. It waits and fails as Commit does.
func (s *Spool) Configure(settings Settings) error {
	before := s.snapshot()
	if before.MaxSize == settings.MaxSize && slices.Equal(before.Consumers, settings.Consumers) {
		return nil
	}
	if settings.MaxSize < MinSize {
		return errTooSmall
	}
	for i, consumer := range before.Consumers {
		if settings.indexOf(consumer.Name) < 0 {
			s.warnOfBacklog(&before, consumer.Name, before.places[i])
		}
	}
	if err := s.submit(&request{settings: &settings}); err != nil || !s.snapshot().Full {
		return err
	}
	return s.submit(&request{}) // a higher cap holds from the next transaction, which ends the full state
}

// snapshot returns the queue as it is on disk. The writer never changes a published one.
func (s *Spool) snapshot() queue {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.durable
}
