package subscriber

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/btree"

	"tallygate/platform/datapath"
)

const treeDegree = 32

// directory finds accounts.
type directory struct {
	byHandle  map[datapath.Handle]*account
	byStay    map[uint64]*account
	bySession map[string]*account
	byID      *btree.BTreeG[listing]
	// candidates are by ID, and not in byID.
	candidates map[string]*account
	// addresses has who holds each prefix now, and former who held it last.
	addresses, former prefixTree
	unenforced        map[*account]error
	waiters           map[*account][]func(*step) bool
}

type listing struct {
	id      string
	account *account
}

func newDirectory(accounts int) directory {
	return directory{
		byHandle: make(map[datapath.Handle]*account, accounts), byStay: make(map[uint64]*account, accounts),
		bySession: make(map[string]*account, accounts), candidates: make(map[string]*account),
		unenforced: make(map[*account]error), waiters: make(map[*account][]func(*step) bool),
		byID:      btree.NewG(treeDegree, func(a, b listing) bool { return a.id < b.id }),
		addresses: newPrefixTree(), former: newPrefixTree(),
	}
}

// holding is a prefix with its holder.
type holding struct {
	prefix  netip.Prefix
	account *account
	// changed is when the prefix was taken or, in the former tree, given up.
	changed steadyTime
}

// steadyTime is a time of this process on the monotonic clock, in a third of the room of a time.Time.
type steadyTime time.Duration

var steadyOrigin = time.Now()

func steadily(t time.Time) steadyTime { return steadyTime(t.Sub(steadyOrigin)) }

// unixMilli dates the time by the wall clock as it stands now, as the sources date their flows.
func (t steadyTime) unixMilli(now time.Time) int64 {
	return now.Add(time.Duration(t - steadily(now))).UnixMilli()
}

// prefixTree holds prefixes that do not overlap, in order.
type prefixTree struct{ *btree.BTreeG[holding] }

func newPrefixTree() prefixTree {
	return prefixTree{btree.NewG(treeDegree, func(a, b holding) bool { return a.prefix.Addr().Less(b.prefix.Addr()) })}
}

func (t prefixTree) covering(address netip.Addr) (found holding) {
	t.DescendLessOrEqual(holding{prefix: hostPrefix(address)}, func(h holding) bool {
		if h.prefix.Contains(address.Unmap()) {
			found = h
		}
		return false
	})
	return found
}

func (t prefixTree) overlapping(prefix netip.Prefix) (found []holding) {
	if h := t.covering(prefix.Addr()); h.account != nil && h.prefix.Addr() != prefix.Addr() {
		return []holding{h}
	}
	t.AscendGreaterOrEqual(holding{prefix: prefix}, func(h holding) bool {
		if h.prefix.Overlaps(prefix) {
			found = append(found, h)
		}
		return h.prefix.Overlaps(prefix)
	})
	return found
}

func (d *directory) holderOf(address netip.Addr) *account {
	return d.addresses.covering(address).account
}

func (d *directory) withID(id string) *account {
	found, _ := d.byID.Get(listing{id: id})
	return found.account
}

// index brings the directory up to date with an account. now is when any change of its addresses took place.
func (d *directory) index(a *account, now time.Time) {
	if a.candidacy != noCandidate {
		d.indexCandidate(a)
		return
	}
	var wanted []netip.Prefix
	if !a.leaving {
		wanted = a.subscriber.Addresses
	}
	for _, prefix := range a.claimed {
		if !slices.Contains(wanted, prefix) {
			d.addresses.Delete(holding{prefix: prefix})
			d.remember(holding{prefix, a, steadily(now)})
		}
	}
	for _, prefix := range wanted {
		if !slices.Contains(a.claimed, prefix) {
			d.addresses.ReplaceOrInsert(holding{prefix, a, steadily(now)})
		}
	}
	a.claimed = wanted
	if a.phase == gone && d.withID(a.subscriber.ID) == a {
		d.byID.Delete(listing{id: a.subscriber.ID})
	}
}

func (d *directory) indexCandidate(a *account) {
	if !a.leaving {
		d.candidates[a.subscriber.ID] = a
	} else if d.candidates[a.subscriber.ID] == a {
		delete(d.candidates, a.subscriber.ID)
	}
}

func (d *directory) remember(h holding) {
	for _, older := range d.former.overlapping(h.prefix) {
		d.former.Delete(older)
	}
	d.former.ReplaceOrInsert(h)
}

// names is what a server can call a stay: its serial, or 0 if it is not served, and the IDs of its sessions.
type names struct {
	stay     uint64
	sessions []string
}

func (a *account) names(buffer []string) names {
	if !a.serving() {
		return names{}
	}
	for _, c := range a.sessions {
		if c.phase <= postpaid {
			buffer = append(buffer, c.id)
		}
	}
	return names{a.serial, buffer}
}

// rename replaces the names that an account had with those that it has.
func (d *directory) rename(a *account, old names) {
	var buffer [datapath.MaxBuckets]string
	now := a.names(buffer[:0])
	if now.stay == old.stay && slices.Equal(now.sessions, old.sessions) {
		return
	}
	delete(d.byStay, old.stay)
	for _, id := range old.sessions {
		delete(d.bySession, id)
	}
	if now.stay != 0 {
		d.byStay[now.stay] = a
	}
	for _, id := range now.sessions {
		d.bySession[id] = a
	}
}

// named finds an account by the ID of its stay or of a session.
func (d *directory) named(id string) *account {
	if a := d.bySession[id]; a != nil {
		return a
	}
	if serial, err := strconv.ParseUint(id, 16, 64); err == nil && id == stayID(serial) {
		return d.byStay[serial]
	}
	return nil
}

// dropFormer forgets the prefixes that were given up before a time.
func (d *directory) dropFormer(before time.Time) {
	var old []holding
	d.former.Ascend(func(h holding) bool {
		if h.changed < steadily(before) {
			old = append(old, h)
		}
		return true
	})
	for _, h := range old {
		d.former.Delete(h)
	}
}

// Find returns the stays that match. Only a Name alone, or nothing, takes a look at every subscriber.
func (l *Ledger) Find(ctx context.Context, match Match) (stays []Stay, err error) {
	select {
	case <-l.started:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	consider := func(a *account) {
		switch {
		case a == nil || !match.fits(a):
		case match.Ended && !a.leaving:
			stays = append(stays, Stay{ID: stayID(a.serial), Subscriber: a.subscriber, Started: a.started.wall})
		case a.serving():
			stays = append(stays, a.stay(nil))
		}
	}
	switch {
	case match.ID != "":
		consider(l.named(match.ID))
	case match.Address.IsValid():
		consider(l.holderOf(match.Address))
	default:
		if match.Name == "" {
			stays = slices.Grow(stays, l.byID.Len())
		}
		l.byID.Ascend(func(entry listing) bool {
			consider(entry.account)
			return true
		})
	}
	return stays, nil
}

func (m *Match) fits(a *account) bool {
	s := a.subscriber
	holds := func(prefix netip.Prefix) bool { return prefix.Contains(m.Address.Unmap()) }
	return (m.Name == "" || m.Name == s.User || m.Name == s.ID || strings.EqualFold(m.Name, s.MAC)) &&
		(!m.Address.IsValid() || slices.ContainsFunc(s.Addresses, holds))
}
