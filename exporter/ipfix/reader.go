package ipfix

import (
	"fmt"

	"tallygate/spool"
	"tallygate/spool/record"
)

// queue is the part of a spool.Spool that a reader uses.
type queue interface {
	Head() (next uint64, grown <-chan struct{})
	Read(from uint64, block *spool.Block) (found bool, err error)
}

// reader is the spool as a source. It passes over records that were deleted at the size cap.
type reader struct {
	spool  queue
	next   uint64
	block  spool.Block
	frames record.Frames // the block from next on
	err    error
}

func (r *reader) peek() (record.Record, bool) {
	if len(r.frames) == 0 && r.err == nil {
		r.load()
	}
	first, _, ok := r.frames.Next(r.next)
	if ok && int(first.Template-record.Flow4ID) >= len(templates) {
		r.err = fmt.Errorf("record %d has the unknown template %d: a newer version wrote this spool", first.ID, first.Template)
	}
	return first, ok && r.err == nil
}

func (r *reader) advance() {
	_, r.frames, _ = r.frames.Next(r.next)
	r.next++
}

func (r *reader) load() {
	head, _ := r.spool.Head()
	var found bool
	if found, r.err = r.spool.Read(r.next, &r.block); r.err != nil {
		return
	}
	if !found {
		r.next = max(r.next, head)
		return
	}
	r.next, r.frames = r.block.From(r.next)
}
