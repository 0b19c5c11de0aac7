package datapath

import (
	"fmt"
	"net/netip"
	"time"
)

// forwardLifetime is FORWARD_LIFETIME_NS in bpf/relays.h.
const forwardLifetime = 5 * time.Minute

// Forward is a client's use of a port that the gateway forwards from an address of its own.
type Forward struct {
	Protocol uint8
	Client   netip.Addr
	Gateway  netip.AddrPort
}

// forwardKey is struct forward in bpf/relays.h.
type forwardKey struct {
	Client, Gateway [16]byte
	Service         uint64
}

func (f Forward) key() forwardKey {
	version := uint64(6)
	if f.Client.Is4() {
		version = 4
	}
	key := forwardKey{Service: version<<32 | uint64(f.Protocol)<<16 | uint64(f.Gateway.Port())}
	copy(key.Client[:], f.Client.AsSlice())
	copy(key.Gateway[:], f.Gateway.Addr().AsSlice())
	return key
}

// NoteForward has the uplink to a forwarded port charged, for some minutes from now. The programs learn
// that by themselves from the first answer. It reports whether this was news to them.
func (c *Credit) NoteForward(forward Forward) (news bool, err error) {
	table, key, now := c.datapath.objects.collection.Maps["credit_forwards"], forward.key(), Now()
	var known time.Duration
	err = table.Lookup(&key, &known)
	news = err != nil || now > known+forwardLifetime
	err = table.Put(&key, now)
	if err != nil {
		return news, fmt.Errorf("charge the uplink to %s: %w", forward.Gateway, err)
	}
	return news, nil
}
