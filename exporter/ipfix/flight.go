package ipfix

import (
	"slices"
	"time"

	"tallygate/platform/transport"
)

const (
	// objectionTime is how long the far end is given to refuse a new session, or this host a datagram.
	objectionTime = 250 * time.Millisecond
	// lateObjectionTime is for a datagram that leaves this host. A router looks for a host that is off
	// for 3 seconds before it says so (RFC 4861, section 7.2.2; Linux does the same for ARP).
	lateObjectionTime = 4 * time.Second
)

// While it looks, the router keeps only the latest datagrams, and its first error is about the oldest of those.
// Linux keeps well over this much.
const (
	routerQueueMessages = 32
	routerQueueOctets   = 32 << 10
)

// place is a point between two records.
type place struct {
	record   uint64 // the ID of the record after it
	sequence uint32 // the data records sent before it
}

// flight stands in for the acknowledgements that IPFIX lacks. It holds the messages that may
// yet prove undelivered. One is settled when it has left the kernel's queue, which on a connection
// means that the peer's kernel has it, and any time for an objection has passed.
type flight struct {
	settled  place
	written  uint64 // octets, in this session
	messages []sentMessage
	departed int // how many of the messages have left the queue
}

type sentMessage struct {
	after    place
	end      uint64 // flight.written, with this message
	sent     time.Time
	patience time.Duration
	settles  time.Time // once it has departed
}

// observe takes the size of the kernel's queue, and reports whether a message was settled.
func (f *flight) observe(now time.Time, queued int) bool {
	for ; f.departed < len(f.messages) && f.messages[f.departed].end+uint64(queued) <= f.written; f.departed++ {
		m := &f.messages[f.departed]
		m.settles = now.Add(m.patience)
	}
	count := 0
	for count < f.departed && !now.Before(f.messages[count].settles) {
		count++
	}
	f.settle(count)
	return count > 0
}

func (f *flight) settle(count int) {
	if count > 0 {
		f.settled = f.messages[count-1].after
		f.messages, f.departed = f.messages[count:], max(f.departed-count, 0)
	}
}

// settleBefore settles what was sent before the datagram that bounced, if the error shows that to be the first one lost.
func (f *flight) settleBefore(bounce *transport.Bounce) {
	if len(bounce.Quoted) < sequenceOffset+4 {
		return
	}
	sequence := be.Uint32(bounce.Quoted[sequenceOffset:])
	index := slices.IndexFunc(f.messages, func(m sentMessage) bool { return m.after.sequence == sequence })
	if index < 0 {
		return
	}
	crowded := len(f.messages)-index > routerQueueMessages || f.written-f.messages[index].end > routerQueueOctets
	if !bounce.HostUnreachable || !crowded {
		f.settle(index + 1)
	}
}

// settlesBy reports whether the oldest message's time for objections is over.
func (f *flight) settlesBy(now time.Time) bool {
	return f.departed > 0 && !now.Before(f.messages[0].settles)
}

// waiting is how long the oldest message in the kernel's queue has been there.
func (f *flight) waiting(now time.Time) time.Duration {
	if f.departed == len(f.messages) {
		return 0
	}
	return now.Sub(f.messages[f.departed].sent)
}

// nextLook is when observe may have news, or the zero time. The kernel has no event for an emptied queue.
func (f *flight) nextLook(now time.Time) (at time.Time) {
	if f.departed < len(f.messages) {
		at = now.Add(min(time.Millisecond+f.waiting(now)/4, objectionTime))
	}
	if f.departed > 0 {
		at = earlier(at, f.messages[0].settles)
	}
	return at
}

// earlier takes the zero time to mean never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
