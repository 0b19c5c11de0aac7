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
	volumeThreshold   = 4
	durationQuota     = 6
	durationThreshold = 7
	UpdateReason      = 8
)

// quota is a PPAQ, from pairs of a sub-type and its value.
func quota(pairs [][2]uint32) []byte {
	attribute := append(binary.BigEndian.AppendUint32(nil, vendor3GPP2), ppaq, byte(2+6*len(pairs)))
	for _, sub := range pairs {
		attribute = binary.BigEndian.AppendUint32(append(attribute, byte(sub[0]), 6), sub[1])
	}
	return attribute
}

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
