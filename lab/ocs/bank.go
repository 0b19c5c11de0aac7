package ocs

import (
	"fmt"
	"reflect"
	"slices"
	"sync"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
)

// Plan is what an account may spend, and in which portions.
type Plan struct {
	Balance   uint64 // octets, shared by all rating groups
	Grant     uint64 // the most that one answer gives a group
	Threshold uint32
	Validity  uint32
	// Final goes with the last of the balance. Without it, the next request is just refused.
	Final *diam.AVP
}

// Account is a subscriber's standing.
type Account struct {
	Plan
	Used     Used
	Reserved uint64
	Session  string // the latest
	Open     int    // sessions that have not ended
}

func (a *Account) available() uint64 { return a.Balance - min(a.Balance, a.Used.Total+a.Reserved) }

// Totals counts what the bank has seen.
type Totals struct{ Requests, Duplicates, OpenSessions int }

// Bank holds balances and sessions. Servers that share one can take over each other's sessions.
type Bank struct {
	mu       sync.Mutex
	accounts map[string]*Account
	sessions map[string]*session
	habits   Habits
	totals   Totals
	faults   []string
}

type session struct {
	account  *Account
	reserved map[uint32]uint64
	ended    bool
	// The latest exchange, for recognising a duplicate.
	number, endToEnd uint32
	services         []Service
	answer           Answer
}

// NewBank returns a bank with no accounts.
func NewBank() *Bank {
	return &Bank{accounts: make(map[string]*Account), sessions: make(map[string]*session)}
}

// Open makes an account for a Subscription-Id.
func (b *Bank) Open(subscriber string, plan Plan) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accounts[subscriber] = &Account{Plan: plan}
}

// TopUp adds to a balance. Server.Reauthorize tells the gateway.
func (b *Bank) TopUp(subscriber string, octets uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accounts[subscriber].Balance += octets
}

// Limit lowers a balance to this much beyond what is used or reserved.
func (b *Bank) Limit(subscriber string, octets uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a := b.accounts[subscriber]
	a.Balance = a.Used.Total + a.Reserved + octets
}

// Account returns the standing of an open account.
func (b *Bank) Account(subscriber string) Account {
	b.mu.Lock()
	defer b.mu.Unlock()
	return *b.accounts[subscriber]
}

// Totals returns the counts so far.
func (b *Bank) Totals() Totals {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.totals
}

// Faults lists the client's breaches of the protocol.
func (b *Bank) Faults() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.faults)
}

func (b *Bank) fault(format string, args ...any) {
	b.faults = append(b.faults, fmt.Sprintf(format, args...))
}

var required = []uint32{
	avp.SessionID, avp.OriginHost, avp.OriginRealm, avp.DestinationRealm, avp.AuthApplicationID, avp.CCRequestType, avp.CCRequestNumber,
}

// Settle debits what a request reports and reserves what it asks for. A duplicate changes nothing, but see Habits.
func (b *Bank) Settle(r *Request) Answer {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := slices.IndexFunc(required, func(code uint32) bool { return !r.AVPs.Has(code) }); i >= 0 {
		b.fault("%s: AVP %d is missing", r.Session, required[i])
		return Answer{Result: MissingAVP}
	}
	s := b.sessions[r.Session]
	switch {
	case b.habits.Strict && !r.isInGrammar():
		return Answer{Result: avpUnsupported}
	case s == nil && r.Kind != Initial:
		return Answer{Result: UnknownSession}
	case s == nil && b.accounts[r.Subscriber] == nil:
		return Answer{Result: UserUnknown}
	case s == nil:
		s = b.begin(r)
	case b.habits.DebitsDuplicates && r.Kind == Initial:
		return Answer{Result: UserUnknown}
	case b.habits.DebitsDuplicates && !s.ended:
	case r.Number == s.number && !b.habits.DebitsDuplicates:
		return b.repeat(s, r)
	case s.ended:
		return Answer{Result: UnknownSession}
	case r.Number < s.number || r.Kind == Initial:
		b.fault("%s: request %d of kind %d follows request %d", r.Session, r.Number, r.Kind, s.number)
		return Answer{Result: InvalidValue}
	}
	b.totals.Requests++
	s.number, s.endToEnd, s.services, s.answer = r.Number, r.EndToEnd, r.Services, b.serve(s, r)
	return s.lastAnswer()
}

func (b *Bank) begin(r *Request) *session {
	s := &session{account: b.accounts[r.Subscriber], reserved: make(map[uint32]uint64)}
	b.sessions[r.Session], s.account.Session = s, r.Session
	s.account.Open++
	b.totals.OpenSessions++
	return s
}

func (b *Bank) repeat(s *session, r *Request) Answer {
	b.totals.Duplicates++
	if !r.Retransmitted || r.EndToEnd != s.endToEnd || !reflect.DeepEqual(r.Services, s.services) {
		b.fault("%s: request %d came again, but not as a retransmission: T %t, End-to-End %d then %d, %+v then %+v",
			r.Session, r.Number, r.Retransmitted, s.endToEnd, r.EndToEnd, s.services, r.Services)
	}
	return s.lastAnswer()
}

// lastAnswer is a copy, since scripts change it.
func (s *session) lastAnswer() Answer {
	return Answer{Result: s.answer.Result, Credits: slices.Clone(s.answer.Credits)}
}

func (b *Bank) serve(s *session, r *Request) Answer {
	if r.Kind == Termination && b.habits.DebitsOmittedGrants {
		s.debitOmitted(r)
	}
	for _, service := range r.Services {
		s.account.Used.add(service.Sum())
		s.release(service.Group)
	}
	answer := Answer{Result: Success}
	if r.Kind == Termination {
		for group := range s.reserved {
			s.release(group)
		}
		s.ended = true
		s.account.Open--
		b.totals.OpenSessions--
		return answer
	}
	for _, service := range r.Services {
		answer.Credits = append(answer.Credits, s.reserve(service))
	}
	return answer
}

func (s *session) release(group uint32) {
	s.account.Reserved -= s.reserved[group]
	delete(s.reserved, group)
}

func (s *session) reserve(service Service) Credit {
	a := s.account
	credit := Credit{Group: service.Group, Result: Success, Validity: a.Validity}
	if !service.Asks {
		return credit
	}
	credit.Octets = min(a.Grant, a.available())
	s.reserved[service.Group] = credit.Octets
	a.Reserved += credit.Octets
	if a.available() == 0 {
		credit.Final = a.Final
	}
	if credit.Octets == 0 {
		credit.Result = CreditLimitReached
	} else if credit.Final == nil {
		credit.Threshold = a.Threshold
	}
	return credit
}
