package flow

import (
	"slices"

	"tallygate/collectors/packet"
	"tallygate/spool/record"
)

// stride is how many packets have their memory fetched together.
const stride = 64

// Cache holds the open flows. It is not safe for concurrent use.
type Cache struct {
	active, idle int64
	maxFlows     int
	export       func(*Flow)

	table     table
	timers    timers
	fragments fragments
	clock     clock
	warmed    uint64
}

// New returns an empty cache, which grows as needed. The flow passed to export lasts only for
// the call. Export may read the cache, but not change it.
func New(settings Settings, export func(*Flow)) *Cache {
	settings = settings.Effective()
	return &Cache{
		active: int64(settings.ActiveTimeout), idle: int64(settings.IdleTimeout), maxFlows: settings.MaxFlows,
		export: export, table: newTable(newSeed()),
	}
}

// Len is the number of open flows.
func (c *Cache) Len() int { return c.table.len() }

// Add counts packets, whose times must be from 0 to MaxTime. It fills in their missing times
// and ports. A frame that was skipped only moves the clock.
func (c *Cache) Add(packets []packet.Packet) {
	var hashes [stride]uint32
	var guesses [stride]slot
	for group := range slices.Chunk(packets, stride) {
		for i := range group {
			p := &group[i]
			if p.Fragment != packet.Whole && p.Packets != 0 {
				c.fragments.join(p)
			}
			hashes[i] = c.table.seed.hash(&p.Key)
		}
		c.warmed += c.table.guess(hashes[:len(group)], &guesses)
		for i := range group {
			p := &group[i]
			c.observe(p)
			if p.Packets != 0 {
				c.count(p, hashes[i], guesses[i])
			}
		}
	}
}

func (c *Cache) count(p *packet.Packet, hash uint32, guess slot) {
	e, index := c.table.find(&p.Key, hash, guess)
	if e == nil {
		if c.Len() >= c.maxFlows {
			c.evict()
		}
		e, index = c.table.insert(hash)
		c.open(e, index, p)
	} else if reason := c.endedBefore(e, p); reason != 0 {
		c.emit(e, reason)
		c.open(e, index, p)
	}
	e.Octets += p.Octets
	e.Packets += uint64(p.Packets)
	e.Start, e.End = min(e.Start, p.Time), max(e.End, p.Time)
	e.TCPFlags |= p.TCPFlags
	if p.TCPFlags&(tcpFIN|tcpRST) != 0 && e.closes == never {
		e.closes = p.Time + linger
		c.schedule(e, index)
	}
}

func (c *Cache) open(e *entry, index uint32, p *packet.Packet) {
	*e = entry{Flow: Flow{Key: p.Key, Start: p.Time, End: p.Time, TrafficClass: p.TrafficClass}, closes: never}
	c.schedule(e, index)
}

// endedBefore says why a packet cannot join its flow's open record, or returns 0 if it can.
// It looks only at the flow's own times, so no other packet's timestamp can stretch a record.
func (c *Cache) endedBefore(e *entry, p *packet.Packet) record.EndReason {
	switch {
	case p.Time >= c.deadline(e):
		return c.expiry(e)
	case e.End-p.Time >= c.active:
		return record.ActiveTimeout
	case e.closes != never && p.TCPFlags&tcpSYN != 0:
		return record.EndOfFlow
	default:
		return 0
	}
}

func (c *Cache) emit(e *entry, reason record.EndReason) {
	if e.Reason = reason; e.closes != never {
		e.Reason = record.EndOfFlow
	}
	c.export(&e.Flow)
}

// All yields the open flows, which must not be changed.
func (c *Cache) All(yield func(*Flow) bool) {
	for _, e := range c.table.all {
		if !yield(&e.Flow) {
			return
		}
	}
}
