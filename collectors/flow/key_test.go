package flow

import (
	"encoding/binary"
	"testing"

	"tallygate/collectors/packet"
	"tallygate/lab/rig"
)

var testSeed = seed{
	0x243f6a8885a308d3, 0x13198a2e03707344, 0xa4093822299f31d0, 0x082efa98ec4e6c89, 0x452821e638d01377, 0xbe5466cf34e90c6c, 0xc0ac29b7c97c50dd,
}

func TestEveryBitOfAKeyCounts(t *testing.T) {
	var zero packet.Key
	hashes := map[uint32]bool{testSeed.hash(&zero): true}
	for bit := range 8 * binary.Size(zero) {
		raw := make([]byte, binary.Size(zero))
		raw[bit/8] = 1 << (bit % 8)
		var key packet.Key
		_, err := binary.Decode(raw, binary.LittleEndian, &key)
		rig.Check(t, err)
		twin, hash := key, testSeed.hash(&key)
		if sameKey(&key, &zero) || !sameKey(&key, &twin) || hashes[hash] {
			t.Errorf("bit %d is overlooked", bit)
		}
		hashes[hash] = true
	}
}

func TestNeighbouringKeysSpread(t *testing.T) {
	const keys, slots = 1 << 16, 1 << 17
	for name, vary := range map[string]func(*packet.Key, uint16){
		"IPv4 source": func(k *packet.Key, n uint16) { binary.BigEndian.PutUint16(k.Source[2:], n) },
		"IPv6 host":   func(k *packet.Key, n uint16) { binary.BigEndian.PutUint16(k.Destination[14:], n) },
		"port":        func(k *packet.Key, n uint16) { k.DestinationPort = n },
		"both ends":   func(k *packet.Key, n uint16) { k.Source[3], k.Destination[3] = byte(n), byte(n>>8) },
	} {
		taken := make(map[uint32]bool)
		for n := range keys {
			var key packet.Key
			vary(&key, uint16(n))
			taken[testSeed.hash(&key)%slots] = true
		}
		if len(taken) < 50_000 { // chance gives 51,573
			t.Errorf("%s: %d keys share %d slots", name, keys, len(taken))
		}
	}
}
