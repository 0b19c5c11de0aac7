package subscriber

import (
	"cmp"
	"net/netip"
	"unique"

	"tallygate/agent/subscriber/compact"
)

// Gateway is the name and the addresses by which servers know this gateway. An address may be missing.
type Gateway struct {
	Name       string
	IPv4, IPv6 netip.Addr
	// Late says that the stay was under way when these were noted, so its earlier requests may not have had them.
	Late bool
}

// anchor holds what a server files a stay under, beside its ID. It is fixed when the stay begins,
// since a server takes a request in which any of it differs for that of another stay.
type anchor struct {
	gateway unique.Handle[Gateway]
	port    string
	// byID says that the stay began with neither a user nor a MAC address.
	byID  bool
	fixed bool
}

// UserName is the user, else the MAC address, else the ID. It is the same throughout a stay.
func (s *Subscriber) UserName() string {
	if s.User == "" && s.anchor.byID {
		return s.ID
	}
	return cmp.Or(s.User, s.MAC, s.ID)
}

// Port is the circuit, else the interface, as they were when the stay began.
func (s *Subscriber) Port() string {
	if s.anchor.fixed {
		return s.anchor.port
	}
	return cmp.Or(s.Circuit, s.Interface)
}

// Gateway is the gateway as it was when the stay began, or the zero value if nothing names it.
func (s *Subscriber) Gateway() Gateway {
	if s.anchor.gateway == (unique.Handle[Gateway]{}) {
		return Gateway{}
	}
	return s.anchor.gateway.Value()
}

// NameGateway sets what names the gateway for each new stay. It comes before Start. name is given
// the gateway of the subscriber's last stay, and is called as an Observer is.
func (l *Ledger) NameGateway(name func(last Gateway) Gateway) { l.rules.gateway = name }

func (s *Subscriber) withAnchor(a anchor) *Subscriber {
	anchored := *s
	anchored.anchor = a
	return &anchored
}

// newAnchor is for a stay that begins now.
func (s *step) newAnchor(subscriber *Subscriber) anchor {
	a := anchor{port: cmp.Or(subscriber.Circuit, subscriber.Interface), byID: subscriber.User == "" && subscriber.MAC == "", fixed: true}
	if s.gateway != nil {
		a.gateway = unique.Make(s.gateway(s.subscriber.Gateway()))
	}
	return a
}

// anchorLate gives a stored stay what it lacks: it began under an older version, or before the gateway had a name.
func (s *step) anchorLate() {
	a := s.subscriber.anchor
	if !a.fixed {
		a = s.newAnchor(s.subscriber)
	}
	if s.gateway != nil && s.subscriber.Gateway().Name == "" {
		gateway := s.gateway(Gateway{})
		gateway.Late = true
		a.gateway = unique.Make(gateway)
	}
	if a != s.subscriber.anchor {
		s.subscriber = s.subscriber.withAnchor(a)
	}
}

func (s *Subscriber) codeAnchor(c *compact.Coder) {
	c.String(&s.anchor.port)
	flags(c, &s.anchor.byID, &s.anchor.fixed)
	gateway := s.Gateway()
	c.String(&gateway.Name)
	codeAddress(c, &gateway.IPv4)
	codeAddress(c, &gateway.IPv6)
	c.Bool(&gateway.Late)
	if c.Reading() {
		s.anchor.gateway = unique.Make(gateway)
	}
}

func codeAddress(c *compact.Coder, address *netip.Addr) {
	raw := address.AsSlice()
	c.Bytes(&raw)
	if c.Reading() {
		c.Fail(address.UnmarshalBinary(raw))
	}
}
