package flow

import (
	"unsafe"

	"tallygate/collectors/packet"
)

// stride is how many packets have their memory fetched together.
const stride = 32

// group is packets on their way to being counted. A large table misses the processor's cache twice
// for each, so a group's slots are asked for two turns ahead, and its entries one.
type group struct {
	packets []packet.Packet
	hashes  [stride]uint32
	// guesses are the slots that had these hashes a turn ago, or 0.
	guesses [stride]slot
}

func (g *group) fetchSlots(t *table) {
	var wanted [stride]unsafe.Pointer
	for i := range g.packets {
		g.hashes[i] = t.seed.hash(&g.packets[i].Key)
		wanted[i] = unsafe.Pointer(&t.slots[g.hashes[i]&t.mask()])
	}
	prefetch(wanted[:len(g.packets)])
}

func (g *group) fetchEntries(t *table) {
	var room [3 * stride]unsafe.Pointer
	wanted, slots, mask := room[:0], t.slots, t.mask()
	for i, hash := range g.hashes[:len(g.packets)] {
		s := slots[hash&mask]
		for at := hash + 1; s != 0 && s.hash() != hash; at++ {
			s = slots[at&mask]
		}
		if g.guesses[i] = s; s != 0 {
			e := t.at(s.index()) // which may lie on three lines
			wanted = append(wanted, unsafe.Pointer(e), unsafe.Pointer(&e.Octets), unsafe.Pointer(&e.closes))
		}
	}
	prefetch(wanted)
}
