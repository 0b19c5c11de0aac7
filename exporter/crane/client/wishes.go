package client

import (
	"net/netip"
	"slices"
)

// maxWishesPerEntry bounds what is kept for an entry without a port, which any number of servers can match.
const maxWishesPerEntry = 4

// wish is what a server last said of the keys. It wants every key that it has not declined: the
// only way to ask for a key that is on offer is to accept it (section 2.5).
type wish struct {
	Server   netip.AddrPort `json:"server"`
	Declined keySet         `json:"declined"`
}

// wishes outlast connections and restarts, so that a server that is away keeps its keys. The oldest is first.
type wishes []wish

// of returns the wishes of the servers that match an entry in Session.Servers.
func (w wishes) of(session Session, entry int) wishes {
	return slices.DeleteFunc(slices.Clone(w), func(each wish) bool { return session.serverIndex(each.Server) != entry })
}

// configured returns the wishes of the servers that the session still lists.
func (w wishes) configured(session Session) wishes {
	return slices.DeleteFunc(slices.Clone(w), func(each wish) bool { return session.serverIndex(each.Server) < 0 })
}

// with returns the wishes with one added or replaced, and whether that is news.
func (w wishes) with(session Session, latest wish) (wishes, bool) {
	next := slices.Clone(w)
	index := slices.IndexFunc(w, func(old wish) bool { return old.Server == latest.Server })
	if index >= 0 {
		next[index] = latest
		return next, !slices.Equal(w[index].Declined, latest.Declined)
	}
	siblings := w.of(session, session.serverIndex(latest.Server))
	if len(siblings) >= maxWishesPerEntry {
		next = slices.DeleteFunc(next, func(old wish) bool { return old.Server == siblings[0].Server })
	}
	return append(next, latest), true
}

// declinedByAll returns the keys to leave out, given those that are left out now. A server that has
// never answered is taken to want what is sent now, unless one of a higher priority has answered.
func (w wishes) declinedByAll(session Session, now keySet) keySet {
	if len(w) == 0 {
		return now
	}
	priority := func(each wish) int { return session.Servers[session.serverIndex(each.Server)].Priority }
	declined, highest := w[0].Declined, priority(w[0])
	for _, each := range w[1:] {
		declined = declined.sharedWith(each.Declined)
		highest = max(highest, priority(each))
	}
	for entry, server := range session.Servers {
		if server.Priority >= highest && len(w.of(session, entry)) == 0 {
			return declined.sharedWith(now)
		}
	}
	return declined
}
