package spool

import (
	"fmt"
	"os"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"

	"tallygate/spool/record"
)

// repairBatch bounds the memory of one transaction of a repair, in blocks or entries.
const repairBatch = 256

// Repair rebuilds a damaged spool from what can be read of it, and reports what was lost in an
// overflow record. The damaged file is kept under the name returned. A sound spool is left alone,
// and the name is then empty.
func Repair(dir string) (report Report, kept string, err error) {
	err = withSalvage(dir, func(s *salvage) (err error) {
		if report, err = s.report(nil); err != nil || len(report.Problems) == 0 {
			return err
		}
		// A link, so that the damaged file never leaves its place before the new one takes it.
		kept = s.path + ".damaged-" + time.Now().UTC().Format("20060102T150405.000")
		if err := os.Link(s.path, kept); err != nil {
			return fmt.Errorf("keeping the damaged spool: %w", err)
		}
		return describe(s.path, create(s.path, s.rebuild))
	})
	return report, kept, err
}

func (s *salvage) rebuild(db *bolt.DB) error {
	for entries := range slices.Chunk(s.entries, repairBatch*16) {
		if err := db.Update(func(tx *bolt.Tx) error { return applyChanges(tx, entries) }); err != nil {
			return err
		}
	}
	r := rebuilder{db: db}
	r.mapping = new(mapping)
	r.totals = s.totals
	r.Oldest, r.Next, r.Size = r.Delivered, r.Delivered, 0
	err := s.eachBlock(func(block *Block) error {
		// Beyond the totals lies a commit whose producers' progress is lost. They will make those
		// records again if they can, so keeping these could bill them twice.
		if block.First >= s.totals.Next {
			return nil
		}
		return r.add(block)
	})
	if err != nil {
		return err
	}
	// An ID that may have been delivered is never given to another record.
	r.addHole(s.end())
	now := time.Now().UnixMilli()
	var loss record.Batch
	damage := record.Overflow{Start: now, End: now, Cause: record.SpoolDamage, UnmeasuredEvents: s.missing() + s.end() - s.totals.Next}
	loss.AddOverflow(&damage)
	r.countOverflow(damage)
	return r.flush(loss.Frames())
}

// rebuilder writes recovered blocks to a new file, with holes between them.
type rebuilder struct {
	transaction
	db      *bolt.DB
	waiting []Block
	end     uint64
}

func (r *rebuilder) add(block *Block) error {
	r.Oldest = min(r.Oldest, block.First)
	r.addHole(block.First)
	kept := *block
	kept.Frames = slices.Clone(block.Frames)
	r.waiting, r.end = append(r.waiting, kept), block.end()
	if len(r.waiting) < repairBatch {
		return nil
	}
	return r.flush(nil)
}

func (r *rebuilder) addHole(end uint64) {
	if first := max(r.end, r.Oldest); first < end {
		r.waiting = append(r.waiting, Block{First: first, Count: int(end - first), delivered: r.Delivered})
	}
}

func (r *rebuilder) flush(last record.Frames) error {
	return r.db.Update(func(tx *bolt.Tx) error {
		r.begin(tx)
		for i := range r.waiting {
			if err := r.putBlock(&r.waiting[i]); err != nil {
				return err
			}
		}
		r.waiting = nil
		if err := r.appendAll(last); err != nil {
			return err
		}
		return r.store(tx)
	})
}
