package datapath

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
)

// MaxAddresses bounds the subscribers' single addresses, and apart from them their shorter prefixes.
const MaxAddresses = 1 << 19

// ErrAddressTaken is the error of Bind for a prefix that another subscriber has.
var ErrAddressTaken = errors.New("another subscriber has it")

var everywhere = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}

// prefixKey is struct prefix in bpf/subscribers.h.
type prefixKey struct {
	Length  uint32
	Kind    uint32
	Address [16]byte
}

const (
	kindBits    = 32
	wholeLength = kindBits + 128
)

// keyOf gives a single address the whole length, as the programs do when they look one up.
func keyOf(prefix netip.Prefix) prefixKey {
	key := prefixKey{Length: kindBits + uint32(prefix.Bits()), Kind: 6}
	if prefix.Addr().Is4() {
		key.Kind = 4
	}
	if prefix.IsSingleIP() {
		key.Length = wholeLength
	}
	copy(key.Address[:], prefix.Masked().Addr().AsSlice())
	return key
}

func (k prefixKey) prefix() netip.Prefix {
	address := netip.AddrFrom16(k.Address)
	if k.Kind == 4 {
		address = netip.AddrFrom4([4]byte(k.Address[:4]))
	}
	return netip.PrefixFrom(address, min(int(k.Length)-kindBits, address.BitLen()))
}

func checkPrefix(prefix netip.Prefix) error {
	if !prefix.IsValid() || prefix.Addr().Is4In6() {
		return fmt.Errorf("%s is not a plain IPv4 or IPv6 prefix", prefix)
	}
	return nil
}

// fillPrefixes makes a table hold just these. One that stays is never missing.
func fillPrefixes(table *ebpf.Map, prefixes []netip.Prefix) error {
	wanted := make(map[prefixKey]bool)
	for _, prefix := range prefixes {
		if err := checkPrefix(prefix); err != nil {
			return err
		}
		key := keyOf(prefix)
		if err := table.Put(&key, uint32(0)); err != nil {
			return explainFull(err, table.MaxEntries(), "addresses")
		}
		wanted[key] = true
	}
	return deleteKeys(table, func(key prefixKey) bool { return wanted[key] })
}

func (c *Credit) tableOf(prefix netip.Prefix) *ebpf.Map {
	if prefix.IsSingleIP() {
		return c.hosts
	}
	return c.prefixes
}

// Bind gives an address or a prefix to a subscriber, and may be repeated. The longest match wins.
// If another subscriber has this very prefix, the error is ErrAddressTaken.
func (c *Credit) Bind(handle Handle, prefix netip.Prefix) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	owner, err := c.owner(prefix)
	switch {
	case err != nil || owner == handle:
		return err
	case owner != 0:
		return fmt.Errorf("%s: %w", prefix, ErrAddressTaken)
	}
	key := keyOf(prefix)
	if err := c.tableOf(prefix).Put(&key, bindingEntry{handle, key.Length}); err != nil {
		return fmt.Errorf("add %s: %w", prefix, explainFull(err, MaxAddresses, "addresses"))
	}
	return nil
}

// bindingEntry is struct binding in bpf/subscribers.h.
type bindingEntry struct {
	Handle Handle
	Length uint32
}

// owner returns who has this very prefix, or 0.
func (c *Credit) owner(prefix netip.Prefix) (Handle, error) {
	if err := checkPrefix(prefix); err != nil {
		return 0, err
	}
	var found bindingEntry
	key := keyOf(prefix)
	if err := unlessAbsent(c.tableOf(prefix).Lookup(&key, &found)); err != nil {
		return 0, fmt.Errorf("look up %s: %w", prefix, err)
	}
	if found.Length != key.Length {
		return 0, nil
	}
	return found.Handle, nil
}

// Unbind makes a prefix unknown again, if this subscriber has it.
func (c *Credit) Unbind(handle Handle, prefix netip.Prefix) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if owner, err := c.owner(prefix); err != nil || owner != handle {
		return err
	}
	key := keyOf(prefix)
	if err := unlessAbsent(c.tableOf(prefix).Delete(&key)); err != nil {
		return fmt.Errorf("remove %s: %w", prefix, err)
	}
	return nil
}

// Subscribers lists every handle that the kernel has, or has an address for, with its addresses.
func (c *Credit) Subscribers() (map[Handle][]netip.Prefix, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := make(map[Handle][]netip.Prefix)
	err := newBatch[Handle, accountEntry](accountBatch).each(c.accounts.BatchLookup, func(handle *Handle, _ *accountEntry) { all[*handle] = nil })
	bindings := newBatch[prefixKey, bindingEntry](readBatch)
	for _, table := range []*ebpf.Map{c.hosts, c.prefixes} {
		err = errors.Join(err, bindings.each(table.BatchLookup, func(key *prefixKey, binding *bindingEntry) {
			all[binding.Handle] = append(all[binding.Handle], key.prefix())
		}))
	}
	if err != nil {
		return nil, fmt.Errorf("list the kernel's subscribers: %w", err)
	}
	return all, nil
}
