package prepaid

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/rfc3162"
	"layeh.com/radius/rfc4818"
	"layeh.com/radius/rfc6911"

	"tallygate/agent/subscriber"
)

// identify returns what every request says of its gateway, subscriber, session and time.
func (o *Options) identify(s *subscriber.Subscriber, session string, at time.Time) codec.Attributes {
	attributes := gatewayAttributes(o.NAS.gatewayOf(s))
	addText(&attributes, rfc2865.UserName_Type, s.UserName())
	addText(&attributes, rfc2866.AcctSessionID_Type, session)
	addText(&attributes, rfc2865.CallingStationID_Type, strings.ToUpper(strings.ReplaceAll(s.MAC, ":", "-"))) // RFC 3580 section 3.21
	addText(&attributes, rfc2869.NASPortID_Type, s.Port())
	addAddresses(&attributes, s)
	addNumber(&attributes, rfc2869.EventTimestamp_Type, at.Unix())
	return attributes
}

// sharedMark ends the Acct-Session-Id in the ID of a session that shares it with the rest of its stay.
const sharedMark = "/"

// acctSessionID is what a server knows a session by.
func acctSessionID(session *subscriber.Session) string {
	id, _, _ := strings.Cut(session.ID, sharedMark)
	return id
}

// addAddresses leaves out IPv4 addresses after the first, since a packet may hold only one.
func addAddresses(to *codec.Attributes, s *subscriber.Subscriber) {
	var wide []netip.Prefix
	for _, prefix := range s.Addresses {
		switch {
		case prefix.Addr().Is4():
			addIPv4(to, prefix)
		case slices.Contains(s.Delegated, prefix):
			addPrefix(to, rfc4818.DelegatedIPv6Prefix_Type, prefix)
		case prefix.IsSingleIP():
			to.Add(rfc6911.FramedIPv6Address_Type, prefix.Addr().AsSlice())
		case prefix.Bits() < linkPrefixBits:
			addPrefix(to, rfc4818.DelegatedIPv6Prefix_Type, prefix)
			wide = append(wide, prefix)
		default:
			addPrefix(to, rfc3162.FramedIPv6Prefix_Type, prefix)
		}
	}
	// Nobody has said what these are, and a server may know the subscriber by either attribute.
	for _, prefix := range wide {
		addPrefix(to, rfc3162.FramedIPv6Prefix_Type, prefix)
	}
}

// linkPrefixBits is the length of a link's own prefix. A wider one is routed to the subscriber.
const linkPrefixBits = 64

func addIPv4(to *codec.Attributes, prefix netip.Prefix) {
	if to.Get(rfc2865.FramedIPAddress_Type) != nil {
		return
	}
	to.Add(rfc2865.FramedIPAddress_Type, prefix.Addr().AsSlice())
	if !prefix.IsSingleIP() {
		to.Add(rfc2865.FramedIPNetmask_Type, codec.Attribute(net.CIDRMask(prefix.Bits(), 32)))
	}
}

func addPrefix(to *codec.Attributes, kind codec.Type, prefix netip.Prefix) {
	to.Add(kind, append([]byte{0, byte(prefix.Bits())}, prefix.Addr().AsSlice()...))
}

func addText(to *codec.Attributes, kind codec.Type, text string) {
	if text != "" {
		to.Add(kind, []byte(text))
	}
}

// addNumber writes the low 32 bits.
func addNumber[T ~uint32 | ~uint64 | ~int64](to *codec.Attributes, kind codec.Type, number T) {
	to.Add(kind, codec.NewInteger(uint32(number)))
}

// standard returns every instance of a standard attribute.
func standard(attributes codec.Attributes, kind codec.Type) [][]byte {
	found, _ := values(attributes, 0, uint8(kind)) // only a vendor's attribute can be malformed
	return found
}
