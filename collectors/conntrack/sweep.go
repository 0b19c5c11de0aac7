package conntrack

import (
	"tallygate/collectors"
	"tallygate/platform/conntrack"
	"tallygate/spool/record"
)

// missesToVanish is how many sweeps in a row must miss a connection before it is given up.
// One is no proof: a dump can miss an entry, whose next reading would then be billed from zero.
const missesToVanish = 2

// presence is how recently sweeps have met a connection.
type presence struct {
	met    bool // in the sweep under way
	misses uint8
}

// after returns the presence that a finished sweep leaves.
func (p presence) after(conclusive bool) presence {
	switch {
	case p.met:
		return presence{}
	case conclusive:
		p.misses++
	}
	return p
}

// sweep is the ledger's state for a pass over the kernel's table. Times are monotonic.
type sweep struct {
	began, previous int64
	// next is the time until the sweep after this one.
	next int64
	last bool
	// ended holds the connections that ended during the sweep. An entry with such a key is either
	// stale or of a successor, which the next sweep will meet. It is nil between sweeps.
	ended map[key]struct{}

	// Connections past maxAccounts are billed only by a settling sweep. One last ran at settled,
	// and deferred says that some have waited since.
	settling, deferred bool
	settled            int64

	census census
}

// census counts what a sweep met.
type census struct {
	// surplus had no room for an account, and bare have no counters.
	surplus, bare int
}

// beginSweep starts a pass. The last one bills everything.
func (l *ledger) beginSweep(next int64, last bool) {
	s := &l.sweep
	s.began, s.next, s.last = l.now.monotonic, next, last
	s.ended, s.census = make(map[key]struct{}), census{}
	s.settling = last || l.adopting || s.began+next-s.settled > min(l.active, l.idle)
}

// observe takes an entry of the table.
func (l *ledger) observe(e conntrack.Entry) error {
	if internal(e.Connection) {
		return nil
	}
	k := keyOf(l.boot, e.Connection)
	if _, ended := l.sweep.ended[k]; ended || e.Dying {
		return nil
	}
	if e.Counters == (conntrack.Counters{}) && !l.knows(k) {
		l.sweep.census.bare++
		return nil
	}
	if l.accounts[k] == nil && len(l.accounts) >= l.maxAccounts {
		return l.observeSurplus(k, e)
	}
	a, err := l.accountFor(k, e.Connection)
	if err != nil {
		return err
	}
	delete(l.shelved, k)
	l.accounts[k], a.presence.met = a, true
	l.readEntry(k, a, e.Counters)
	switch now := l.now.monotonic; {
	case l.sweep.last:
		l.bill(k, a, record.ForcedEnd)
	case now-a.changed >= l.idle:
		l.bill(k, a, record.IdleTimeout)
	case now+l.sweep.next-a.since > l.active:
		l.bill(k, a, record.ActiveTimeout)
	}
	return nil
}

// observeSurplus bills straight from the stored baseline, and keeps only the key in memory.
func (l *ledger) observeSurplus(k key, e conntrack.Entry) error {
	l.sweep.census.surplus++
	if !l.sweep.settling {
		l.sweep.deferred = true
		if l.knows(k) {
			l.shelved[k] = presence{met: true}
		}
		return nil
	}
	a, err := l.accountFor(k, e.Connection)
	if err != nil {
		return err
	}
	l.readEntry(k, a, e.Counters)
	l.bill(k, a, record.LackOfResources)
	l.shelved[k] = presence{met: true}
	return nil
}

func (l *ledger) readEntry(k key, a *account, counters conntrack.Counters) {
	if l.adopting {
		a.billed, a.seen = counters, counters
		l.setBaseline(k, counters)
	}
	l.read(k, a, counters)
}

// endSweep gives up the connections that have gone without an event. With a backlog of events
// in the kernel, a connection's absence says nothing.
func (l *ledger) endSweep(backlog bool) census {
	s := &l.sweep
	for k, a := range l.accounts {
		if a.presence = a.presence.after(!backlog); a.presence.misses >= missesToVanish {
			l.totals.vanished++
			l.lose(a.since)
			l.close(k, a)
		} else if s.last {
			l.bill(k, a, record.ForcedEnd)
			l.pause()
		}
	}
	for k, p := range l.shelved {
		if l.shelved[k] = p.after(!backlog); l.shelved[k].misses >= missesToVanish {
			l.totals.vanished++
			l.lose(s.settled)
			l.setBaseline(k, conntrack.Counters{})
			delete(l.shelved, k)
			l.pause()
		}
	}
	if !backlog {
		l.repeats.age()
	}
	if s.settling {
		s.settled, s.deferred = s.began, false
	}
	s.previous, s.ended, l.adopting = s.began, nil, false
	return s.census
}

// largest returns the n flows that owe the most octets.
func (l *ledger) largest(n int) []record.Flow {
	if n <= 0 {
		return nil
	}
	largest := collectors.Largest{N: n}
	var both [2]record.Flow
	for _, a := range l.accounts {
		for _, flow := range a.unbilled(both[:0], l.now, record.ActiveTimeout) {
			largest.Add(flow)
		}
	}
	return largest.Flows()
}
