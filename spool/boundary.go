package spool

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"
)

// boundariesTable has each Boundary that a consumer may still meet, by its To.
const boundariesTable Table = "boundaries"

const (
	// exactIDs is where JSON readers begin to round.
	exactIDs = 1 << 53
	// A jump spans at most this part of the IDs that are left, so that they last for any number of reboots.
	jumpShare = 4096
	// smallestSpan holds for a spool whose IDs began under a clock that was centuries ahead.
	smallestSpan = 1 << 24
)

// Boundary is where the records take a new identity. No record has an ID from From up to To.
type Boundary struct {
	From, To uint64
	// BootTime is the clock at the boundary, in Unix seconds, and Salt a random number. Consumers
	// derive their numbering from these, so that every copy of the spool numbers a record alike.
	BootTime uint32
	Salt     uint64
}

// Boundaries is in ascending order.
type Boundaries []Boundary

// Count returns how many records have an ID from one up to another.
func (all Boundaries) Count(from, to uint64) uint64 {
	count := to - min(from, to)
	for _, b := range all {
		low, high := max(b.From, from), min(b.To, to)
		count -= high - min(low, high)
	}
	return count
}

// After returns the first boundary that a consumer at this position has not passed.
func (all Boundaries) After(position uint64) (Boundary, bool) {
	index := slices.IndexFunc(all, func(b Boundary) bool { return b.To > position })
	if index < 0 {
		return Boundary{}, false
	}
	return all[index], true
}

// Boundaries returns those that a consumer may still meet. They change only by Renew.
func (s *Spool) Boundaries() Boundaries { return s.snapshot().boundaries }

// Renew gives all later records a new identity, with IDs beyond above, and commits the update
// with that. Its own records are the first of them. No consumer may be running.
func (s *Spool) Renew(above uint64, update *Update) error {
	boundary := &Boundary{To: above, BootTime: uint32(time.Now().Unix()), Salt: rand.Uint64()}
	return s.submit(&request{update: update, boundary: boundary})
}

// jumpFrom draws the ID at which a new identity begins. The clock has no part in it: it may be
// wrong, and clones share it.
func jumpFrom(id uint64) uint64 {
	span := max((exactIDs-min(id, exactIDs))/jumpShare, smallestSpan)
	return id + span/16 + rand.Uint64N(span)
}

// renew ends the present identity. Of the boundary's IDs, To is only a lower bound so far.
func (t *transaction) renew(boundary Boundary) error {
	// Another copy of this spool may have released the same sums, so they belong to the old identity.
	err := t.releaseHeld()
	if err != nil {
		return err
	}
	boundary.From = t.Next
	boundary.To = jumpFrom(max(t.Next, boundary.To))
	err = t.storeBoundary(boundary)
	if err != nil {
		return err
	}
	if t.Oldest == t.Next {
		t.Oldest, t.Delivered, t.Next = boundary.To, boundary.To, boundary.To
		return nil
	}
	return t.putBlock(&Block{First: boundary.From, Count: int(boundary.To - boundary.From), delivered: t.Delivered})
}

// storeBoundary drops those that have left the queue. A consumer that is still behind one meets the new one.
func (t *transaction) storeBoundary(boundary Boundary) error {
	var update Update
	var kept Boundaries
	for _, old := range t.boundaries {
		if old.To <= t.Oldest {
			update.Delete(boundariesTable, be.AppendUint64(nil, old.To))
		} else {
			kept = append(kept, old)
		}
	}
	value, err := binary.Append(nil, be, boundary)
	if err != nil {
		return err
	}
	update.Put(boundariesTable, be.AppendUint64(nil, boundary.To), value)
	kept = append(kept, boundary)
	t.boundaries = kept
	return applyChanges(t.tx, update.changes)
}

// with ignores what follows the fields that this version knows.
func (all Boundaries) with(stored []byte) Boundaries {
	var boundary Boundary
	_, err := binary.Decode(stored, be, &boundary)
	if err != nil {
		return all
	}
	return append(all, boundary)
}

func loadBoundaries(tx *bolt.Tx) (all Boundaries, err error) {
	err = each(tx, boundariesTable.bucket(), nil, func(_, value []byte) bool {
		all = all.with(value)
		return true
	})
	return all, err
}

func (s *salvage) boundaries() (all Boundaries) {
	for _, entry := range s.entries {
		if entry.bucket == boundariesTable.bucket() {
			all = all.with(entry.sealed[crcSize:])
		}
	}
	return all
}
