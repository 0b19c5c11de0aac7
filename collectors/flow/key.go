package flow

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"

	"tallygate/collectors/packet"
)

// These stand in for maphash.Comparable and ==, whose calls cost a tenth of a packet's time.
// A test holds them to every octet of a key.

// seed keeps traffic from being made to collide.
type seed [7]uint64

func newSeed() (s seed) {
	for i := range s {
		s[i] = rand.Uint64()
	}
	return s
}

func word(address *[16]byte, at int) uint64 { return binary.LittleEndian.Uint64(address[at:]) }

func portsAndVLANs(k *packet.Key) uint64 {
	return uint64(k.SourcePort) | uint64(k.DestinationPort)<<16 | uint64(k.VLAN)<<32 | uint64(k.InnerVLAN)<<48
}

func placeAndKind(k *packet.Key) uint64 {
	return uint64(k.Interface) | uint64(k.Tap)<<32 | uint64(k.Protocol)<<48 | uint64(k.Flags)<<56
}

// fold is the multiplication on which wyhash, and Go's own portable hash, are built.
func fold(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}

func (s *seed) hash(k *packet.Key) uint32 {
	source := fold(word(&k.Source, 0)^s[0], word(&k.Source, 8)^s[1])
	destination := fold(word(&k.Destination, 0)^s[2], word(&k.Destination, 8)^s[3])
	rest := fold(portsAndVLANs(k)^s[4], placeAndKind(k)^s[5])
	return uint32(fold(source^destination, rest^s[6]))
}

func sameKey(a, b *packet.Key) bool {
	return (word(&a.Source, 0)^word(&b.Source, 0))|(word(&a.Source, 8)^word(&b.Source, 8))|
		(word(&a.Destination, 0)^word(&b.Destination, 0))|(word(&a.Destination, 8)^word(&b.Destination, 8))|
		(portsAndVLANs(a)^portsAndVLANs(b))|(placeAndKind(a)^placeAndKind(b)) == 0
}
