package subscriber

import (
	"slices"
	"time"

	"tallygate/agent/subscriber/outbox"
)

// Until a server has a user's last reports, it holds the old session's credit and counts the user as
// logged in. So an Initial request waits its turn behind them. They may never get through, so the
// wait is bounded, and what a server says to a request that went ahead is not its last word.
const (
	// turnWait outlasts one lost packet, and not a hook's patience.
	turnWait = 4 * time.Second
	// secondWait follows a refusal of a request that went ahead, by a server that is evidently there.
	secondWait = 10 * time.Second
	// backlogWait bounds the wait behind the reports of others, while those are getting through.
	backlogWait = 2 * time.Minute
)

// turn is a stay's wait for earlier reports. It is not stored: the reports are.
type turn struct {
	// until is 0 unless a request is being held.
	since, until time.Duration
	// wentAhead says that a request did not wait for them all, and second that the last stay was refused so.
	wentAhead, second bool
}

// debtor is a user of one protocol's servers.
type debtor struct{ credit, account string }

// debts knows the final reports that are not in an outbox yet, and who waits for any.
type debts struct {
	ofAccount map[*account][]debtor
	count     map[debtor]int
	waiting   map[debtor]map[*account]struct{}
}

func newDebts() debts {
	return debts{ofAccount: make(map[*account][]debtor), count: make(map[debtor]int), waiting: make(map[debtor]map[*account]struct{})}
}

// Follow makes the Initial requests of a registered protocol wait for those messages of an outbox
// whose owner is their Login.Account. It comes before the outbox runs.
func (l *Ledger) Follow(credit string, earlier *outbox.Outbox) {
	line := l.lines[credit]
	line.follows = append(line.follows, earlier)
	earlier.OnCleared(func(owner string) { l.wakeWaiting(debtor{credit, owner}) })
}

func (l *Ledger) wakeWaiting(user debtor) {
	l.inbox.post(func() {
		accounts := l.debts.waiting[user]
		delete(l.debts.waiting, user)
		for a := range accounts {
			l.step(a, nil)
		}
	})
}

func (l *Ledger) debtor(credit string, s *Subscriber) debtor {
	return debtor{credit, l.lines[credit].Login(s).Account}
}

// noteDebts follows the sessions that are ending, until their reports are in the outbox.
func (l *Ledger) noteDebts(a *account) {
	var users []debtor
	for _, c := range a.sessions {
		switch {
		case c.phase == closed:
			users = append(users, l.debtor(c.credit, c.final.Subscriber))
		case a.phase == stopping:
			users = append(users, l.debtor(c.credit, a.subscriber))
		}
	}
	for _, user := range users {
		l.debts.count[user]++
	}
	for _, user := range l.debts.ofAccount[a] {
		l.debts.count[user]--
		if l.debts.count[user] == 0 {
			delete(l.debts.count, user)
			l.wakeWaiting(user)
		}
	}
	if users == nil {
		delete(l.debts.ofAccount, a)
	} else {
		l.debts.ofAccount[a] = users
	}
}

// awaitReports reports whether the user has any on their way, and if so has the account woken when they are through.
func (l *Ledger) awaitReports(a *account, user debtor) (owed bool) {
	owed = l.debts.count[user] > 0 || slices.ContainsFunc(l.lines[user.credit].follows, func(earlier *outbox.Outbox) bool {
		_, waiting := earlier.Debt(user.account)
		return waiting
	})
	if !owed {
		return false
	}
	if l.debts.waiting[user] == nil {
		l.debts.waiting[user] = make(map[*account]struct{})
	}
	l.debts.waiting[user][a] = struct{}{}
	return true
}

// turnComes returns when a stay stops waiting. A report that has been stuck for long delays nobody.
func (l *Ledger) turnComes(s *step, user debtor) (at time.Duration) {
	since := s.turn.since
	if s.turn.second {
		at = since + secondWait
	}
	if l.debts.count[user] > 0 {
		at = max(at, since+turnWait)
	}
	bootOf := func(wall time.Time) time.Duration { return s.now.boot + wall.Sub(s.now.wall) }
	for _, earlier := range l.lines[user.credit].follows {
		debt, owed := earlier.Debt(user.account)
		if !owed {
			continue
		}
		at = max(at, min(bootOf(debt.Added), since)+turnWait)
		if !debt.Advanced.IsZero() {
			at = max(at, min(bootOf(debt.Advanced)+turnWait, since+backlogWait))
		}
	}
	return at
}

// sendInitials sends the Initial requests whose turn has come. The step's own reports must be published.
func (l *Ledger) sendInitials(s *step) {
	if s.turn != nil {
		s.turn.until = 0
	}
	for _, c := range s.sessions {
		if !s.serving() || !c.active() || c.out || c.pending == nil || c.pending.Kind != Initial || c.wakeAt > s.now.boot {
			continue
		}
		c.wakeAt = 0
		if l.mustWait(s, c) {
			continue
		}
		c.out = true
		line := l.lines[c.credit]
		line.queue = append(line.queue, queued{s.account, c})
	}
}

func (l *Ledger) mustWait(s *step, c *session) bool {
	user := l.debtor(c.credit, s.subscriber)
	// A server that had this request before may count that as a login, and refuse the repeat for it.
	if !l.awaitReports(s.account, user) && !c.doubtful {
		return false
	}
	if s.turn == nil {
		s.turn = &turn{since: s.now.boot}
	}
	comes := l.turnComes(s, user)
	if comes > s.now.boot {
		s.turn.until = comes
		return true
	}
	s.turn.wentAhead = true
	return false
}

// askAgainInTurn asks for more once the reports are through, if a request that went ahead of them got little or nothing.
func (l *Ledger) askAgainInTurn(s *step) {
	if s.turn == nil || !s.serving() || slices.ContainsFunc(s.sessions, func(c *session) bool { return c.phase == opening }) {
		return
	}
	stinted := slices.ContainsFunc(s.quotas, func(q quota) bool { return q.standing != free && (q.standing != live || q.last) })
	if !s.turn.wentAhead || !stinted {
		s.turn = nil
		return
	}
	if l.awaitReports(s.account, l.debtor(s.scheme.credit, s.subscriber)) {
		return
	}
	s.turn = nil
	for _, c := range s.sessions {
		if c.active() {
			s.reauthorize(c, &Order{})
		}
	}
}

// refusedOutOfTurn reports whether the stay that has ended deserves another, behind the reports that it overtook.
func (a *account) refusedOutOfTurn() bool {
	return a.turn != nil && a.turn.wentAhead && !a.turn.second && (a.cause == Denied || a.cause == CreditUsed)
}
