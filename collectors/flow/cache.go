package flow

import (
	"tallygate/collectors/packet"
	"tallygate/spool/record"
)

// Cache holds the open flows. It is not safe for concurrent use.
type Cache struct {
	active, idle int64
	maxFlows     int
	export       func(*Flow)

	table     table
	timers    timers
	fragments fragments
	clock     clock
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
	var groups [3]group
	hashing, guessing, counting := &groups[0], &groups[1], &groups[2]
	for len(packets)+len(guessing.packets)+len(counting.packets) > 0 {
		size := min(len(packets), stride)
		hashing.packets, packets = packets[:size], packets[size:]
		c.joinFragments(hashing.packets)
		hashing.fetchSlots(&c.table)
		guessing.fetchEntries(&c.table)
		for i := range counting.packets {
			p := &counting.packets[i]
			if c.observe(p); p.Packets != 0 {
				c.count(p, counting.hashes[i], counting.guesses[i])
			}
		}
		hashing, guessing, counting = counting, hashing, guessing
	}
}

func (c *Cache) joinFragments(packets []packet.Packet) {
	for i := range packets {
		if p := &packets[i]; p.Fragment != packet.Whole && p.Packets != 0 {
			c.fragments.join(p)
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
