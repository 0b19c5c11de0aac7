package ring

import (
	"encoding/binary"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

// Packet is the start of a captured packet.
type Packet struct {
	// Data starts at the Ethernet header if there is one, and otherwise at the header that
	// Protocol, an EtherType, names. Length counts from the same place.
	Data     []byte
	Length   int
	Ethernet bool
	Protocol uint16
	// Time is the wall clock in Unix nanoseconds.
	Time      int64
	Interface int
	Outgoing  bool
	// OtherHost says that it arrived for a unicast address that is not the link's own.
	OtherHost bool
	// VLAN is the ID of a tag that is not in Data, or 0.
	VLAN uint16
	// SegmentSize is not 0 for an offloaded buffer, of TCP or else UDP. Transport is then the
	// offset of that header in Data, or 0 if the kernel does not say.
	SegmentSize, Transport uint16
	TCP                    bool
}

// blockHeader is the start of struct tpacket_block_desc.
type blockHeader struct {
	_, _ uint32
	unix.TpacketHdrV1
}

// slotHeader is what the kernel puts before each packet.
type slotHeader struct {
	unix.Tpacket3Hdr
	link unix.RawSockaddrLinklayer
}

// takeBlock visits the packets of the next block and hands it back, if the kernel is done with it.
func (r *Ring) takeBlock(visit func(*Packet)) bool {
	block := r.memory[r.next*blockSize:][:blockSize]
	header := (*blockHeader)(unsafe.Pointer(&block[0]))
	if atomic.LoadUint32(&header.Block_status)&unix.TP_STATUS_USER == 0 {
		return false
	}
	at := header.Offset_to_first_pkt
	for range header.Num_pkts {
		slot := (*slotHeader)(unsafe.Pointer(&block[at]))
		if slot.Len != 0 {
			r.describe(slot, block[at:])
			visit(&r.packet)
			r.read++
		}
		at += slot.Next_offset
	}
	// When the kernel cannot describe an offloaded buffer it counts a drop, but leaves the slot
	// in the block unwritten. Without this, an old packet there would be counted again.
	clear(block[header.Offset_to_first_pkt:header.Blk_len])
	atomic.StoreUint32(&header.Block_status, unix.TP_STATUS_KERNEL)
	r.next = (r.next + 1) % blockCount
	return true
}

func (r *Ring) describe(slot *slotHeader, b []byte) {
	const vlanIDMask = 0x0fff
	p := &r.packet
	var protocol [2]byte
	native.PutUint16(protocol[:], slot.link.Protocol)
	*p = Packet{
		Ethernet:  slot.link.Hatype == unix.ARPHRD_ETHER || slot.link.Hatype == unix.ARPHRD_LOOPBACK,
		Protocol:  binary.BigEndian.Uint16(protocol[:]),
		Time:      int64(slot.Sec)*int64(time.Second) + int64(slot.Nsec),
		Interface: int(slot.link.Ifindex), Outgoing: slot.link.Pkttype == unix.PACKET_OUTGOING,
		OtherHost: slot.link.Pkttype == unix.PACKET_OTHERHOST,
	}
	var linkHeader uint16
	if !p.Ethernet && slot.Net > slot.Mac {
		linkHeader = min(slot.Net-slot.Mac, uint16(slot.Snaplen))
	}
	p.Data, p.Length = b[slot.Mac:][linkHeader:slot.Snaplen], int(slot.Len)-int(linkHeader)
	if slot.Status&unix.TP_STATUS_VLAN_VALID != 0 {
		p.VLAN = uint16(slot.Hv1.Vlan_tci) & vlanIDMask
	}
	if r.offloads {
		p.readOffload(b[slot.Mac-offloadHeader:], linkHeader)
	}
}

// offloadHeader is the size of struct virtio_net_hdr, which comes just before the packet.
const offloadHeader = 10

func (p *Packet) readOffload(header []byte, linkHeader uint16) {
	kind := header[1] &^ unix.VIRTIO_NET_HDR_GSO_ECN
	if kind == unix.VIRTIO_NET_HDR_GSO_NONE {
		return
	}
	p.TCP = kind == unix.VIRTIO_NET_HDR_GSO_TCPV4 || kind == unix.VIRTIO_NET_HDR_GSO_TCPV6
	p.SegmentSize = native.Uint16(header[4:])
	if start := native.Uint16(header[6:]); header[0]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 && start > linkHeader {
		p.Transport = start - linkHeader
	}
}
