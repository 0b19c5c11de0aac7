package prepaid

import (
	"bytes"
	"cmp"
	"net"
	"net/netip"
	"slices"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/rfc3162"
	"layeh.com/radius/rfc4818"
	"layeh.com/radius/rfc6911"

	"tallygate/agent/subscriber"
)

// selector is the session identification of a Disconnect or CoA request. All that it has must match.
type selector struct {
	user, session, stay, mac, port, service string
	addresses                               []netip.Addr
	quotaID                                 []byte
}

// take adds an attribute, if it is one that identifies a session.
func (s *selector) take(attribute *codec.AVP, serviceKey codec.Type) (identifies, valid bool) {
	value := attribute.Attribute
	text := func(into *string) (bool, bool) {
		valid := len(value) > 0 && (*into == "" || *into == string(value))
		*into = string(value)
		return true, valid
	}
	switch attribute.Type {
	case serviceKey:
		return text(&s.service)
	case rfc2865.UserName_Type:
		return text(&s.user)
	case rfc2866.AcctSessionID_Type:
		return text(&s.session)
	case rfc2866.AcctMultiSessionID_Type:
		return text(&s.stay)
	case rfc2869.NASPortID_Type:
		return text(&s.port)
	case rfc2865.CallingStationID_Type:
		if mac, err := net.ParseMAC(string(value)); err == nil {
			value = []byte(mac.String())
		}
		return text(&s.mac)
	case rfc3162.FramedIPv6Prefix_Type, rfc4818.DelegatedIPv6Prefix_Type:
		prefix, err := codec.IPv6Prefix(value)
		return true, err == nil && s.takeAddress(prefix.IP)
	case rfc2865.FramedIPAddress_Type, rfc6911.FramedIPv6Address_Type:
		return true, s.takeAddress(value)
	default:
		return false, false
	}
}

func (s *selector) takeAddress(octets []byte) bool {
	address, valid := netip.AddrFromSlice(octets)
	s.addresses = append(s.addresses, address)
	return valid
}

// sufficient refuses a request that would select everybody.
func (s *selector) sufficient() bool {
	return cmp.Or(s.user, s.session, s.stay, s.mac, s.port) != "" || s.addresses != nil || s.quotaID != nil
}

// candidates is what the ledger can look up quickly.
func (s *selector) candidates() subscriber.Match {
	match := subscriber.Match{ID: cmp.Or(s.session, s.stay), Name: cmp.Or(s.user, s.mac)}
	if s.addresses != nil {
		match.Address = s.addresses[0]
	}
	return match
}

// targets returns the IDs to give orders to: the stay's, or those of its sessions that are singled out.
func (s *selector) targets(stay *subscriber.Stay, sessions []rememberedSession) (ids []string) {
	who := stay.Subscriber
	if !fits(s.user, who.UserName()) || !fits(s.stay, stay.ID) || !fits(s.mac, who.MAC) {
		return nil
	}
	if !fits(s.port, who.Port()) && s.port != cmp.Or(who.Circuit, who.Interface) {
		return nil
	}
	for _, address := range s.addresses {
		if !slices.ContainsFunc(who.Addresses, func(prefix netip.Prefix) bool { return prefix.Contains(address) }) {
			return nil
		}
	}
	if fits(s.session, stay.ID) && s.service == "" && s.quotaID == nil {
		return []string{stay.ID}
	}
	for _, session := range sessions {
		if (fits(s.session, stay.ID) || s.session == session.ID) && fits(s.service, session.Category.Name) &&
			(s.quotaID == nil || bytes.Equal(s.quotaID, session.quotaID)) {
			ids = append(ids, session.ID)
		}
	}
	return ids
}

func fits(wanted, actual string) bool { return wanted == "" || wanted == actual }
