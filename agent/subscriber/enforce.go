package subscriber

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// enforceAgain is how soon terms that the kernel refused are given again.
const enforceAgain = time.Second

// enforce gives the kernel the terms of accounts that have just been stored.
// Addresses are bound last, since one may be moving from one account to another.
func (l *Ledger) enforce(accounts []*account) {
	failed := make(map[*account]error)
	for _, a := range accounts {
		l.expectRedirect(a)
		if err := l.giveTerms(a); err != nil {
			failed[a] = err
		}
	}
	for _, a := range accounts {
		a.touched = false
		err := failed[a]
		if err == nil {
			err = l.bind(a)
		}
		if err != nil {
			l.retryEnforcing(a, err)
			continue
		}
		if delete(l.unenforced, a); a.unsettled {
			l.lookAt(a.handle)
		}
		a.unsettled, a.stale, a.inForce = false, false, a.admitted
		l.tally.update(a)
		l.liftRedirect(a)
	}
	if len(l.unenforced) == 0 && len(accounts) > 0 {
		l.options.Alarms.Clear(AlarmNotEnforced, "")
	}
}

func (l *Ledger) giveTerms(a *account) error {
	terms := &l.round.terms
	a.terms(l.rules.catalog, terms)
	switch {
	case a.phase == gone:
	case a.installed:
		// Terms that have not changed keep their signals, and no new event comes for those.
		reading, err := l.host.Update(a.handle, terms)
		if err != nil {
			return err
		}
		if a.stale && !a.unsettled && signalled(&reading) {
			l.lookAt(a.handle)
		}
	default:
		if err := l.host.Add(a.handle, terms); err != nil {
			return err
		}
		a.installed = true
	}
	for _, prefix := range a.bound {
		if !slices.Contains(a.claimed, prefix) {
			if err := l.host.Unbind(a.handle, prefix); err != nil {
				return err
			}
		}
	}
	if a.phase == gone && a.installed {
		if err := l.host.Remove(a.handle); err != nil {
			return err
		}
		a.installed = false
	}
	return nil
}

func (l *Ledger) bind(a *account) error {
	for _, prefix := range a.claimed {
		if slices.Contains(a.bound, prefix) {
			continue
		}
		if err := l.host.Bind(a.handle, prefix); err != nil {
			return fmt.Errorf("%s: %w", FormatAddress(prefix), err)
		}
		a.bound = append(slices.Clip(a.bound), prefix)
	}
	a.bound = a.claimed
	return nil
}

func (l *Ledger) retryEnforcing(a *account, err error) {
	l.unenforced[a], a.stale = err, true
	l.options.Alarms.Raise(AlarmNotEnforced, "", fmt.Sprintf("the kernel refused the terms of %q, which are being retried: %v", a.subscriber.ID, err))
	l.setTimer(a, l.host.Now()+enforceAgain)
}

// expectRedirect comes before the terms, so that the first unpaid packet finds its way made.
func (l *Ledger) expectRedirect(a *account) {
	if url := a.portal(l.rules.catalog, true); url != "" && l.host.Redirects != nil {
		l.host.Redirects.Expect(url)
	}
}

func (l *Ledger) liftRedirect(a *account) {
	was := a.redirected
	if a.redirected = a.portal(l.rules.catalog, false) != ""; was && !a.redirected && l.host.Redirects != nil {
		l.host.Redirects.Lift(a.subscriber.Addresses)
	}
}

// Redirection returns the URL, still unexpanded, to which an address's HTTP is being sent, and its subscriber's MAC address.
func (l *Ledger) Redirection(address netip.Addr) (url, mac string) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if a := l.holderOf(address); a != nil {
		return a.portal(l.rules.catalog, true), a.subscriber.MAC
	}
	return "", ""
}
