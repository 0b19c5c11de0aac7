package spool

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"tallygate/spool/internal/boltfile"
	"tallygate/spool/record"
)

// maxProblems bounds a report on a file that is damaged throughout.
const maxProblems = 50

// salvage is what can be read from a stopped agent's spool. It never writes to the file.
type salvage struct {
	path       string
	lock, file *os.File
	size       int64

	totals     totals
	haveTotals bool
	entries    []change // the intact cursors, accumulators and state
	blocks     []extent // in order, without overlap
	problems   []string
	formatErr  error
}

// extent is where an intact block lies in the file.
type extent struct {
	first, end uint64
	delivered  uint64
	offset     int64
	size       int
}

func extentOf(block *Block, offset int64) extent {
	return extent{block.First, block.end(), block.delivered, offset, blockHeaderSize + len(block.Frames)}
}

// withSalvage reads the spool in a folder and holds the folder while use runs.
func withSalvage(dir string, use func(*salvage) error) (err error) {
	s := &salvage{path: Path(dir)}
	if s.lock, err = lockFolder(dir); err != nil {
		return err
	}
	defer s.lock.Close()
	if s.file, err = openRegular(s.path); err != nil {
		return describe(s.path, err)
	}
	defer s.file.Close()
	if err := s.read(); err != nil {
		return describe(s.path, err)
	}
	return use(s)
}

func (s *salvage) read() error {
	info, err := s.file.Stat()
	if err != nil {
		return err
	}
	s.size = info.Size()
	walk(s.file, s.visitor())
	if !s.haveTotals && len(s.entries) == 0 && s.formatErr == nil {
		s.searchRoots()
	}
	if s.formatErr != nil {
		return s.formatErr
	}
	if !s.haveTotals || len(s.problems) > 0 || !s.complete() {
		s.searchFile()
	}
	if !s.haveTotals {
		s.problem("the queue's totals are lost, so records may be missing, and some that were already delivered may be among those recovered")
		s.guessTotals()
	}
	return nil
}

func (s *salvage) problem(text string) {
	if len(s.problems) < maxProblems && !slices.Contains(s.problems, text) {
		s.problems = append(s.problems, text)
	}
}

func (s *salvage) visitor() boltfile.Visitor {
	return boltfile.Visitor{Problem: s.problem, Entry: s.addEntry}
}

func (s *salvage) addEntry(entry boltfile.Entry) {
	if entry.Bucket == blocksBucket {
		s.addIndexedBlock(entry)
		return
	}
	value, err := checkEntry(entry)
	switch {
	case err != nil:
		s.problem(err.Error())
	case entry.Bucket != metaBucket:
		s.entries = append(s.entries, change{entry.Bucket, bytes.Clone(entry.Key), bytes.Clone(entry.Value)})
	case string(entry.Key) == formatKey:
		s.formatErr = checkFormat(value)
	case string(entry.Key) == totalsKey:
		s.totals, err = decodeTotals(value)
		s.haveTotals = err == nil
	}
}

func (s *salvage) addIndexedBlock(entry boltfile.Entry) {
	block, ok := decodeBlock(entry.Value)
	if !ok || !bytes.Equal(entry.Key, block.key()) {
		s.problem(fmt.Sprintf("the block at offset %d fails its checksum", entry.Offset))
		return
	}
	s.addBlock(extentOf(&block, entry.Offset))
}

// addBlock keeps a block unless it overlaps one that was found earlier.
func (s *salvage) addBlock(block extent) {
	at, _ := slices.BinarySearchFunc(s.blocks, block.first, func(e extent, first uint64) int { return cmp.Compare(e.end-1, first) })
	if at == len(s.blocks) || block.end <= s.blocks[at].first {
		s.blocks = slices.Insert(s.blocks, at, block)
	}
}

// complete reports whether the blocks found include all that the totals promise.
func (s *salvage) complete() bool {
	next := s.totals.Oldest
	for _, block := range s.blocks {
		if block.first == next { // spent ones come before it
			next = block.end
		}
	}
	if next != s.totals.Next {
		s.problem(fmt.Sprintf("the index does not lead to record %d", next))
	}
	return next == s.totals.Next
}

// eachBlock reads, in order, the blocks that hold undelivered records.
func (s *salvage) eachBlock(visit func(*Block) error) error {
	var stored []byte
	for _, extent := range s.blocks {
		if extent.end <= s.totals.Delivered {
			continue
		}
		stored = slices.Grow(stored[:0], extent.size)[:extent.size]
		read, err := s.file.ReadAt(stored, extent.offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return describe(s.path, err)
		}
		clear(stored[read:]) // as when it passed its checksum
		block, err := blockHolding(extent.first, stored)
		if err != nil {
			return describe(s.path, err)
		}
		if err := visit(&block); err != nil {
			return err
		}
	}
	return nil
}

// eachRecord visits the undelivered records, then the accumulators with the IDs that they would get.
func (s *salvage) eachRecord(visit func(record.Record) error) error {
	err := s.eachBlock(func(block *Block) error {
		for r := range block.Frames.All(block.First) {
			if r.ID < s.totals.Delivered {
				continue
			}
			if err := visit(r); err != nil {
				return err
			}
		}
		return nil
	})
	next := s.end()
	for _, entry := range s.entries {
		if entry.bucket == heldBucket && err == nil {
			held := heldRecord(entry.key, entry.sealed[crcSize:])
			held.ID, next = next, next+1
			err = visit(held)
		}
	}
	return err
}

// end is the ID after every record that the file knows of.
func (s *salvage) end() uint64 {
	if len(s.blocks) == 0 {
		return s.totals.Next
	}
	return max(s.totals.Next, s.blocks[len(s.blocks)-1].end)
}

// missing counts the undelivered records before end that no intact block holds.
func (s *salvage) missing() uint64 {
	boundaries := s.boundaries()
	missing := boundaries.Count(s.totals.Delivered, s.totals.Next)
	for _, block := range s.blocks {
		if first, end := max(block.first, s.totals.Delivered), min(block.end, s.totals.Next); first < end {
			missing -= boundaries.Count(first, end)
		}
	}
	return missing
}
