package capture

import (
	"context"
	"math"

	"tallygate/collectors/packet"
)

const (
	batchSize    = 2048
	batchesAhead = 8
	// largestUsualPacket leaves room above 1,500 for the headers of a tunnel.
	largestUsualPacket = 1600
	// toTheEnd is an offset that no capture reaches.
	toTheEnd = math.MaxInt64
)

// Totals is what a run of frames held.
type Totals struct {
	Octets, Packets uint64
	Frames          packet.Tally
	// oversize counts the packets that are larger than a link without jumbo frames carries.
	oversize uint64
}

// Add adds other to t.
func (t *Totals) Add(other *Totals) {
	t.Octets += other.Octets
	t.Packets += other.Packets
	t.oversize += other.oversize
	t.Frames.Add(&other.Frames)
}

// batch is decoded frames, on their way to a cache.
type batch struct {
	packets []packet.Packet
	totals  Totals
	// unknown is the link type of the last frame whose outcome was packet.UnknownLink.
	unknown packet.LinkType
}

func (b *batch) reset() { *b = batch{packets: b.packets[:0]} }

func (b *batch) full() bool { return len(b.packets) >= batchSize }

func (b *batch) decode(frame *packet.Frame) {
	for more := true; more; more = frame.Next() {
		n := len(b.packets)
		if n < cap(b.packets) {
			b.packets = b.packets[:n+1]
		} else {
			b.packets = append(b.packets, packet.Packet{})
		}
		p := &b.packets[n]
		outcome := frame.Decode(p)
		b.totals.Frames[outcome]++
		b.totals.Octets += p.Octets
		b.totals.Packets += uint64(p.Packets)
		if p.Octets > largestUsualPacket {
			b.totals.oversize++
		}
		if outcome == packet.UnknownLink {
			b.unknown = frame.Link
		}
	}
}

// fileBatch is a batch, with the state of the reader after it.
type fileBatch struct {
	batch
	end  position
	taps []string
	last bool
	err  error // why it is the last, unless it reached the offset asked for
}

// scan passes batches to visit, up to the offset until. Another goroutine reads and decodes
// meanwhile. The error is nil at that offset, io.EOF at the end of the capture, or else what
// stopped it. If that is ctx or visit, the goroutine may be blocked on a pipe: it ends with
// its next read, and the reader must not be used again.
func (r *reader) scan(ctx context.Context, until int64, visit func(*fileBatch) error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	empty, filled := make(chan *fileBatch, batchesAhead), make(chan *fileBatch, batchesAhead)
	for range batchesAhead {
		empty <- new(fileBatch)
	}
	go r.produce(ctx, until, empty, filled)
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case b := <-filled:
			if err := visit(b); err != nil {
				return err
			}
			if b.last {
				return b.err
			}
			empty <- b
		}
	}
	return ctx.Err()
}

func (r *reader) produce(ctx context.Context, until int64, empty <-chan *fileBatch, filled chan<- *fileBatch) {
	// The shared batches lie in the other core's cache, where each small write would wait for its line.
	// Decoding into this one and copying it whole takes a third off the time.
	var own batch
	for last := false; !last && ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case b := <-empty:
			own.reset()
			b.err = r.read(&own, until)
			b.batch = batch{append(b.packets[:0], own.packets...), own.totals, own.unknown}
			last = b.err != nil || r.at() >= until
			b.end, b.taps, b.last = r.position(), r.taps, last
			filled <- b
		}
	}
}

// read waits for one frame, then takes those that are at hand: a slow pipe is never held back.
func (r *reader) read(b *batch, until int64) error {
	var frame packet.Frame
	found, err := r.next(&frame, until)
	for found {
		if b.decode(&frame); b.full() {
			break
		}
		found, err = r.buffered(&frame, until)
	}
	return err
}
