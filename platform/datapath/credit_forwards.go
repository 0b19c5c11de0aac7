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

func (k forwardKey) decode() Forward {
	client, gateway := netip.AddrFrom16(k.Client), netip.AddrFrom16(k.Gateway)
	if k.Service>>32 == 4 {
		client, gateway = netip.AddrFrom4([4]byte(k.Client[:])), netip.AddrFrom4([4]byte(k.Gateway[:]))
	}
	return Forward{Protocol: uint8(k.Service >> 16), Client: client, Gateway: netip.AddrPortFrom(gateway, uint16(k.Service))}
}

// forwardEntry is struct forward_state in bpf/relays.h.
type forwardEntry struct {
	Known      time.Duration
	Unanswered uint64
}

// lateAnswerEntry is struct late_answer in bpf/relays.h.
type lateAnswerEntry struct {
	Forward forwardKey
	Time    time.Duration
}

// NoteForward has the uplink to a forwarded port charged, for some minutes from now. The programs learn
// that by themselves from the first answer. It reports whether this was news to them.
func (c *Credit) NoteForward(forward Forward) (news bool, err error) {
	table, key, now := c.datapath.objects.collection.Maps["credit_forwards"], forward.key(), Now()
	var entry forwardEntry
	err = table.Lookup(&key, &entry)
	news = err != nil || entry.Known == 0 || now > entry.Known+forwardLifetime
	entry.Known = now
	err = table.Put(&key, &entry)
	if err != nil {
		return news, fmt.Errorf("charge the uplink to %s: %w", forward.Gateway, err)
	}
	return news, nil
}

// LateAnswer returns the last forwarded port to which more than a few packets had passed free before it
// first answered, and when that was, on the clock of Now. The time is 0 if there has been none.
func (c *Credit) LateAnswer() (Forward, time.Duration, error) {
	var entry lateAnswerEntry
	err := c.datapath.objects.collection.Maps["credit_late_answer"].Lookup(uint32(0), &entry)
	if err != nil {
		return Forward{}, 0, fmt.Errorf("read what the datapath knows of forwarded ports: %w", err)
	}
	return entry.Forward.decode(), entry.Time, nil
}
