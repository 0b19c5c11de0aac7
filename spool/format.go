package spool

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"

	"tallygate/spool/record"
)

// formatVersion changes only together with a migration: a released spool must keep opening.
const formatVersion = 1

// Path returns the spool's file in a state folder.
func Path(dir string) string { return filepath.Join(dir, fileName) }

// The files in the state folder.
const (
	fileName    = "spool.db"
	ballastName = "spool.ballast"
)

// The buckets of the bbolt file, and the keys of the first.
const (
	metaBucket    = "meta"
	blocksBucket  = "blocks"  // by the ID of the block's last record; spent ones may come first
	cursorsBucket = "cursors" // by consumer: a position, then the consumer's own state
	heldBucket    = "held"    // the accumulators of a full spool
	statePrefix   = "state/"  // followed by the name of a Table

	formatKey  = "format"
	totalsKey  = "totals"
	writtenKey = "written" // the time of the last commit
)

// totals describes the queue, and is rewritten by every commit.
type totals struct {
	Commits uint64
	// The blocks hold every record ID from Oldest up to Next, in Size bytes.
	// No consumer needs a record before Delivered.
	Oldest, Delivered, Next uint64
	Size                    uint64
	// Full says that new records go to the accumulators.
	Full bool

	MeteredOctets, MeteredPackets uint64
	OverflowOctets                uint64
	ShedRecords                   uint64
	// Overflows comes last, and those that the file lacks are zero.
	Overflows [len(record.Causes)]OverflowSums
}

// newTotals starts record IDs at the time in microseconds. So they do not repeat those of a spool
// that this one replaces, and they stay below 2^53, where JSON readers begin to round.
func newTotals() totals {
	now := time.Now()
	first := uint64(max(now.UnixMicro(), 1))
	if now.Year() < 2025 { // a clock that was never set shows much the same time after every boot
		first = jumpFrom(first)
	}
	return totals{Oldest: first, Delivered: first, Next: first}
}

func (t *totals) store(tx *bolt.Tx) error {
	value, err := binary.Append(nil, be, t)
	if err != nil {
		return err
	}
	return put(tx, metaBucket, []byte(totalsKey), value)
}

func decodeTotals(value []byte) (t totals, err error) {
	if _, err := binary.Decode(slices.Concat(value, make([]byte, binary.Size(t.Overflows))), be, &t); err != nil {
		return t, damaged("the queue's totals are missing")
	}
	return t, nil
}

func loadTotals(tx *bolt.Tx) (totals, error) {
	value, err := get(tx, metaBucket, []byte(totalsKey))
	if err != nil {
		return totals{}, err
	}
	return decodeTotals(value)
}

func checkFormat(value []byte) error {
	if len(value) != 4 {
		return damaged("the format version is missing")
	}
	if version := be.Uint32(value); version != formatVersion {
		return fmt.Errorf("it has format version %d and this release reads version %d: install the release that wrote it, or a later one",
			version, formatVersion)
	}
	return nil
}

// get returns a checked value, valid within the transaction, or nil if there is none.
func get(tx *bolt.Tx, bucket string, key []byte) ([]byte, error) {
	entries := tx.Bucket([]byte(bucket))
	if entries == nil {
		return nil, nil
	}
	sealed := entries.Get(key)
	if sealed == nil {
		return nil, nil
	}
	return unseal(bucket, key, sealed)
}

func put(tx *bolt.Tx, bucket string, key, value []byte) error {
	return change{bucket, key, seal(bucket, key, value)}.apply(tx)
}

func applyChanges(tx *bolt.Tx, changes []change) error {
	for _, c := range changes {
		if err := c.apply(tx); err != nil {
			return err
		}
	}
	return nil
}

func (c change) apply(tx *bolt.Tx) error {
	entries, err := tx.CreateBucketIfNotExists([]byte(c.bucket))
	if err != nil {
		return err
	}
	if c.sealed == nil {
		return entries.Delete(c.key)
	}
	return entries.Put(c.key, c.sealed)
}
