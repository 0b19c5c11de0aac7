package flow

import "tallygate/collectors/packet"

const (
	pageSize     = 1 << 9
	initialSlots = 1 << 8
	never        = MaxTime + 2*maxTimeout
)

// entry is a place for a flow. It is free while Packets is 0.
type entry struct {
	Flow
	// closes is when a TCP flow that has ended is to leave; it is never for any other.
	closes int64
	// scheduled is the time of the entry's one valid timer.
	scheduled int64
}

// slot is a key's hash in the upper half and its entry's index plus one in the lower, or 0.
type slot uint64

func (s slot) hash() uint32  { return uint32(s >> 32) }
func (s slot) index() uint32 { return uint32(s) - 1 }

// table finds entries by key, by linear probing. The hash is seeded at random, so that traffic
// cannot be made to collide. Only the slots depend on it: entries are handed out in a fixed order.
type table struct {
	seed  seed
	slots []slot // a power of two, at most half full
	pages []*[pageSize]entry
	used  uint32 // entries ever handed out
	free  []uint32
}

func newTable(seed seed) table {
	return table{seed: seed, slots: make([]slot, initialSlots)}
}

func (t *table) len() int { return int(t.used) - len(t.free) }

func (t *table) at(index uint32) *entry { return &t.pages[index/pageSize][index%pageSize] }

func (t *table) mask() uint32 { return uint32(len(t.slots) - 1) }

// find returns a key's entry, or nil. The guess may be wrong, or out of date.
func (t *table) find(key *packet.Key, hash uint32, guess slot) (*entry, uint32) {
	if guess.index() < t.used {
		if e := t.at(guess.index()); e.Packets != 0 && sameKey(&e.Key, key) {
			return e, guess.index()
		}
	}
	for at := hash; ; at++ {
		s := t.slots[at&t.mask()]
		if s == 0 {
			return nil, 0
		}
		if s.hash() == hash {
			if e := t.at(s.index()); sameKey(&e.Key, key) {
				return e, s.index()
			}
		}
	}
}

// insert hands out an entry for a key that the table does not hold.
func (t *table) insert(hash uint32) (*entry, uint32) {
	if 2*t.len() >= len(t.slots) {
		t.grow()
	}
	index := t.used
	if last := len(t.free) - 1; last >= 0 {
		index, t.free = t.free[last], t.free[:last]
	} else {
		if index%pageSize == 0 {
			t.pages = append(t.pages, new([pageSize]entry))
		}
		t.used++
	}
	t.place(slot(hash)<<32 | slot(index+1))
	return t.at(index), index
}

func (t *table) place(s slot) {
	at := s.hash()
	for t.slots[at&t.mask()] != 0 {
		at++
	}
	t.slots[at&t.mask()] = s
}

func (t *table) grow() {
	old := t.slots
	t.slots = make([]slot, 2*len(old))
	for _, s := range old {
		if s != 0 {
			t.place(s)
		}
	}
}

// remove frees an entry. Later slots of its run move back, so that no search stops at the hole.
func (t *table) remove(index uint32) {
	e, mask := t.at(index), t.mask()
	hole := t.seed.hash(&e.Key) & mask
	for t.slots[hole].index() != index {
		hole = (hole + 1) & mask
	}
	for at := (hole + 1) & mask; t.slots[at] != 0; at = (at + 1) & mask {
		if home := t.slots[at].hash(); (at-home)&mask >= (at-hole)&mask {
			t.slots[hole], hole = t.slots[at], at
		}
	}
	t.slots[hole] = 0
	e.Packets = 0
	t.free = append(t.free, index)
}

// all yields the entries in use, by index.
func (t *table) all(yield func(uint32, *entry) bool) {
	for index := range t.used {
		if e := t.at(index); e.Packets != 0 && !yield(index, e) {
			return
		}
	}
}
