package spool

import (
	"errors"
	"math"

	bolt "go.etcd.io/bbolt"

	"tallygate/spool/record"
)

// transaction applies a group of requests to the file and to its own copy of the queue.
type transaction struct {
	queue
	limit  uint64       // the size cap for this transaction
	cause  record.Cause // given to flows that do not fit
	wanted uint64       // bytes of spent blocks to delete

	mapping *mapping
	tx      *bolt.Tx
	blocks  *bolt.Bucket
}

// hasRoom reports whether a full queue may take records again. It waits for a tenth to be free,
// so that it does not flap with every block.
func (t *totals) hasRoom(limit uint64) bool { return t.Size < limit-limit/10 }

func (t *transaction) begin(tx *bolt.Tx) {
	t.tx, t.blocks = tx, tx.Bucket([]byte(blocksBucket))
	t.blocks.FillPercent = 1 // keys only ascend
	t.Commits++
}

func (t *transaction) run(tx *bolt.Tx, group []*request) error {
	t.begin(tx)
	for _, r := range group {
		if r.settings != nil && !r.applied {
			if err := t.configure(tx, *r.settings); err != nil {
				return err
			}
		}
		if r.cursor != nil && !r.applied {
			if err := t.move(r.cursor.name, r.place); err != nil {
				return err
			}
		}
	}
	if err := t.trim(); err != nil {
		return err
	}
	for _, r := range group {
		if r.boundary != nil && !r.applied {
			err := t.renew(*r.boundary)
			if err != nil {
				return err
			}
		}
		if r.update != nil && !r.applied {
			if err := t.apply(r.update); err != nil {
				return err
			}
		}
	}
	if err := t.reclaim(t.wanted); err != nil {
		return err
	}
	return errors.Join(t.store(tx), storeWriteTime(tx))
}

func (t *transaction) move(name string, to place) error {
	if index := t.indexOf(name); index >= 0 {
		t.places[index].position, t.places[index].state = to.position, to.state
	}
	return put(t.tx, cursorsBucket, []byte(name), to.encode())
}

// trim drops the blocks that every consumer has passed, and ends the full state if that makes room.
// With no consumer it drops nothing: the records wait for one to be configured again.
func (t *transaction) trim() error {
	if len(t.Consumers) > 0 {
		t.Delivered = max(t.Oldest, t.slowest(false))
		if err := t.dropBlocks(t.Delivered, 0); err != nil {
			return err
		}
	}
	if !t.Full || t.limit == 0 {
		return nil
	}
	if err := t.skipOptional(t.limit / 5); err != nil || !t.hasRoom(t.limit) {
		return err
	}
	t.Full = false
	return t.releaseHeld()
}

// skipOptional tries to free room bytes by dropping blocks that only optional consumers still need.
func (t *transaction) skipOptional(room uint64) error {
	if len(t.Consumers) == 0 || room > t.limit {
		return nil
	}
	return t.dropBlocks(t.slowest(true), t.limit-room)
}

func (t *transaction) slowest(requiredOnly bool) uint64 {
	position := t.Next
	for i, consumer := range t.Consumers {
		if consumer.Required || !requiredOnly {
			position = min(position, t.places[i].position)
		}
	}
	return position
}

// dropBlocks takes the oldest blocks that lie wholly before a record off the queue, until it is down to size.
func (t *transaction) dropBlocks(before, size uint64) error {
	for t.Oldest < before && t.Size > size {
		key, stored := t.blocks.Cursor().Seek(be.AppendUint64(nil, t.Oldest))
		if len(key) == blockKeySize && be.Uint64(key) >= before {
			return nil
		}
		block, ok := unwantedBlock(key, stored)
		if !ok || block.First != t.Oldest {
			return missingBlock(t.Oldest)
		}
		t.mapping.passed(t.tx, block.size())
		t.Oldest, t.Size = block.end(), t.Size-block.size()
		t.Delivered = max(t.Delivered, t.Oldest)
		for i := range t.places {
			place := &t.places[i]
			place.skipped += t.boundaries.Count(max(place.position, block.First), block.end())
		}
	}
	return nil
}

func (t *transaction) apply(update *Update) error {
	if err := applyChanges(t.tx, update.changes); err != nil {
		return err
	}
	frames := update.Records.Frames()
	for r := range frames.All(0) {
		octets, packets := r.Traffic()
		t.MeteredOctets += octets
		t.MeteredPackets += packets
		if r.Template == record.OverflowID {
			t.OverflowOctets += octets
			t.countOverflow(r.Overflow())
		}
	}
	if len(t.Consumers) == 0 {
		return nil
	}
	for len(frames) > 0 && !t.Full {
		if err := t.skipOptional(min(uint64(blockOverhead+len(frames)), maxBlockFrames, t.limit/2+1)); err != nil {
			return err
		}
		rest, err := t.appendBlock(frames, t.limit-min(t.Size, t.limit))
		if err != nil {
			return err
		}
		t.Full, frames = len(rest) == len(frames), rest
	}
	return t.hold(frames)
}

// appendAll stores records whatever the size cap.
func (t *transaction) appendAll(frames record.Frames) (err error) {
	for len(frames) > 0 && err == nil {
		frames, err = t.appendBlock(frames, math.MaxUint64)
	}
	return err
}

// appendBlock stores the first records as one block of at most room bytes, and returns the others.
func (t *transaction) appendBlock(frames record.Frames, room uint64) (rest record.Frames, err error) {
	block := Block{First: t.Next, delivered: t.Delivered}
	for rest = frames; block.Count < maxBlockRecords; block.Count++ {
		_, after, ok := rest.Next(0)
		length := len(frames) - len(after)
		if !ok || length > maxBlockFrames || uint64(blockOverhead+length) > room {
			break
		}
		block.Frames, rest = frames[:length], after
	}
	if block.Count == 0 {
		return frames, nil
	}
	return rest, t.putBlock(&block)
}

func (t *transaction) putBlock(block *Block) error {
	t.Next, t.Size = block.end(), t.Size+block.size()
	t.wanted += block.size()
	t.mapping.passed(t.tx, block.size())
	return t.blocks.Put(block.key(), block.encode())
}
