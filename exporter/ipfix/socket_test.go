package ipfix

import (
	"slices"
	"time"

	"tallygate/platform/transport"
)

// How long ago a message may have left, and still be sent again. The exporter may see it a quarter of a
// second late. It then saves within a tenth, and doubts a datagram for another quarter.
const (
	killWindow  = 350 * time.Millisecond
	quoteWindow = 500 * time.Millisecond
)

// socket models the kernel and the path for one session, and holds what is written to RFC 7011.
type socket struct {
	*simulation
	decoder  *decoder
	messages []*transit
	// So many of the messages have reached the far end, and have left the queue.
	arrived, left int
	partial       int // octets of a message whose write was cut short
	overhead      int // what the kernel adds to each message's size
	bounce        *transit
	bounceAt      time.Time
	breaking      bool // the next write fails

	next           uint64 // the record that must come next, once one has come
	sinceTemplates int
	templatesAt    time.Time
	debt           time.Duration // of sending time at the configured rate, as of paidAt
	paidAt         time.Time
}

type transit struct {
	header   []byte
	size     int
	from, to uint64    // its records, but for any gone from the spool
	knownAt  time.Time // when the queue's size came to show that it had left
}

func (k *socket) queued() int {
	total := k.partial
	for _, m := range k.messages[k.left:] {
		total += m.size + k.overhead
	}
	return total
}

func (k *socket) write(message []byte) int {
	if k.breaking {
		k.count("failed writes")
		if !k.udp {
			k.partial = k.random.IntN(len(message))
		}
		return k.partial
	}
	if k.decoder == nil {
		k.open(be.Uint32(message[8:]))
	}
	if len(message) > k.settings.MessageSize || k.queued() >= 256<<10 {
		k.fail("a message of %d octets joins a queue of %d", len(message), k.queued())
	}
	k.checkPace(len(message))
	m := &transit{header: slices.Clone(message[:16]), size: len(message)}
	sequence := k.decoder.sequence
	for i, fields := range k.decoder.decode(message) {
		id := be.Uint64(fields[idElement])
		if k.checkRecord(id, be.Uint64(fields[octetsElement]), sequence+uint32(i)); i == 0 {
			m.from = id
		}
		m.to = id + 1
	}
	k.checkTemplates(m.to == 0)
	k.messages = append(k.messages, m)
	return len(message)
}

// open checks the first sequence number: 0 on a connection (section 3.1). That of UDP shows in its records'.
func (k *socket) open(sequence uint32) {
	if !k.udp && sequence != 0 {
		k.fail("a connection starts with the sequence number %d", sequence)
	}
	k.decoder = newDecoder(k.t, sequence)
}

func (k *socket) checkPace(size int) {
	if k.settings.Rate == 0 {
		return
	}
	if k.debt = max(0, k.debt-k.now.Sub(k.paidAt)); k.debt > 11*time.Millisecond {
		k.fail("sending is %v ahead of the rate", k.debt)
	}
	k.debt, k.paidAt = k.debt+time.Duration(size*8)*time.Second/time.Duration(k.settings.Rate), k.now
}

func (k *socket) checkRecord(id, octets uint64, sequence uint32) {
	k.count("records")
	f := &k.fates[id]
	if octets != id || id < max(k.done, k.next) {
		k.fail("record %d has %d octets, and follows %d; all before %d were known to have left", id, octets, k.next, k.done)
	}
	if f.sent {
		k.count("resent")
	}
	// Skipping at the cap closes up the sequence. Otherwise it goes in step with the records, whatever fails.
	if k.udp && !k.capped && !k.renumbered && sequence != k.firstSequence+uint32(id) {
		k.fail("record %d has the sequence number %d", id, sequence-k.firstSequence)
	}
	f.sent, k.next = true, id+1
}

func (k *socket) checkTemplates(isTemplates bool) {
	if k.sinceTemplates++; isTemplates {
		k.sinceTemplates, k.templatesAt = 0, k.now
	} else if len(k.decoder.templates) != 5 || k.udp && k.sinceTemplates > k.settings.TemplateMessages {
		k.fail("data message %d since the last of %d templates", k.sinceTemplates, len(k.decoder.templates))
	}
}

// carry moves so many messages to the far end. A datagram leaves the queue as it does; on a connection that takes an ack.
func (k *socket) carry(count int, acknowledged bool) {
	for ; count > 0 && k.arrived < len(k.messages); count, k.arrived = count-1, k.arrived+1 {
		m := k.messages[k.arrived]
		switch {
		case k.udp && k.portClosed:
			if k.bounce == nil {
				k.bounce, k.bounceAt = m, k.now.Add(time.Duration(k.random.IntN(250))*time.Millisecond)
				if k.routed {
					k.count("late bounces")
					k.bounceAt = k.bounceAt.Add(3 * time.Second)
				}
			}
		case k.udp && !k.calm && k.chance(30):
			k.count("silent drops")
			k.excuse(m.from, m.to)
		default:
			for id := m.from; id < m.to; id++ {
				k.fates[id].arrived = true
			}
		}
	}
	if k.udp || acknowledged {
		k.left = k.arrived
	}
	if k.overhead == 0 || k.left == len(k.messages) {
		for i := k.left - 1; i >= 0 && k.messages[i].knownAt.IsZero(); i-- {
			k.messages[i].knownAt = k.now
		}
	}
}

func (k *socket) bounced() bool { return k.bounce != nil && !k.bounceAt.After(k.now) }

func (k *socket) firstBounce() *transport.Bounce {
	if !k.bounced() {
		return nil
	}
	k.count("bounces")
	bounce := &transport.Bounce{HostUnreachable: k.routed}
	if !k.shortQuotes {
		bounce.Quoted = k.bounce.header
	}
	return bounce
}

// close notes what the manual lets this ending lose, and what it must not send again.
func (k *socket) close(killed bool) {
	var window time.Duration
	if killed {
		window = killWindow
	} else if k.bounced() && k.shortQuotes {
		window = quoteWindow
	}
	if k.routed && k.bounced() && !killed {
		window = quoteWindow + lateObjectionTime
	}
	for _, m := range k.messages[:k.left] {
		if m == k.bounce {
			break
		}
		if !m.knownAt.IsZero() && k.now.Sub(m.knownAt) >= window {
			k.done = max(k.done, m.to)
		}
	}
	// An ICMP error that nobody is left to read, or that comes after the socket has gone.
	if k.bounce != nil && (killed || !k.bounced()) {
		k.count("unread bounces")
		for _, m := range k.messages[slices.Index(k.messages, k.bounce):k.left] {
			k.excuse(m.from, m.to)
		}
	}
	k.socket = nil
}
