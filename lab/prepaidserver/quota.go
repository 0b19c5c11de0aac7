package prepaidserver

import (
	"encoding/binary"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
)

const (
	vendor3GPP2 = 5535
	ppaq        = 90
)

// The sub-types of PPAQ.
const (
	quotaID           = 1
	VolumeQuota       = 2
	durationQuota     = 6
	durationThreshold = 7
	UpdateReason      = 8
)

// QuotaField reads a number from a well-formed packet's PPAQ.
func QuotaField(packet *radius.Packet, subType byte) (value uint64, found bool) {
	for _, a := range packet.Attributes {
		if a.Type != rfc2865.VendorSpecific_Type || binary.BigEndian.Uint32(a.Attribute) != vendor3GPP2 || a.Attribute[4] != ppaq {
			continue
		}
		for rest := a.Attribute[6:]; len(rest) > 0; rest = rest[rest[1]:] {
			if rest[0] != subType {
				continue
			}
			for _, octet := range rest[2:rest[1]] {
				value = value<<8 | uint64(octet)
			}
			return value, true
		}
	}
	return 0, false
}
