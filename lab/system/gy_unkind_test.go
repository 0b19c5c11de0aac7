package system_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/topology"
)

// unkindSite has an OCS with the habits of real ones, which can hold back its answers to updates.
type unkindSite struct {
	*gySite
	server  *ocs.Server
	release func()
	held    atomic.Int32
}

func newUnkindSite(t *testing.T, gy string) *unkindSite {
	t.Parallel()
	s := &unkindSite{gySite: newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 1 << 30, Grant: 100_000})}
	s.Bank.Adopt(ocs.Unkind)
	s.server = s.StartOCS("ocs.example.net")
	s.admit(gyPolicy, gy, gysite.Diameter(s.server))
	return s
}

// spendGrant passes 100,000 octets, and returns when the OCS has debited them and holds back its answer.
func (s *unkindSite) spendGrant() {
	hold := make(chan struct{})
	s.release = sync.OnceFunc(func() { close(hold) })
	s.server.Script(func(r *ocs.Request) ocs.Answer {
		answer := s.Bank.Settle(r)
		if r.Kind == ocs.Update {
			answer.Hold = hold
			s.held.Add(1)
		}
		return answer
	})
	s.Gateway.Up(topology.IPv4).UDP(100, 972)
	s.agent.Until("the OCS has the report", func() bool { return s.held.Load() > 0 })
}

// expectServedOn requires the same session to pass 5,000 octets more, and the OCS to debit each octet once.
func (s *unkindSite) expectServedOn(session string) {
	s.t.Helper()
	s.agent.Until("the next grant is in force", func() bool {
		return s.Status().Gy.Pending == 0 && strings.Contains(s.Ask("subscriber", "show", gysite.Subscriber).Succeed(), "online")
	})
	s.Gateway.Up(topology.IPv4).UDP(5, 972)
	s.Ask("subscriber", "del", gysite.Subscriber).Succeed()
	if s.expectExact() != 105_000 || s.account().Session != session {
		s.t.Errorf("the account is %+v, and its session was %s", s.account(), session)
	}
}

func TestGyALateAnswerIsDebitedOnce(t *testing.T) {
	s := newUnkindSite(t, "gy: {tx_timeout: 3s, request_timeout: 60s}")
	s.spendGrant()
	s.agent.Until("Tx expires", func() bool { return s.Status().Gy.TxExpired > 0 })
	s.release()
	if s.expectExact() != 100_000 {
		t.Errorf("the account is %+v", s.account())
	}
}

func TestGyAReloadRepeatsNoRequestThatIsOut(t *testing.T) {
	s := newUnkindSite(t, gyPatient)
	session := s.account().Session
	s.spendGrant()
	s.Charge(gyPolicy, "gy: {destination_realm: example.net, tx_timeout: 61s}", gysite.Diameter(s.server))
	s.Ask("reload").Succeed()
	s.release()
	s.expectServedOn(session)
}

func TestGyUsageInDoubtIsLoggedAndNotSentAgainAfterAKill(t *testing.T) {
	s := newUnkindSite(t, "gy: {tx_timeout: 60s, server_detects_duplicates: false}")
	session := s.account().Session
	s.spendGrant()
	s.agent.Kill()
	s.release()
	s.agent = s.StartAgent()
	s.expectServedOn(session)
	log := s.agent.Stderr()
	if !strings.Contains(log, "never confirmed") || !strings.Contains(log, "octets=100000") || !strings.Contains(log, session) {
		t.Errorf("the log does not name the doubt:\n%s", log)
	}
}

func TestGyAnAgentThatStoodStillReadsItsAnswersFirst(t *testing.T) {
	const tx, subscribers = 4 * time.Second, 30
	s := newUnkindSite(t, fmt.Sprintf("gy: {tx_timeout: %v}", tx))
	for i := range subscribers {
		id := fmt.Sprint("user", i)
		s.Bank.Open(id, ocs.Plan{Balance: 1 << 30, Grant: 1000})
		s.Ask("subscriber", "add", id, "--address", fmt.Sprint("198.51.100.", i+1)).Succeed()
	}
	hold := make(chan struct{})
	s.server.Script(func(r *ocs.Request) ocs.Answer {
		answer := s.Bank.Settle(r)
		answer.Hold = hold
		s.held.Add(1)
		return answer
	})
	var asking sync.WaitGroup
	for i := range subscribers {
		asking.Go(func() { _, _ = s.server.Reauthorize(s.Bank.Account(fmt.Sprint("user", i)).Session) }) // the count below shows a failure
	}
	asking.Wait()
	s.agent.Until("every subscriber has asked", func() bool { return s.held.Load() == subscribers })
	s.agent.Signal(syscall.SIGSTOP)
	close(hold)
	time.Sleep(tx + time.Second) // the stall itself
	s.agent.Signal(syscall.SIGCONT)
	s.agent.Until("the answers are read", func() bool { return s.Status().Gy.Pending == 0 })
	status := s.Status().Gy
	if status.TxExpired != 0 || status.Terminations != 0 {
		t.Errorf("%+v", status.Counters)
	}
}

func TestCheckAsksWhetherTheOCSDetectsDuplicates(t *testing.T) {
	s := newGySite(t, topology.OffloadsOff, ocs.Plan{})
	diameter := gysite.Diameter(s.StartOCS("ocs.example.net"))
	for section, asks := range map[string]bool{
		"gy: {}": true, "gy: {server_detects_duplicates: true}": false, "gy: {server_detects_duplicates: false}": false,
	} {
		s.Charge(gyPolicy, section, diameter)
		check := s.Launch("check", "-c", s.Config())
		said := check.Succeed() + check.Stderr()
		if strings.Contains(said, "gy.server_detects_duplicates") != asks {
			t.Errorf("for %s, check says %q", section, said)
		}
	}
}
