package conntrack

import (
	"hash/maphash"

	"tallygate/platform/conntrack"
	"tallygate/spool/record"
)

// ledger turns readings of the kernel's counters into records. It has no socket, goroutine or clock.
//
// Its caller keeps two rules. Events that were queued before a sweep begins are delivered before
// it begins, and events that were queued before an entry was read are delivered before that entry.
type ledger struct {
	boot         string
	active, idle int64 // timeouts, in milliseconds
	maxAccounts  int
	// stored returns a committed baseline.
	stored func(key) (conntrack.Counters, error)
	// pause is called between two connections, where the output may be taken, so that it stays small.
	pause func()

	now      instant
	accounts map[key]*account
	// shelved holds the connections that have a stored baseline and no account: those past
	// maxAccounts, and after a restart those not yet seen.
	shelved map[key]presence
	repeats repeats
	sweep   sweep
	// adopting makes the first sweep of a new spool take baselines without billing.
	adopting bool

	out    output
	totals totals
}

// output is what must be committed, all together.
type output struct {
	flows []record.Flow
	// baselines holds changed baselines. One of zero is deleted.
	baselines map[key]conntrack.Counters
	// gap sums the losses, if it has any events.
	gap record.Overflow
}

func (o *output) size() int { return len(o.flows) + len(o.baselines) + int(o.gap.UnmeasuredEvents) }

type totals struct {
	octets, packets                            uint64
	overruns, vanished, resets, repeated, bare uint64
}

func newLedger(boot string, active, idle int64, maxAccounts int) *ledger {
	return &ledger{
		boot: boot, active: active, idle: idle, maxAccounts: maxAccounts, pause: func() {},
		accounts: make(map[key]*account), shelved: make(map[key]presence),
		repeats: repeats{seed: maphash.MakeSeed()},
	}
}

// take hands over the output. It must be committed before the ledger is used again.
func (l *ledger) take() output {
	out := l.out
	l.out = output{}
	return out
}

// Began implements conntrack.Listener.
func (l *ledger) Began(c conntrack.Connection) { l.repeats.began(c) }

// Overran implements conntrack.Listener.
func (l *ledger) Overran() {
	l.totals.overruns++
	l.repeats.newer.overran = true
}

// Ended implements conntrack.Listener.
func (l *ledger) Ended(e conntrack.Entry) error {
	if internal(e.Connection) {
		return nil
	}
	k := keyOf(l.boot, e.Connection)
	if l.sweep.ended != nil {
		l.sweep.ended[k] = struct{}{}
	}
	known := l.knows(k)
	switch repeated := l.repeats.ended(e); {
	case l.adopting && !known:
		return nil
	case repeated && !known:
		l.totals.repeated++
		if l.repeats.doubtful() {
			l.lose(l.sweep.previous)
		}
		return nil
	case e.Counters == conntrack.Counters{} && !known:
		l.totals.bare++
		l.lose(l.sweep.previous)
		return nil
	}
	a, err := l.accountFor(k, e.Connection)
	if err != nil {
		return err
	}
	l.read(k, a, e.Counters)
	l.close(k, a)
	return nil
}

func (l *ledger) knows(k key) bool {
	_, shelved := l.shelved[k]
	return shelved || l.accounts[k] != nil
}

// accountFor returns the connection's account, or makes one from its baseline without keeping it.
func (l *ledger) accountFor(k key, c conntrack.Connection) (*account, error) {
	if a := l.accounts[k]; a != nil {
		return a, nil
	}
	a := &account{connection: c, since: l.sweep.previous}
	_, shelved := l.shelved[k]
	if shelved || l.sweep.deferred {
		a.since = l.sweep.settled
	}
	if shelved {
		baseline, uncommitted := l.out.baselines[k]
		if !uncommitted {
			var err error
			if baseline, err = l.stored(k); err != nil {
				return nil, err
			}
		}
		a.billed, a.seen = baseline, baseline
	}
	return a, nil
}

// read brings an account up to date with the kernel's counters.
func (l *ledger) read(k key, a *account, counters conntrack.Counters) {
	if fell(counters, a.seen) {
		// What passed between the last reading and the reset is unknown.
		l.totals.resets++
		l.lose(a.since)
		l.bill(k, a, record.EndOfFlow)
		a.billed, a.seen = conntrack.Counters{}, conntrack.Counters{}
		l.setBaseline(k, a.billed)
	}
	if counters == a.seen {
		if !a.owes() {
			a.since = l.now.monotonic
		}
		return
	}
	for direction, count := range counters {
		l.totals.octets += count.Octets - a.seen[direction].Octets
		l.totals.packets += count.Packets - a.seen[direction].Packets
	}
	a.seen, a.changed = counters, l.now.monotonic
}

// bill writes records for what the account owes, and moves its baseline with them.
func (l *ledger) bill(k key, a *account, reason record.EndReason) {
	if a.owes() {
		l.out.flows = a.unbilled(l.out.flows, l.now, reason)
		a.billed, a.since = a.seen, l.now.monotonic
		l.setBaseline(k, a.billed)
	}
}

// close writes a connection's last records, and forgets it.
func (l *ledger) close(k key, a *account) {
	l.out.flows = a.unbilled(l.out.flows, l.now, record.EndOfFlow)
	if a.billed != (conntrack.Counters{}) {
		l.setBaseline(k, conntrack.Counters{})
	}
	delete(l.accounts, k)
	delete(l.shelved, k)
	l.pause()
}

func (l *ledger) setBaseline(k key, counters conntrack.Counters) {
	if l.out.baselines == nil {
		l.out.baselines = make(map[key]conntrack.Counters)
	}
	l.out.baselines[k] = counters
}

// lose reports one loss of unknown size, between a moment and now.
func (l *ledger) lose(since int64) {
	gap := &l.out.gap
	if gap.UnmeasuredEvents == 0 {
		*gap = record.Overflow{Cause: record.ConntrackLoss, Start: l.now.wall}
	}
	gap.UnmeasuredEvents++
	gap.Start, gap.End = min(gap.Start, l.now.wallAt(since)), max(gap.End, l.now.wall)
}
