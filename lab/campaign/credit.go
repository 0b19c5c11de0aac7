package main

import (
	"slices"
	"sync"

	"tallygate/lab/campaign/audit"
	"tallygate/lab/freeradius"
	"tallygate/lab/ocs"
)

// grant is the most that a session holds at a time: about half a second of its traffic.
const grant = 80_000

// credit is the two credit servers, and a note of each report beside the grant that it drew on.
type credit struct {
	bank   *ocs.Bank
	radius *freeradius.Server

	mu       sync.Mutex
	sessions map[string]*creditSession
	reports  []audit.Report
}

type creditSession struct {
	granted uint64
	// These are for Gy alone.
	subscriber string
	next       uint32
}

func (w *world) openAccounts() {
	for _, s := range subscribers {
		switch s.policy {
		case "gy":
			w.credit.bank.Open(s.id, ocs.Plan{Balance: s.balance, Grant: grant, Threshold: grant / 3, Validity: 2})
		case "prepaid":
			w.credit.radius.AddAccount(s.id, password, s.balance)
		}
	}
}

// session needs the lock.
func (c *credit) session(id string) *creditSession {
	if c.sessions[id] == nil {
		c.sessions[id] = &creditSession{}
	}
	return c.sessions[id]
}

// settle has the bank answer a Gy request. Each report is of what was used since the one before.
func (c *credit) settle(r *ocs.Request) ocs.Answer {
	c.mu.Lock()
	defer c.mu.Unlock()
	r.Subscriber = audit.Payer(r.Subscriber)
	answer, s := c.bank.Settle(r), c.session(r.Session)
	if answer.Result != ocs.Success || r.Number < s.next {
		return answer
	}
	if s.next = r.Number + 1; r.Kind == ocs.Initial {
		s.subscriber = r.Subscriber
		answer.More = ocs.AVPs{ocs.PredictedRate(1_000_000)}
	}
	for _, service := range r.Services {
		c.reports = append(c.reports, audit.Report{Session: r.Session, Used: service.Sum().Total, Granted: s.granted})
	}
	for _, given := range answer.Credits {
		s.granted = given.Octets
	}
	return answer
}

// account returns what a subscriber's server holds.
func (c *credit) account(s subscriber) *audit.Account {
	switch s.policy {
	case "gy":
		return c.gyAccount(s)
	case "prepaid":
		return c.prepaidAccount(s)
	default:
		return nil
	}
}

func (c *credit) gyAccount(s subscriber) *audit.Account {
	c.mu.Lock()
	defer c.mu.Unlock()
	held := c.bank.Account(s.id)
	a := &audit.Account{Balance: s.balance, Debited: held.Used.Total, Reported: audit.Volume{Up: held.Used.Input, Down: held.Used.Output}, Open: held.Open}
	for _, session := range c.sessions {
		if session.subscriber == s.id {
			a.Sessions++
		}
	}
	return a
}

// prepaidAccount counts a session as open until it has its final report and, if it was ever in service, its Stop.
func (c *credit) prepaidAccount(s subscriber) *audit.Account {
	quotas, starts, stops := c.radius.Quotas(s.id), c.radius.Records(s.id, "Start"), c.radius.Records(s.id, "Stop")
	a := &audit.Account{Balance: s.balance, Debited: s.balance - uint64(c.radius.Balance(s.id)), Sessions: len(quotas)}
	for _, quota := range quotas {
		same := func(r freeradius.Record) bool { return r.Session == quota.Session }
		served := quota.Used > 0 || slices.ContainsFunc(starts, same)
		if quota.EndReason == 0 || served && !slices.ContainsFunc(stops, same) {
			a.Open++
		}
	}
	for _, stop := range stops {
		a.Reported.Up += stop.Input
		a.Reported.Down += stop.Output
	}
	return a
}
