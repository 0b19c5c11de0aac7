// Package audit judges a fault campaign against the kernel's own counts. It imports only the
// standard library, so it cannot share a mistake with the agent.
package audit

import (
	"fmt"
	"strings"
)

// Rule is one of the five things that must hold.
type Rule int

// The rules.
const (
	BilledOnce Rule = iota + 1
	WithinGrant
	ReportedAsDelivered
	SessionsClosed
	NoFalseAlarm
)

func (r Rule) String() string {
	return [...]string{
		BilledOnce:          "every octet is in the billing output once",
		WithinGrant:         "nothing passed beyond a grant",
		ReportedAsDelivered: "usage reported equals usage delivered",
		SessionsClosed:      "every credit session was closed",
		NoFalseAlarm:        "the agent reported no gap or bypass that there was not",
	}[r]
}

// Evidence is what the hosts and the servers saw. Only FalseAlarms is the agent's own account of itself.
type Evidence struct {
	// Octets and Packets are all that the two hosts received, by their nftables counters.
	Octets, Packets uint64
	Subscribers     []Subscriber
	// CRANE has, for each session, the file of each of its servers.
	CRANE [][][]byte
	// IPFIX has the octets of each connection.
	IPFIX   [][]byte
	Reports []Report
	// FalseAlarms is the lines of the agent's log that no fault gave cause for.
	FalseAlarms []string
	// Unmetered is the times at which a fault kept the agent from counting.
	Unmetered []Span
}

// Volume is octets from and to a subscriber.
type Volume struct{ Up, Down uint64 }

func (v Volume) total() uint64 { return v.Up + v.Down }

// Subscriber is one subscriber's traffic, and its standing with its server.
type Subscriber struct {
	ID        string
	Delivered Volume
	// Account is nil for a postpaid subscriber.
	Account *Account
}

// GuestMark follows a subscriber's ID in that of a guest, whose traffic counts as the subscriber's.
const GuestMark = "+"

// Payer returns the subscriber whom an ID is charged to.
func Payer(id string) string {
	payer, _, _ := strings.Cut(id, GuestMark)
	return payer
}

// Account is what a credit server holds.
type Account struct {
	Balance, Debited uint64
	// Reported is from credit-control requests under Gy, and from accounting Stops under RADIUS.
	Reported       Volume
	Sessions, Open int
}

// Report is a request that reports usage, beside the grant that the usage was drawn from.
type Report struct {
	Session       string
	Used, Granted uint64
}

// Breach is a way in which a rule does not hold.
type Breach struct {
	Rule   Rule
	Detail string
}

type findings []Breach

func (f *findings) add(rule Rule, format string, args ...any) {
	*f = append(*f, Breach{rule, fmt.Sprintf(format, args...)})
}

// Check returns every breach, and the number of records in the first CRANE session.
func Check(e Evidence) (breaches []Breach, records int) {
	var f findings
	sessions := make([]bill, len(e.CRANE))
	for i, files := range e.CRANE {
		name := fmt.Sprint("CRANE session ", i+1)
		sessions[i] = f.merge(name, files)
		f.checkTraffic(name, sessions[i], e)
		f.checkUsage(name, sessions[i], e.Subscribers)
	}
	f.checkIPFIX(e.IPFIX, sessions[0])
	f.checkSilence(sessions[0], e)
	for _, report := range e.Reports {
		if report.Used > report.Granted {
			f.add(WithinGrant, "session %s used %d octets of a grant of %d", report.Session, report.Used, report.Granted)
		}
	}
	for _, s := range e.Subscribers {
		if s.Account != nil {
			f.checkAccount(s)
		}
	}
	return f, len(sessions[0])
}

func (f *findings) checkAccount(s Subscriber) {
	a, delivered := s.Account, s.Delivered.total()
	if delivered > a.Balance {
		f.add(WithinGrant, "%s got %d octets on a balance of %d", s.ID, delivered, a.Balance)
	}
	if a.Debited != delivered || a.Reported != s.Delivered {
		f.add(ReportedAsDelivered, "%s got %+v, %d in all; its server was told %+v and debited %d", s.ID, s.Delivered, delivered, a.Reported, a.Debited)
	}
	if a.Open != 0 {
		f.add(SessionsClosed, "%d of the %d sessions of %s are open", a.Open, a.Sessions, s.ID)
	}
}
