package access

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/platform/alarm"
	"tallygate/platform/logs"
)

const (
	maxWaiting = 4096
	// callLimit bounds the work for one call of a hook, which goes on if the hook gives up.
	callLimit = 2 * time.Minute
)

// Settings is what the operator says about one server.
type Settings struct {
	// Policy is for subscribers whose hook names none. Empty is the ledger's default.
	Policy     string
	LeaseFiles []string
}

// Options configures a Keeper.
type Options struct {
	Ledger  *subscriber.Ledger
	Servers map[Server]Settings
	Alarms  *alarm.Set
	Log     *slog.Logger
}

// Keeper keeps the ledger in step with the access servers. A server's events change only the
// subscribers that it added.
type Keeper struct {
	Options
	throttled *slog.Logger
	waiting   atomic.Int32
	history   history

	// Locks are taken in this order, and for one ID at a time.
	linkLocks    locks[link]
	addressLocks locks[netip.Prefix]
	idLocks      locks[string]

	mu      sync.Mutex
	tenants map[link]string // the ID last admitted on each link
}

// NewKeeper returns a keeper. FollowLinks and ReconcileLeases do its work beyond Apply.
func NewKeeper(options Options) *Keeper {
	return &Keeper{Options: options, throttled: logs.Throttled(options.Log), tenants: map[link]string{}}
}

// Apply carries out the events of one call of a hook, in order. It returns once subscribers are admitted or refused.
func (k *Keeper) Apply(ctx context.Context, events []Event) error {
	defer k.waiting.Add(-1)
	if k.waiting.Add(1) > maxWaiting {
		return fmt.Errorf("%d hooks are waiting already", maxWaiting)
	}
	if len(events) > maxEvents {
		return fmt.Errorf("a hook may bring at most %d events", maxEvents)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callLimit)
	defer cancel()
	var errs []error
	for _, event := range events {
		errs = append(errs, k.applyAndLog(ctx, &event))
	}
	return errors.Join(errs...)
}

func (k *Keeper) applyAndLog(ctx context.Context, event *Event) error {
	err := event.check()
	if err == nil {
		err = k.apply(ctx, event)
	}
	if err != nil && !errors.Is(err, context.Canceled) {
		k.throttled.Warn("an access server's event failed", "server", event.Server, "subscriber", asText(event.ID), "down", event.Down, "error", err)
	}
	return err
}

func (k *Keeper) apply(ctx context.Context, event *Event) error {
	var on link
	if event.Server.ownsLinks() && !event.Down {
		locked, unlock, err := k.lockLink(ctx, event.Interface)
		if err != nil {
			return err
		}
		defer unlock()
		on = locked
	}
	unlock, err := k.addressLocks.lock(ctx, event.Addresses...)
	if err != nil {
		return err
	}
	defer unlock()
	if err := k.identify(ctx, event); err != nil {
		return err
	}
	switch {
	case !k.history.accept(event, time.Now()):
		return nil
	case event.Down:
		return k.withdraw(ctx, event.ID, event)
	case event.Server.ownsLinks():
		if err := k.takeOverLink(ctx, on, event); err != nil {
			return err
		}
	}
	if err := k.displace(ctx, event); err != nil {
		return err
	}
	return k.bringUp(ctx, event, on.source(event.Server))
}

// eachHolder visits the subscribers of the event's server that hold one of its addresses.
func (k *Keeper) eachHolder(ctx context.Context, event *Event, visit func(id string) error) error {
	for _, address := range event.Addresses {
		stays, err := k.Ledger.Find(ctx, subscriber.Match{Address: address.Addr(), Ended: true})
		if err == nil && len(stays) > 0 && serverOf(stays[0].Subscriber) == event.Server {
			err = visit(stays[0].Subscriber.ID)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// identify names the subscriber of an event whose server has forgotten the client.
func (k *Keeper) identify(ctx context.Context, event *Event) error {
	if !event.Unsure {
		return nil
	}
	return k.eachHolder(ctx, event, func(id string) error {
		event.ID = id
		return nil
	})
}

// displace frees the addresses of stale holders: a server gives an address to one client at a time.
func (k *Keeper) displace(ctx context.Context, event *Event) error {
	return k.eachHolder(ctx, event, func(id string) error {
		if id == event.ID {
			return nil
		}
		return k.withdraw(ctx, id, event)
	})
}

// withdraw takes the event's addresses from a subscriber that still has them. A PPP session ends whole.
func (k *Keeper) withdraw(ctx context.Context, id string, event *Event) error {
	return k.change(ctx, id, func(held *subscriber.Subscriber) error {
		if held == nil || serverOf(held) != event.Server {
			return nil
		}
		lost := slices.DeleteFunc(slices.Clone(held.Addresses), func(address netip.Prefix) bool {
			return !slices.ContainsFunc(event.Addresses, address.Overlaps)
		})
		if len(lost) == 0 {
			return nil
		}
		if event.Server.ownsLinks() {
			return k.end(ctx, id)
		}
		_, err := k.Ledger.Delete(ctx, id, lost...)
		return err
	})
}

// bringUp admits a subscriber, or adds the addresses to one that is online. That one keeps its
// identity, since a server repeats a lease with less detail than it first gave.
func (k *Keeper) bringUp(ctx context.Context, event *Event, source string) error {
	return k.change(ctx, event.ID, func(held *subscriber.Subscriber) error {
		wanted := subscriber.Subscriber{ID: event.ID, Policy: k.Servers[event.Server].Policy, Source: source, Identity: event.Identity}
		switch {
		case held == nil:
		case serverOf(held) != event.Server:
			return fmt.Errorf("subscriber %s is online, and %s did not add it", event.ID, event.Server)
		case held.Source != source || event.Server.ownsLinks() && differ(ipv4Of(held.Addresses), ipv4Of(event.Addresses)):
			if err := k.end(ctx, held.ID); err != nil { // the same user's earlier call
				return err
			}
		default:
			wanted = *held
		}
		wanted.Policy = cmp.Or(event.Policy, wanted.Policy)
		for _, address := range event.Addresses {
			wanted.Addresses = withPrefix(wanted.Addresses, address)
		}
		wanted.Delegated = event.Delegated
		_, err := k.Ledger.Add(ctx, wanted)
		return err
	})
}

// change gives work the subscriber of an ID, or nil, while no other event can alter it.
func (k *Keeper) change(ctx context.Context, id string, work func(held *subscriber.Subscriber) error) error {
	unlock, err := k.idLocks.lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	view, err := k.Ledger.Show(id)
	if errors.Is(err, subscriber.ErrUnknown) {
		return work(nil)
	}
	if err != nil {
		return err
	}
	return work(&view.Subscriber)
}

func (k *Keeper) end(ctx context.Context, id string) error {
	_, err := k.Ledger.Delete(ctx, id)
	return err
}

func serverOf(s *subscriber.Subscriber) Server {
	name, _, _ := strings.Cut(s.Source, indexMark)
	return Server(name)
}

func ipv4Of(addresses []netip.Prefix) netip.Addr {
	for _, prefix := range addresses {
		if prefix.Addr().Is4() {
			return prefix.Addr()
		}
	}
	return netip.Addr{}
}

// differ reports whether two addresses are both known, and not the same.
func differ(a, b netip.Addr) bool { return a.IsValid() && b.IsValid() && a != b }
