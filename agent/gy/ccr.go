package gy

import (
	"cmp"
	"net/netip"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// format is what all of a client's requests have in common.
type format struct {
	Options
	optional   []optionalAVP
	originHost string
	stateID    uint32
	// outside and inside are reused, for the AVPs at command level and in PS-Information.
	outside, inside diameter.AVPs
}

// ccr is all that goes into one Credit-Control-Request.
type ccr struct {
	*format
	*subscriber.Request
	server  server
	gateway []netip.Addr
}

// avps returns the request, but for its origin. It lasts until the next call.
func (c *ccr) avps() diameter.AVPs {
	all, inside := c.outside[:0], c.inside[:0]
	all = append(all,
		diameter.SessionID.New(c.ID), diameter.DestinationRealm.New(cmp.Or(c.server.realm, c.DestinationRealm)),
		diameter.AuthApplicationID.New(application), requestType.New(uint32(c.Kind)), requestNumber.New(c.Number))
	for i := range c.optional {
		optional, level := &c.optional[i], &all
		if optional.home.inPSInformation(c.Placement) {
			level = &inside
		}
		for _, value := range optional.values(c) {
			*level = append(*level, diameter.AVP{Key: optional.key, Mandatory: optional.mandatory(c.Profile, c.Placement), Data: value})
		}
	}
	if c.Kind == subscriber.Final {
		all = append(all, diameter.TerminationCause.New(c.terminationCause()))
	}
	for i := range c.Reports {
		all = append(all, c.report(&c.Reports[i])...)
	}
	if len(inside) > 0 {
		all = append(all, c.wrap(serviceInformation, diameter.AVPs{c.wrap(psInformation, inside)}))
	}
	c.outside, c.inside = all, inside
	return all
}

func (c *ccr) wrap(group diameter.Def[diameter.AVPs], members diameter.AVPs) diameter.AVP {
	if c.Profile == Nokia {
		group = group.WithoutM()
	}
	return group.New(members)
}

// terminationCause has the values of RFC 6733, section 8.15. The guide uses only two of them.
func (c *ccr) terminationCause() uint32 {
	const logout, serviceNotProvided, badAnswer, administrative, linkBroken, sessionTimeout = 1, 2, 3, 4, 5, 8
	if c.Profile == Nokia {
		if c.Cause == subscriber.BadAnswer || c.Cause == subscriber.Declined {
			return administrative
		}
		return logout
	}
	if c.server.answeredBadly {
		return badAnswer
	}
	switch c.Cause {
	case subscriber.Logout:
		return logout
	case subscriber.NotEstablished, subscriber.ServerFailure, subscriber.Declined:
		return serviceNotProvided
	case subscriber.CountsLost:
		return linkBroken
	case subscriber.SessionTimeout, subscriber.IdleTimeout:
		return sessionTimeout
	default:
		return administrative
	}
}
