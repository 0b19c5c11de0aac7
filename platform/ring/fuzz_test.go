package ring

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"testing"

	"golang.org/x/sys/unix"
)

// Offsets in struct tpacket_block_desc, and in a slot: struct tpacket3_hdr, then struct sockaddr_ll.
const (
	blockStatusAt, blockCountAt, blockFirstAt, blockLengthAt, firstSlotAt = 8, 12, 16, 20, 48

	snapAt, lengthAt, statusAt, macAt, netAt, tagAt = 12, 16, 20, 24, 26, 32
	protocolAt, hardwareAt, packetTypeAt, dataAt    = 50, 56, 58, 82
)

// laySlot writes a packet as the kernel does, and returns what it should be read as. The first eight
// bytes of the script choose its kind.
func laySlot(slot, script, data []byte) (want Packet) {
	ethernet, tagged, outgoing, offloaded := script[0]&1 != 0, script[0]&2 != 0, script[0]&4 != 0, script[0]&8 != 0
	linkHeader, cutOff, transport := min(int(script[1]), len(data)), int(script[2]), uint16(script[3])
	native.PutUint32(slot[snapAt:], uint32(len(data)))
	native.PutUint32(slot[lengthAt:], uint32(len(data)+cutOff))
	native.PutUint16(slot[macAt:], dataAt)
	native.PutUint16(slot[netAt:], uint16(dataAt+linkHeader))
	copy(slot[protocolAt:], script[4:6])
	copy(slot[dataAt:], data)
	if ethernet {
		native.PutUint16(slot[hardwareAt:], unix.ARPHRD_ETHER)
		linkHeader = 0
	}
	want = Packet{
		Data: data[linkHeader:], Length: len(data) + cutOff - linkHeader,
		Ethernet: ethernet, Protocol: binary.BigEndian.Uint16(script[4:]), Outgoing: outgoing,
	}
	if copy(slot[tagAt:], script[6:8]); tagged {
		native.PutUint32(slot[statusAt:], unix.TP_STATUS_VLAN_VALID)
		want.VLAN = native.Uint16(script[6:]) % 4096
	}
	if outgoing {
		slot[packetTypeAt] = unix.PACKET_OUTGOING
	}
	if virtio := slot[dataAt-10:]; offloaded {
		virtio[0], virtio[1] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_TCPV6|unix.VIRTIO_NET_HDR_GSO_ECN
		native.PutUint16(virtio[4:], 1400)
		native.PutUint16(virtio[6:], uint16(linkHeader)+transport)
		want.TCP, want.SegmentSize, want.Transport = true, 1400, transport
	}
	return want
}

// FuzzBlock fills a block with any packets and with slots that the kernel left unwritten.
func FuzzBlock(f *testing.F) {
	f.Add([]byte("\x0b\x0e\x09\x22\x08\x00\x64\x20\x03abc" + "\x10\x00\x00\x00\x00\x00\x00\x00\x01x" + "\x0c\x02\x00\x14\x86\xdd\x00\x00\x05hello"))
	f.Fuzz(func(t *testing.T, script []byte) {
		r := Ring{memory: make([]byte, blockSize), offloads: true}
		var got, want []Packet
		at, slots := firstSlotAt, 0
		for ; len(script) > 9 && at < blockSize-2*snapLength; slots++ {
			data := script[9:min(10+int(script[8]), len(script))]
			size := (dataAt + len(data) + 7) &^ 7
			if native.PutUint32(r.memory[at:], uint32(size)); script[0]&16 == 0 {
				want = append(want, laySlot(r.memory[at:], script, data))
			}
			at, script = at+size, script[9+len(data):]
		}
		for offset, value := range map[int]int{blockStatusAt: unix.TP_STATUS_USER, blockCountAt: slots, blockFirstAt: firstSlotAt, blockLengthAt: at} {
			native.PutUint32(r.memory[offset:], uint32(value))
		}
		r.takeBlock(func(p *Packet) {
			got = append(got, *p)
			got[len(got)-1].Data = bytes.Clone(p.Data)
		})
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
		if native.Uint32(r.memory[blockStatusAt:]) != unix.TP_STATUS_KERNEL || bytes.Count(r.memory[firstSlotAt:], []byte{0}) != blockSize-firstSlotAt {
			t.Error("the block was not handed back empty")
		}
	})
}
