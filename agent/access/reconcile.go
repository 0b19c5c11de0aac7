package access

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"tallygate/agent/subscriber"
	"tallygate/platform/alarm"
)

// alarmLeaseFile says that a server's leases cannot be read, so that its subscribers may be out of date.
const alarmLeaseFile alarm.Name = "lease_file_unreadable"

const (
	// crewSize lets many changes share a commit, and a round trip to the credit server.
	crewSize = 256

	rereadPause = time.Second
	// quietAttempts is how many readings may fail before the alarm, since the server may be writing or starting.
	quietAttempts = 5
)

func newCrew() *errgroup.Group {
	crew := new(errgroup.Group)
	crew.SetLimit(crewSize)
	return crew
}

// ReconcileLeases makes a DHCP server's subscribers agree with its lease files, once, as soon as
// these can be trusted. Hooks may run meanwhile, and their word counts for more.
func (k *Keeper) ReconcileLeases(ctx context.Context, server Server) error {
	if err := k.reconcileLeases(ctx, server); ctx.Err() == nil {
		return err
	}
	return nil
}

func (k *Keeper) reconcileLeases(ctx context.Context, server Server) error {
	paths := k.Servers[server].LeaseFiles
	if len(paths) == 0 {
		held, err := k.leasesHeld(ctx, server)
		if len(held) > 0 {
			k.Log.Warn(fmt.Sprintf("leases that changed while the agent was stopped are missed: set hooks.%s.lease_files", server))
		}
		return err
	}
	for attempt := 1; ; attempt++ {
		unreadable, err := k.tryLeaseFiles(ctx, server, paths)
		if unreadable == nil {
			k.Alarms.Clear(alarmLeaseFile, string(server))
			return err
		}
		if attempt >= quietAttempts && !errors.Is(unreadable, context.Canceled) {
			k.Alarms.Raise(alarmLeaseFile, string(server), fmt.Sprintf("%v; check hooks.%s.lease_files, and that the agent may read them", unreadable, server))
		}
		if err := sleep(ctx, rereadPause); err != nil {
			return err
		}
	}
}

func (k *Keeper) tryLeaseFiles(ctx context.Context, server Server, paths []string) (unreadable, err error) {
	k.history.hold(+1)
	defer k.history.hold(-1)
	now := time.Now()
	leased, unreadable := readLeases(ctx, server, paths, now)
	if unreadable != nil {
		return unreadable, nil
	}
	held, err := k.leasesHeld(ctx, server)
	if err != nil {
		return nil, err
	}
	missed, released := compareLeases(leased, held)
	// New leases go first, so that a client that changed its address stays online.
	k.applyAll(ctx, server, missed, now)
	k.applyAll(ctx, server, released, now)
	k.Log.Info("compared subscribers with leases", "server", server, "leases", len(leased), "missed", len(missed), "released", len(released))
	return nil, nil
}

// leasesHeld returns the holder's ID for each address that the ledger has from a server.
func (k *Keeper) leasesHeld(ctx context.Context, server Server) (map[netip.Prefix]string, error) {
	stays, err := k.Ledger.Find(ctx, subscriber.Match{Ended: true})
	held := map[netip.Prefix]string{}
	for _, stay := range stays {
		if serverOf(stay.Subscriber) == server {
			for _, address := range stay.Subscriber.Addresses {
				held[address] = stay.Subscriber.ID
			}
		}
	}
	return held, err
}

func compareLeases(leased leases, held map[netip.Prefix]string) (missed, released []Event) {
	for address, lease := range leased {
		if id, known := held[address]; !known || id != lease.ID && !lease.Unsure {
			missed = append(missed, lease)
		}
	}
	for address, id := range held {
		if _, still := leased[address]; !still {
			released = append(released, Event{Down: true, ID: id, Addresses: []netip.Prefix{address}})
		}
	}
	return missed, released
}

func (k *Keeper) applyAll(ctx context.Context, server Server, events []Event, seen time.Time) {
	crew := newCrew()
	for _, event := range events {
		event.Server, event.Seen = server, seen
		crew.Go(func() error { return k.applyAndLog(ctx, &event) })
	}
	_ = crew.Wait() // each failure is logged, and concerns one subscriber
}
