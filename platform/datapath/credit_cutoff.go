package datapath

import (
	"net/netip"
	"slices"
)

// Serves is false for an address whose traffic the programs would stop on a subscriber's link: that of nobody,
// unless unknown addresses pass, and that of a subscriber who is closed or has no credit in any category.
// What cannot be read counts as served.
func (c *Credit) Serves(address netip.Addr) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := keyOf(netip.PrefixFrom(address, address.BitLen()))
	var binding bindingEntry
	if c.hosts.Lookup(&key, &binding) != nil && c.prefixes.Lookup(&key, &binding) != nil {
		var settings settingsEntry
		err := c.datapath.objects.collection.Maps["credit_settings"].Lookup(uint32(0), &settings)
		return err != nil || settings.Unknown == PassUnknown
	}
	var account accountEntry
	err := c.accounts.Lookup(binding.Handle, &account)
	if err != nil {
		return true
	}
	state, err := c.swap(binding.Handle, nil)
	return err != nil || state.Now < account.Deadline && slices.ContainsFunc(state.Buckets[:], bucketEntry.mayPass)
}

// mayPass includes a bucket that is waiting for its first grant.
func (b bucketEntry) mayPass() bool {
	switch b.Terms.Mode {
	case Off:
		return false
	case Spent:
		return b.Terms.Action == Continue
	case Limited:
		return b.Terms.Action == Continue || Signals(b.Usage.Flags)&Exhausted == 0
	default:
		return true
	}
}
