package subscriber

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"tallygate/platform/datapath"
)

// Add admits a subscriber, and returns when it is online or refused.
//
// For an ID that is known it replaces the addresses, and the other fields that are not empty. That
// starts a new session only if the last has ended, or the policy or the login is another. If the server
// does not accept another login, the subscriber stays as it was.
func (l *Ledger) Add(ctx context.Context, subscriber Subscriber) (View, error) {
	return l.add(ctx, subscriber, false)
}

// AddAddresses is Add that keeps the addresses which the subscriber has.
func (l *Ledger) AddAddresses(ctx context.Context, subscriber Subscriber) (View, error) {
	return l.add(ctx, subscriber, true)
}

func (l *Ledger) add(ctx context.Context, subscriber Subscriber, keepAddresses bool) (View, error) {
	if err := subscriber.Normalize(); err != nil {
		return View{}, err
	}
	if subscriber.Source == SourceStatic || subscriber.Source == SourcePacket {
		return View{}, fmt.Errorf("the source %s is the agent's own: choose another", subscriber.Source)
	}
	if check := l.host.Check; check != nil {
		if err := check(&subscriber); err != nil {
			return View{}, fmt.Errorf("%s is refused: %w", subscriber.ID, err)
		}
	}
	view, err := l.request(ctx, subscriber, keepAddresses, requested)
	if errors.Is(err, errOwnLogin) {
		return l.request(ctx, subscriber, keepAddresses, verified)
	}
	return view, err
}

// request admits a subscriber on the loop, and waits for the outcome.
func (l *Ledger) request(ctx context.Context, subscriber Subscriber, keepAddresses bool, kind candidacy) (View, error) {
	type admission struct {
		View
		account *account
	}
	admitted, err := call(ctx, l, func(reply func(admission, error)) {
		err := l.admit(l.merged(subscriber, keepAddresses), kind, func(s *step) bool {
			switch {
			case s.phase == online:
				reply(admission{s.view(), s.account}, nil)
			case s.phase >= ended && s.candidacy != noCandidate && l.refusedForOwnLogin(s.account):
				reply(admission{}, errOwnLogin)
			case s.phase >= ended && s.candidacy != noCandidate:
				reply(admission{}, fmt.Errorf("%s is refused, and nothing has changed: %s", subscriber.ID, s.reason))
			case s.phase >= ended:
				reply(admission{}, fmt.Errorf("%s is refused: %s", subscriber.ID, s.reason))
			default:
				return false
			}
			return true
		})
		if err != nil {
			reply(admission{}, err)
		}
	})
	l.mu.RLock()
	defer l.mu.RUnlock()
	if refusal := l.unenforced[admitted.account]; refusal != nil {
		return View{}, fmt.Errorf("%s is stored, but the kernel has refused its terms so far: %w", subscriber.ID, refusal)
	}
	return admitted.View, err
}

// merged fills what a repeated Add leaves out from what is known.
func (l *Ledger) merged(s Subscriber, keepAddresses bool) *Subscriber {
	a := l.withID(s.ID)
	if a == nil || a.leaving {
		return &s
	}
	old := cmp.Or(a.successor, a.subscriber)
	if s.User == "" || s.User == old.User {
		s.Password = cmp.Or(s.Password, old.Password)
	}
	if s.Policy = cmp.Or(s.Policy, old.Policy); old.Source != SourcePacket {
		s.Source = cmp.Or(s.Source, old.Source)
	}
	for i, field := range s.fields() {
		*field = cmp.Or(*field, *old.fields()[i])
	}
	s.Delegated = slices.Concat(s.Delegated, old.Delegated)
	if keepAddresses {
		s.Addresses = slices.Concat(s.Addresses, old.Addresses)
	}
	return &s
}

// admit starts or updates a subscriber. waiter, if not nil, follows its steps.
func (l *Ledger) admit(subscriber *Subscriber, kind candidacy, waiter func(*step) bool) error {
	subscriber.Policy = cmp.Or(subscriber.Policy, l.options.DefaultPolicy)
	scheme := l.rules.catalog.schemeOf(subscriber.Policy)
	a := l.withID(subscriber.ID)
	if err := l.checkAdmission(subscriber, scheme, a); err != nil {
		return err
	}
	evicted, err := l.inTheWay(subscriber, a)
	if err != nil {
		return err
	}
	if l.needsCandidate(a, subscriber, scheme, kind) || a == nil && kind != configured && l.logsInOver(evicted, subscriber, scheme) {
		l.nominate(subscriber, scheme, kind, waiter)
		return nil
	}
	if a == nil || kind == configured {
		l.dismissCandidate(subscriber.ID, "a later change has replaced this one")
	} else {
		l.readdressCandidate(subscriber.ID, a.subscriber.Addresses, subscriber.Addresses, subscriber.Delegated)
	}
	l.evictFor(subscriber.ID, evicted)
	change := func(s *step) { s.update(subscriber) }
	if a == nil {
		a = l.newAccount(subscriber)
		l.byID.ReplaceOrInsert(listing{subscriber.ID, a})
		change = func(s *step) { s.begin(subscriber, scheme) }
	}
	if waiter != nil {
		l.await(a, waiter)
	}
	l.step(a, change)
	return nil
}

func (l *Ledger) evictFor(id string, evicted []*account) {
	for _, other := range evicted {
		l.step(other, func(s *step) { s.leave(Logout, "its address went to "+id) })
	}
}

func (l *Ledger) checkAdmission(subscriber *Subscriber, scheme *scheme, known *account) error {
	switch {
	case scheme == nil && subscriber.Policy == "":
		return errors.New("name a policy, since subscribers.default_policy is not set")
	case scheme == nil:
		return fmt.Errorf("the policy %q is not configured", subscriber.Policy)
	case known == nil && l.byID.Len() >= l.options.Max:
		return fmt.Errorf("there are %d subscribers already, which is subscribers.max", l.byID.Len())
	case l.addresses.Len()+len(subscriber.Addresses) > datapath.MaxAddresses:
		return fmt.Errorf("the subscribers have %d addresses, and the kernel holds %d", l.addresses.Len(), datapath.MaxAddresses)
	}
	return subscriber.Normalize()
}

// inTheWay returns the accounts that must give up their addresses, or the error for one that need not.
func (l *Ledger) inTheWay(subscriber *Subscriber, own *account) (evicted []*account, err error) {
	for _, prefix := range subscriber.Addresses {
		for _, held := range l.addresses.overlapping(prefix) {
			other := held.account
			source := other.subscriber.Source
			yields := source == SourcePacket || source != SourceStatic && (other.phase == ended || subscriber.Source == SourceStatic)
			switch {
			case other == own:
			case yields:
				evicted = append(evicted, other)
			default:
				return nil, fmt.Errorf("%s overlaps %s of the subscriber %s", FormatAddress(prefix), FormatAddress(held.prefix), other.subscriber.ID)
			}
		}
	}
	return evicted, nil
}

func (l *Ledger) newAccount(subscriber *Subscriber) *account {
	for l.marks.handle++; l.marks.handle == 0 || l.byHandle[l.marks.handle] != nil; {
		l.marks.handle++
	}
	a := &account{handle: l.marks.handle, subscriber: subscriber}
	l.byHandle[a.handle] = a
	return a
}

// update takes a new description of the subscriber.
func (s *step) update(subscriber *Subscriber) {
	old := s.subscriber
	subscriber = subscriber.withAnchor(old.anchor)
	if !s.mayContinueAs(subscriber) {
		s.restart(subscriber, Reconfigured)
		s.readdress(subscriber.Addresses)
		return
	}
	s.subscriber = subscriber
	if old.Source == SourcePacket && s.idleTimeout == s.packetIdle {
		s.idleTimeout = 0
	}
	s.reportAddresses(old.Addresses)
}

// mayContinueAs reports whether the stay is still that of the same payer, under the same policy.
func (s *step) mayContinueAs(next *Subscriber) bool {
	old, credit := s.subscriber, s.scheme.credit
	differs := func(was, is string) bool { return was != "" && was != is }
	return s.serving() && old.Policy == next.Policy && old.UserName() == next.UserName() &&
		!differs(old.User, next.User) && !differs(old.IMSI, next.IMSI) && !differs(old.MSISDN, next.MSISDN) &&
		s.issuer.login(credit, old).namesSame(s.issuer.login(credit, next))
}

// reportAddresses tells the observers at once if the addresses are no longer these.
func (s *step) reportAddresses(before []netip.Prefix) {
	now := s.subscriber.Addresses
	if s.phase == online && len(now) > 0 && !slices.Equal(now, before) {
		s.announce(Progress)
	}
}

func (s *step) readdress(addresses []netip.Prefix) {
	moved := func(old *Subscriber) *Subscriber {
		if old == nil {
			return nil
		}
		changed := *old
		changed.Addresses = addresses
		return &changed
	}
	before := s.subscriber.Addresses
	s.subscriber, s.successor = moved(s.subscriber), moved(s.successor)
	s.reportAddresses(before)
}

// Delete takes addresses from a subscriber. With none, or its last, the subscriber goes: when
// Delete returns its traffic has stopped, and its last usage is stored. found is false if there was
// nothing to do.
func (l *Ledger) Delete(ctx context.Context, id string, addresses ...netip.Prefix) (found bool, err error) {
	return call(ctx, l, func(reply func(bool, error)) {
		a := l.withID(id)
		if a == nil {
			reply(len(addresses) == 0 && l.dismissCandidate(id, "it was deleted"), nil)
			return
		}
		kept := slices.DeleteFunc(slices.Clone(a.subscriber.Addresses), func(prefix netip.Prefix) bool {
			return len(addresses) == 0 || slices.Contains(addresses, prefix)
		})
		if len(kept) > 0 {
			reply(len(kept) < len(a.subscriber.Addresses), nil)
			l.readdressCandidate(id, a.subscriber.Addresses, kept, nil)
			l.step(a, func(s *step) { s.readdress(kept) })
			return
		}
		l.dismissCandidate(id, "it was deleted")
		l.await(a, func(s *step) bool {
			if s.phase != stopping {
				reply(true, nil)
			}
			return s.phase != stopping
		})
		l.step(a, func(s *step) { s.leave(Logout, "it was deleted") })
	})
}

// admitSender starts a subscriber for the source of a packet, with the address as its ID.
func (l *Ledger) admitSender(event datapath.Event) {
	subscriber := &Subscriber{
		ID: event.Address.Unmap().String(), Addresses: []netip.Prefix{hostPrefix(event.Address)}, Source: SourcePacket,
		Identity: Identity{MAC: event.MAC.String(), Interface: event.Interface},
	}
	l.inbox.post(func() {
		if l.holderOf(event.Address) != nil || l.withID(subscriber.ID) != nil {
			return
		}
		err := l.admit(subscriber, requested, nil)
		if err != nil {
			l.log.Warn("cannot admit the sender of a packet", "address", subscriber.ID, "error", err)
		}
	})
}
