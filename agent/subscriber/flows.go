package subscriber

import (
	"cmp"
	"net/netip"
	"time"

	"tallygate/platform/datapath"
	"tallygate/spool"
	"tallygate/spool/record"
)

// NameOf returns the ID of the subscriber that a flow in the kernel belongs to, also for
// Options.NameLifetime after it has gone, or "".
func (l *Ledger) NameOf(handle datapath.Handle) string {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if a := l.byHandle[handle]; a != nil {
		return a.subscriber.ID
	}
	return ""
}

// NameFlow gives a flow that has none the ID of the subscriber who had its source address, or else its destination.
func (l *Ledger) NameFlow(flow *record.Flow) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, address := range [...]netip.Addr{flow.Source, flow.Destination, flow.NATDestination.Addr()} {
		if flow.UserName == "" && address.IsValid() {
			flow.UserName = l.holderDuring(address, flow)
		}
	}
}

// holderDuring prefers the last holder for a flow that began in its time.
func (d *directory) holderDuring(address netip.Addr, flow *record.Flow) string {
	present, former := d.addresses.covering(address), d.former.covering(address)
	now := time.Now()
	if former.changed.unixMilli(now) < flow.Start {
		former.account = nil
	}
	if present.changed.unixMilli(now) > flow.End {
		present.account = nil
	}
	if holder := cmp.Or(former.account, present.account); holder != nil {
		return holder.subscriber.ID
	}
	return ""
}

// Naming returns a store that passes the flow records of each commit through NameFlow.
func (l *Ledger) Naming(store spool.Store) spool.Store { return naming{store, l} }

type naming struct {
	spool.Store
	ledger *Ledger
}

func (n naming) Commit(update *spool.Update) error {
	named := *update
	named.Records = record.Batch{}
	for r := range update.Records.Frames().All(0) {
		if !r.IsFlow() {
			named.Records.Add(r)
			continue
		}
		flow := r.Flow()
		n.ledger.NameFlow(&flow)
		named.Records.AddFlow(&flow)
	}
	return n.Store.Commit(&named)
}
