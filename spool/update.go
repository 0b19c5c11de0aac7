package spool

import (
	"bytes"

	"tallygate/spool/record"
)

// Table names a set of keys and values in the state store. Tables share the spool's
// file and transactions, but not its size cap. Each has one owner, which versions its values.
type Table string

func (t Table) bucket() string { return statePrefix + string(t) }

// Store is the spool as a producer sees it.
type Store interface {
	// Commit stores the update whole or not at all, and returns once it is on disk. At the size
	// cap or on a full disk it still succeeds, with the flows summed into overflow; while the disk
	// takes no write at all it waits. An error is final: the spool is closed or damaged, and the
	// next process finds either all of the update or none of it.
	Commit(update *Update) error
	// Get returns a copy of a committed value, or nil if there is none.
	Get(table Table, key []byte) ([]byte, error)
	// Each visits, in order, the keys that start with prefix. The slices last only for the
	// call, which must not use the store.
	Each(table Table, prefix []byte, visit func(key, value []byte) error) error
}

// Update is records together with the producer's progress, committed in one transaction.
// The zero value is empty and ready.
type Update struct {
	Records record.Batch
	changes []change
}

// change sets a key, or deletes it if sealed is nil.
type change struct {
	bucket string
	key    []byte
	sealed []byte
}

// Put sets a key, of 1 to 1,024 bytes. It copies its arguments.
func (u *Update) Put(table Table, key, value []byte) {
	u.changes = append(u.changes, change{table.bucket(), bytes.Clone(key), seal(table.bucket(), key, value)})
}

// Delete removes a key, if it exists.
func (u *Update) Delete(table Table, key []byte) {
	u.changes = append(u.changes, change{bucket: table.bucket(), key: bytes.Clone(key)})
}

// Changes visits the puts and deletes in order, for a Store that is not a spool. A delete has a nil value.
func (u *Update) Changes(visit func(table Table, key, value []byte)) {
	for _, c := range u.changes {
		visit(Table(c.bucket[len(statePrefix):]), c.key, c.sealed[min(crcSize, len(c.sealed)):])
	}
}

// Empty reports whether committing the update would change nothing.
func (u *Update) Empty() bool { return u.Records.Len() == 0 && len(u.changes) == 0 }

// Reset empties the update for reuse.
func (u *Update) Reset() {
	u.Records.Reset()
	clear(u.changes)
	u.changes = u.changes[:0]
}
