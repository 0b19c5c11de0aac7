package prepaid

import (
	"cmp"
	"net"
	"net/netip"
	"slices"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc3162"

	"tallygate/agent/subscriber"
)

// NAS is how servers know this gateway. The address is optional.
type NAS struct {
	Identifier string
	Address    netip.Addr
	// Sources, if set, returns the addresses that packets to the servers leave from now. A family
	// that no server uses has none, and one with no route has its unspecified address.
	Sources func() (ipv4, ipv6 netip.Addr)
}

// Attributes returns the gateway's configured identity.
func (n NAS) Attributes() codec.Attributes { return gatewayAttributes(n.configured()) }

func (n NAS) configured() subscriber.Gateway {
	gateway := subscriber.Gateway{Name: n.Identifier}
	if n.Address.Is4() {
		gateway.IPv4 = n.Address
	} else {
		gateway.IPv6 = n.Address.WithZone("")
	}
	return gateway
}

func (n NAS) sources() (ipv4, ipv6 netip.Addr) {
	if n.Sources == nil {
		return netip.Addr{}, netip.Addr{}
	}
	return n.Sources()
}

// Gateway names the gateway for a new stay. FreeRADIUS takes a packet's source for the NAS address of
// that family if the packet names none, and keys the stay's row on it. So the stay keeps today's source.
func (n NAS) Gateway(last subscriber.Gateway) subscriber.Gateway {
	gateway := n.configured()
	ipv4, ipv6 := n.sources()
	if ipv4.IsUnspecified() {
		ipv4 = cmp.Or(last.IPv4, ipv4)
	}
	if ipv6.IsUnspecified() {
		ipv6 = cmp.Or(last.IPv6, ipv6)
	}
	gateway.IPv4 = cmp.Or(gateway.IPv4, ipv4)
	gateway.IPv6 = cmp.Or(gateway.IPv6, ipv6)
	return gateway
}

// gatewayOf falls back on the configuration for a request that an older version stored.
func (n NAS) gatewayOf(s *subscriber.Subscriber) subscriber.Gateway {
	if s.Gateway().Name == "" {
		return n.configured()
	}
	return s.Gateway()
}

func gatewayAttributes(gateway subscriber.Gateway) (attributes codec.Attributes) {
	addText(&attributes, rfc2865.NASIdentifier_Type, gateway.Name)
	if gateway.IPv4.IsValid() {
		attributes.Add(rfc2865.NASIPAddress_Type, gateway.IPv4.AsSlice())
	}
	if gateway.IPv6.IsValid() {
		attributes.Add(rfc3162.NASIPv6Address_Type, gateway.IPv6.AsSlice())
	}
	return attributes
}

// withoutSources is for a stay that began with no NAS address in its requests. Its row has the source
// that the server saw, which NAT may have changed, so the address is named only once the source has moved.
func (n NAS) withoutSources(attributes codec.Attributes) codec.Attributes {
	ipv4, ipv6 := n.sources()
	return slices.DeleteFunc(attributes, func(attribute *codec.AVP) bool {
		if attribute.Type != rfc2865.NASIPAddress_Type && attribute.Type != rfc3162.NASIPv6Address_Type {
			return false
		}
		address, _ := netip.AddrFromSlice(attribute.Attribute)
		// A packet that waits for a route is most likely to leave from the old address.
		unrouted := address.Is4() && ipv4.IsUnspecified() || address.Is6() && ipv6.IsUnspecified()
		return address != n.Address && (address == ipv4 || address == ipv6 || address.IsUnspecified() || unrouted)
	})
}

// is also takes any address of this host, since servers note the source of a request that names none.
func (n NAS) is(attribute *codec.AVP) bool {
	if attribute.Type == rfc2865.NASIdentifier_Type {
		return string(attribute.Attribute) == n.Identifier
	}
	address, valid := netip.AddrFromSlice(attribute.Attribute)
	if !valid || address == n.Address {
		return valid
	}
	probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, 0))) // cheaper than listing every PPP link
	return err == nil && probe.Close() == nil
}

// beganUnder reports whether a stay's own requests have all of these attributes.
func beganUnder(s *subscriber.Subscriber, attributes codec.Attributes) bool {
	own := gatewayAttributes(s.Gateway())
	for _, attribute := range attributes {
		value, found := own.Lookup(attribute.Type)
		if !found || !slices.Equal(value, attribute.Attribute) {
			return false
		}
	}
	return true
}
