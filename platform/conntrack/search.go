package conntrack

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"tallygate/platform/host"
	"tallygate/platform/internal/nlsock"
)

// Attributes and flags, from linux/netfilter/nfnetlink_conntrack.h, nf_conntrack_common.h and the kernel's nf_internals.h.
const (
	attributeOriginal, attributeStatus, attributeFilter, attributeStatusMask = 1, 3, 25, 26
	tupleProtocol, protocolNumber, protocolDestinationPort                   = 2, 1, 3
	filterOriginal, byProtocol, byDestinationPort                            = 1, 1 << 3, 1 << 5
	statusSeenReply, statusDestinationNAT                                    = 1 << 1, 1 << 5
)

// Unanswered visits the connections whose destination was translated, and which have had no reply.
func Unanswered(visit func(Connection)) error {
	request := netlink.NewAttributeEncoder()
	request.ByteOrder = binary.BigEndian
	request.Uint32(attributeStatus, statusDestinationNAT)
	request.Uint32(attributeStatusMask, statusDestinationNAT|statusSeenReply)
	return search(request, visit, unix.AF_UNSPEC)
}

// OfService visits the connections of a protocol that were made to a port, or with 0 all of that protocol.
func OfService(protocol uint8, port uint16, visit func(Connection)) error {
	fields := uint32(byProtocol)
	if port != 0 {
		fields |= byDestinationPort
	}
	request := netlink.NewAttributeEncoder()
	request.Nested(attributeFilter, func(filter *netlink.AttributeEncoder) error {
		filter.Uint32(filterOriginal, fields)
		return nil
	})
	request.Nested(attributeOriginal, func(tuple *netlink.AttributeEncoder) error {
		tuple.Nested(tupleProtocol, func(service *netlink.AttributeEncoder) error {
			service.Uint8(protocolNumber, protocol)
			service.Bytes(protocolDestinationPort, binary.BigEndian.AppendUint16(nil, port))
			return nil
		})
		return nil
	})
	return search(request, visit, unix.AF_INET, unix.AF_INET6)
}

// search has the kernel choose, so that a large table costs one walk and no messages.
func search(request *netlink.AttributeEncoder, visit func(Connection), families ...byte) error {
	count, _ := host.Sysctl("net.netfilter.nf_conntrack_count")
	if count == "" || count == "0" {
		return nil // asking would load the modules
	}
	attributes, err := request.Encode()
	if err != nil {
		return err
	}
	socket, err := nlsock.Open(unix.NETLINK_NETFILTER)
	if err != nil {
		return fmt.Errorf("open conntrack: %w", err)
	}
	defer socket.Close()
	for _, family := range families {
		header := []byte{family, unix.NFNETLINK_V0, 0, 0}
		err := socket.Dump(getTable, append(header, attributes...), func(kind uint16, payload []byte) error {
			entry, _, err := decode(kind, payload)
			if err == nil {
				visit(entry.Connection)
			}
			return err
		})
		if err != nil && !errors.Is(err, nlsock.ErrInterrupted) {
			return fmt.Errorf("search the conntrack table: %w", err)
		}
	}
	return nil
}
