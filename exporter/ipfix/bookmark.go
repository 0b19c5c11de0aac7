package ipfix

import (
	"errors"
	"math"
	"math/rand/v2"
	"time"
)

// Progress is stored after this many records or this long, which bounds what a kill sends twice.
const (
	saveRecords  = 1024
	saveInterval = 100 * time.Millisecond
)

const (
	stateVersion = 1
	stateSize    = 1 + 4 + 8 + 4
)

// state is what a collector keeps with its cursor, after a version byte.
type state struct {
	drawnDomain uint32
	resume      place
}

func (s state) encode() []byte {
	stored := be.AppendUint32([]byte{stateVersion}, s.drawnDomain)
	return be.AppendUint32(be.AppendUint64(stored, s.resume.record), s.resume.sequence)
}

func decodeState(stored []byte) (state, error) {
	if len(stored) != stateSize || stored[0] != stateVersion {
		return state{}, errors.New("its state in the spool was written by a later release")
	}
	return state{be.Uint32(stored[1:]), place{record: be.Uint64(stored[5:]), sequence: be.Uint32(stored[13:])}}, nil
}

// progress is how far a collector has got.
type progress struct {
	keepFrom uint64 // the first record that it may still need
	resume   place  // where a new process starts
}

func progressAt(p place) progress { return progress{keepFrom: p.record, resume: p} }

// cursor is a spool.Cursor.
type cursor interface {
	Load() (position uint64, state []byte)
	Save(position uint64, state []byte) error
}

// bookmark is a collector's progress in the spool.
type bookmark struct {
	cursor      cursor
	now         func() time.Time
	drawnDomain uint32
	saved       progress
	savedAt     time.Time
	exists      bool
}

func loadBookmark(cursor cursor, now func() time.Time) (*bookmark, error) {
	position, stored := cursor.Load()
	if len(stored) == 0 {
		return &bookmark{cursor: cursor, now: now, drawnDomain: 1 + rand.Uint32N(math.MaxInt32), saved: progressAt(place{record: position})}, nil
	}
	s, err := decodeState(stored)
	if err != nil {
		return nil, err
	}
	return &bookmark{cursor: cursor, now: now, drawnDomain: s.drawnDomain, saved: progress{position, s.resume}, exists: true}, nil
}

// due is when to save this progress, or the zero time if it is saved.
func (b *bookmark) due(now time.Time, p progress) time.Time {
	switch {
	case p == b.saved:
		return time.Time{}
	case p.resume.record >= b.saved.resume.record+saveRecords || b.savedAt.IsZero():
		return now
	default:
		return b.savedAt.Add(saveInterval)
	}
}

// save counts the interval from its own end, or a slow disk would leave no time for sending.
func (b *bookmark) save(p progress) error {
	if b.exists && p == b.saved {
		return nil
	}
	if err := b.cursor.Save(p.keepFrom, state{b.drawnDomain, p.resume}.encode()); err != nil {
		return err
	}
	b.saved, b.savedAt, b.exists = p, b.now(), true
	return nil
}
