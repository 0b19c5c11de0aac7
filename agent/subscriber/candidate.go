package subscriber

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"tallygate/platform/alarm"
)

// candidacy marks an account that stands for a change of a subscriber's user or password. It has no
// addresses and is not listed, and the incumbent carries on meanwhile. It takes over the ID and the
// addresses in the commit that stores the server's acceptance. If there is none, nothing has changed.
type candidacy uint8

const (
	noCandidate candidacy = iota
	// requested is by a command or a hook, and is tried once.
	requested
	// configured is a static subscriber's, and is tried until it is accepted.
	configured
	// verified is a request whose password the server has found right. No account is marked so.
	verified
)

// AlarmChangeRefused means that a static subscriber is still billed as its old user.
const AlarmChangeRefused alarm.Name = "subscriber_change_refused"

// errOwnLogin is the refusal of a new password only because the incumbent holds the user's login or balance.
var errOwnLogin = errors.New("the user is logged in already")

// needsCandidate reports whether a server must accept a description before it replaces the account's.
func (l *Ledger) needsCandidate(a *account, next *Subscriber, scheme *scheme, kind candidacy) bool {
	if a == nil || a.leaving || scheme.credit == NoCredit {
		return false
	}
	old := cmp.Or(a.successor, a.subscriber)
	was := l.login(scheme.credit, old)
	is := l.login(scheme.credit, next.withAnchor(old.anchor))
	if kind == configured {
		// A new password in the configuration bills nobody else, so it waits for the next stay.
		return !was.namesSame(is) && a.phase == online && len(old.Addresses) > 0
	}
	// A password that comes with the policy, or with a first credit server, replaces none that the subscriber brought.
	newPassword := old.Password != next.Password && was.Password != is.Password && a.scheme.credit == scheme.credit
	return !was.namesSame(is) || newPassword && kind != verified
}

// refusedForOwnLogin reports whether a candidate's password is right, and it brings no other user.
func (l *Ledger) refusedForOwnLogin(candidate *account) bool {
	incumbent := l.withID(candidate.subscriber.ID)
	return candidate.crowded && incumbent != nil && incumbent.serving() &&
		!l.needsCandidate(incumbent, candidate.subscriber, candidate.scheme, verified)
}

// logsInOver reports whether a newcomer brings a password for an address that another user holds.
// That is a change of user too, under a new ID.
func (l *Ledger) logsInOver(holders []*account, newcomer *Subscriber, scheme *scheme) bool {
	return newcomer.Password != "" && scheme.credit != NoCredit && slices.ContainsFunc(holders, func(holder *account) bool {
		return l.debtor(scheme.credit, holder.subscriber) != l.debtor(scheme.credit, newcomer)
	})
}

// nominate starts a candidate, or joins the one that asks the same already.
func (l *Ledger) nominate(next *Subscriber, scheme *scheme, kind candidacy, waiter func(*step) bool) {
	if kind == verified {
		kind = requested
	}
	a := l.candidates[next.ID]
	var change func(*step)
	if a != nil && a.candidacy == kind && a.subscriber.Policy == next.Policy && l.login(scheme.credit, a.subscriber) == l.login(scheme.credit, next) {
		change = func(s *step) { s.update(next) }
	} else {
		l.dismissCandidate(next.ID, "a later change has replaced this one")
		a = l.newAccount(next)
		a.candidacy = kind
		change = func(s *step) { s.begin(next, scheme) }
	}
	if waiter != nil {
		l.await(a, waiter)
	}
	l.step(a, change)
}

func (l *Ledger) dismissCandidate(id, reason string) (found bool) {
	a := l.candidates[id]
	l.step(a, func(s *step) { s.leave(Logout, reason) })
	return a != nil
}

// readdressCandidate gives a candidate the addresses that its incumbent gains, and takes those that it loses.
func (l *Ledger) readdressCandidate(id string, before, after, delegated []netip.Prefix) {
	l.step(l.candidates[id], func(s *step) {
		changed := *s.subscriber
		changed.Addresses = slices.DeleteFunc(slices.Concat(changed.Addresses, after), func(prefix netip.Prefix) bool {
			lost := slices.Contains(before, prefix) && !slices.Contains(after, prefix)
			declined := slices.Contains(before, prefix) && !slices.Contains(s.subscriber.Addresses, prefix)
			return lost || declined
		})
		changed.Delegated = slices.Concat(changed.Delegated, delegated)
		err := changed.Normalize()
		if err != nil {
			s.leave(Declined, "its addresses changed meanwhile: "+err.Error())
			return
		}
		s.subscriber = &changed
	})
}

// elect lets the candidate for an ID take over, if its time has come. It follows each step of either account.
func (l *Ledger) elect(id string) {
	a := l.candidates[id]
	if a == nil {
		return
	}
	incumbent := l.withID(id)
	accepted := a.phase == starting && a.hasAnswers()
	// The configuration no longer has the old user, whose stay must be the last.
	vacant := a.candidacy == configured && (incumbent == nil || !incumbent.serving())
	if !accepted && !vacant {
		return
	}
	delete(l.candidates, id)
	l.options.Alarms.Clear(AlarmChangeRefused, id)
	evicted, err := l.inTheWay(a.subscriber, incumbent)
	if err != nil {
		l.step(a, func(s *step) { s.leave(Declined, err.Error()) })
		return
	}
	l.evictFor(id, evicted)
	l.step(incumbent, func(s *step) { s.leave(Reconfigured, "its session is being replaced") })
	l.byID.ReplaceOrInsert(listing{id, a})
	l.step(a, func(s *step) {
		s.candidacy, s.stale = noCandidate, true
		credit := s.scheme.credit
		if accepted && incumbent != nil && credit != NoCredit && l.debtor(credit, incumbent.subscriber) == l.debtor(credit, s.subscriber) {
			s.turn = &turn{since: s.now.boot, wentAhead: true} // the incumbent still held the same user's credit
		}
	})
}

// watchCandidate keeps the alarm up from a static subscriber's first refusal until its candidate is elected or dismissed.
func (l *Ledger) watchCandidate(a *account) {
	id := a.subscriber.ID
	switch {
	case a.candidacy != configured || l.candidates[id] != a:
	case a.leaving:
		l.options.Alarms.Clear(AlarmChangeRefused, id)
	case a.phase == ended:
		l.options.Alarms.Raise(AlarmChangeRefused, id,
			"it is still billed as its old user. Correct the new one, in the configuration or at the server, which refused it: "+a.reason)
	}
}

// pendingChange says why a static subscriber is not the user of the configuration yet, or returns "".
func (l *Ledger) pendingChange(id string) string {
	a := l.candidates[id]
	if a == nil || a.candidacy != configured || a.serving() {
		return ""
	}
	return "it keeps its old identity, since the one in the configuration is refused: " + a.reason
}
