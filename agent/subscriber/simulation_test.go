package subscriber_test

import (
	"context"
	"slices"
	"testing"
	"time"

	sub "tallygate/agent/subscriber"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/rig"
)

var seeds = rig.SeedFlags(150)

// TestSimulation runs the ledger under each way of charging, against a server that keeps no order.
// The invariants are those of subscribertest.Books and Schedule.
func TestSimulation(t *testing.T) {
	subscribertest.Simulate(t, seeds, func(s *subscribertest.Schedule) {
		server := &modelServer{Schedule: s, answers: make(map[uint64]sub.Answer), timed: s.Chance(3)}
		if s.Chance(2) {
			server.terms = sub.Terms{Scope: sub.Scope(s.Random.IntN(3)), Counting: sub.Counting(s.Random.IntN(3))}
		}
		s.Shared, s.Books.Totals = server.terms.Scope == sub.SharedQuota, server.terms.Counting != sub.FromReport
		s.Books.Pooled = server.terms == sub.Terms{} && s.Chance(3)
		s.Quirks = server.terms == sub.Terms{}
		policy := sub.Policy{Credit: "test"}
		if server.lends = s.Chance(2); server.lends {
			policy.Allowance = sub.Allowance{Octets: 700, Attempts: 2}
		}
		s.Run(policy, server)
	}, "undelivered", "lost request", "lost answer", "rejected", "overdue", "last grant", "reauthorization", "disconnection",
		"barren answer", "unasked answer", "drought")
}

// modelServer is a protocol and its server in one.
type modelServer struct {
	*subscribertest.Schedule
	script
	// timed limits every grant's time too, and lends says that the policy has an allowance.
	timed, lends bool
	out          []*sub.Request
	answers      map[uint64]sub.Answer // by tag
}

func (m *modelServer) Attach(ledger *sub.Ledger) {
	if err := ledger.Register("test", &m.script, noReplay); err != nil {
		m.Failf("%v", err)
	}
}

// Detach lets some of the requests that were out arrive.
func (m *modelServer) Detach() {
	m.collect()
	for _, request := range m.out {
		if m.Chance(2) {
			m.serve(request)
		}
	}
	m.out = nil
}

func (m *modelServer) collect() {
	for _, request := range m.take() {
		m.Books.Sent(m.claimOf(request))
		m.out = append(m.out, request)
	}
}

func bucketOf(report sub.Report) int { return int(report.RatingGroup / videoGroup) }

func (m *modelServer) claimOf(r *sub.Request) *subscribertest.Claim {
	claim := &subscribertest.Claim{Session: r.ID, Kind: r.Kind, Number: r.Number, Tag: r.Tag, Resent: r.Resent}
	content := []byte{byte(r.Cause), byte(r.Time.Unix())}
	for _, report := range r.Reports {
		if claim.Used[bucketOf(report)] = report.Used; m.Books.Totals {
			claim.Used[bucketOf(report)] = report.Total
		}
		content = append(content, byte(report.RatingGroup), byte(report.Reason), byte(report.AfterChange.Octets()))
		if report.AfterChange.Minus(report.Used) != (sub.Usage{}) {
			m.Failf("%+v has more after the tariff change than in all", report)
		}
	}
	claim.Content = string(content)
	return claim
}

func (m *modelServer) Settle() bool {
	m.collect()
	if len(m.out) == 0 {
		return false
	}
	m.conclude(0)
	return true
}

func (m *modelServer) Act() {
	switch m.collect(); {
	case m.Chance(12):
		m.Note("reauthorization")
		m.order(sub.Order{Reauthorize: true, RatingGroups: subscribertest.Groups[m.Random.IntN(3):], Afresh: m.Chance(2)})
	case m.Chance(60):
		m.Note("disconnection")
		m.order(sub.Order{Disconnect: true})
	case len(m.out) == 0:
	case m.Chance(10):
		m.Note("overdue")
		m.out[m.Random.IntN(len(m.out))].Overdue("")
	default:
		m.conclude(m.Random.IntN(len(m.out)))
	}
}

func (m *modelServer) TopUp() { m.order(sub.Order{Reauthorize: true}) }

func (m *modelServer) order(order sub.Order) {
	for _, id := range m.Books.Open() {
		go func(ledger *sub.Ledger) { _, _ = ledger.Order(context.Background(), id, order) }(m.Ledger) // the session may be over
		m.Rest()
	}
}

func (m *modelServer) conclude(i int) {
	request := m.out[i]
	m.out = slices.Delete(m.out, i, i+1)
	failure := sub.Failure{Handling: sub.Handling(min(m.Random.IntN(5), 2))}
	if failure.Handling == sub.Reopen && m.Chance(2) {
		failure.Handling = sub.Retry
	}
	switch {
	case m.Chance(14):
		m.Note("undelivered")
		failure.Delivery = sub.Undelivered
	case m.Chance(13):
		m.Note("lost request")
	case m.Chance(10):
		m.serve(request)
		m.Note("lost answer")
	case m.Chance(16):
		m.Note("rejected")
		m.Books.Reject(m.claimOf(request))
		failure.Delivery = sub.Rejected
	default:
		if answer, known := m.serve(request); known || request.Kind == sub.Final {
			request.Answer(answer)
			return
		}
		failure.Delivery = sub.Rejected
	}
	request.Fail(failure)
}

func (m *modelServer) serve(request *sub.Request) (answer sub.Answer, known bool) {
	fate := m.Books.Take(m.claimOf(request))
	if fate == subscribertest.Taken && request.Kind != sub.Final {
		m.answers[request.Tag] = m.decide(request)
	}
	return m.answers[request.Tag], fate != subscribertest.UnknownSession
}

func (m *modelServer) decide(request *sub.Request) (answer sub.Answer) {
	// Nobody can be told of the allowance that was used before a refusal of the session.
	if m.Chance(40) && (request.Kind == sub.Update || !m.lends) {
		if request.Kind == sub.Initial {
			m.Books.Refuse(request.ID)
		}
		return sub.Answer{Verdict: sub.Refused}
	}
	for _, report := range request.Reports {
		barren := m.BarrenAnswer(request.ID, bucketOf(report))
		if barren != nil {
			answer.Grants = append(answer.Grants, m.barrenGrant(request.ID, report, barren))
		} else if report.Wants {
			answer.Grants = append(answer.Grants, m.grant(request.ID, report))
		}
	}
	for _, group := range subscribertest.Groups {
		answered := slices.ContainsFunc(answer.Grants, func(g sub.Grant) bool { return g.RatingGroup == group })
		if m.Quirks && !answered && m.Chance(5) {
			m.Note("unasked answer")
			answer.Grants = append(answer.Grants, m.grant(request.ID, sub.Report{Category: sub.Category{RatingGroup: group}}))
		}
	}
	if m.Chance(4) { // as a server does that lists every rating group
		answer.Grants = append(answer.Grants, sub.Grant{All: true, Status: sub.Later})
	}
	return answer
}

func (m *modelServer) grant(session string, report sub.Report) sub.Grant {
	grant := sub.Grant{RatingGroup: report.RatingGroup, All: report.Shared}
	if m.Chance(8) {
		grant.Status = []sub.Status{sub.Later, sub.OutOfCredit, sub.NoMore, sub.Barred}[m.Random.IntN(4)]
		if grant.Status == sub.NoMore && m.Books.Pooled { // no protocol has both, and a member has no remainder of its own
			grant.Status = sub.Later
		}
		grant.Temporary = m.Chance(2)
	} else {
		grant.Amount = m.amount(session, bucketOf(report))
		m.vary(&grant)
	}
	terminates := grant.Status == sub.NoMore || grant.Final != nil && grant.Final.Action == sub.Terminate
	m.Denied = m.Denied || terminates || grant.Status == sub.Barred && !grant.Temporary
	return grant
}

func (m *modelServer) barrenGrant(session string, report sub.Report, barren *subscribertest.Barren) sub.Grant {
	grant := sub.Grant{RatingGroup: report.RatingGroup}
	if barren.Grants {
		grant = octets(report.RatingGroup, barren.Octets)
	}
	if barren.Grants && m.timed {
		grant.Amount.Units, grant.Amount.Seconds = sub.TotalOctets|sub.Seconds, 60
		m.Books.Grant(session, bucketOf(report), grant.Amount)
	}
	if barren.Final {
		grant.Final = &sub.Ending{Action: sub.Restrict}
	}
	grant.Validity = barren.Validity
	return grant
}

func (m *modelServer) amount(session string, bucket int) sub.Amount {
	amount := sub.Amount{Units: sub.TotalOctets, Total: 500 + m.Random.Uint64N(1500)}
	if m.timed {
		amount.Units, amount.Seconds = sub.TotalOctets|sub.Seconds, 2+m.Random.Uint64N(8)
	}
	if limit := m.Books.Grant(session, bucket, amount); m.terms.Counting == sub.Cumulative {
		return limit
	}
	return amount
}

func (m *modelServer) vary(grant *sub.Grant) {
	if grant.LowOctets = m.Random.Uint64N(600); m.Books.Pooled {
		grant.Pool = &sub.Pool{ID: 1, Total: 1}
	}
	switch {
	case m.Chance(8):
		grant.Validity = 3 * time.Second
	case m.Chance(9):
		grant.Holding = new(2 * time.Second)
	case m.Chance(7):
		grant.TariffChange = time.Now().Add(time.Second)
	case m.Chance(6):
		m.Note("last grant")
		grant.Final = &sub.Ending{Action: []sub.Action{sub.Terminate, sub.Restrict}[m.Random.IntN(2)]}
	}
}
