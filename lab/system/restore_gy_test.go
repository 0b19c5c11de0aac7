package system_test

import (
	"bytes"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// restoreGy is a Gy site whose state was copied, at a stop or a kill, with 20,000 octets unreported.
type restoreGy struct {
	*gySite
	server *ocs.Server
	// send passes this many thousand octets.
	send func(thousands int)
}

func newRestoreGy(t *testing.T, end func(*gySite)) restoreGy {
	t.Parallel()
	s := restoreGy{gySite: newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 1 << 30, Grant: 1 << 20})}
	s.server = s.StartOCS("ocs.example.net")
	s.admit(gyPolicy, gyPatient, gysite.Diameter(s.server), s.Billing())
	s.Collect(1, restoreBills)
	flow := s.Gateway.Up(topology.IPv4).UDP(10, 972)
	s.send = func(thousands int) { flow.Send(thousands, 972) }
	s.report()
	s.send(20)
	end(s.gySite)
	s.CopyFolder(s.Path("state"), s.Path("copy"))
	s.agent = s.StartAgent()
	return s
}

// report has the OCS ask for a report, and waits until it has all the traffic and the agent its answer.
func (s restoreGy) report() {
	s.t.Helper()
	before := s.Bank.Totals().Requests
	s.agent.Until("the agent has a peer", func() bool { return s.Status().Diameter.Peers[0].State == "open" })
	_, err := s.server.Reauthorize(s.account().Session)
	rig.Check(s.t, err)
	s.agent.Until("the report is answered", func() bool { return s.Bank.Totals().Requests > before && s.Status().Gy.Pending == 0 })
}

// finish puts the copy back, and requires its sessions closed and a new one served, with every octet debited and billed once.
func (s restoreGy) finish(reboots bool) {
	s.t.Helper()
	billAll(s.Site.Site, s.agent)
	if reboots {
		s.Reboot()
	}
	old := s.account().Session
	s.CopyFolder(s.Path("copy"), s.Path("state"))
	s.agent = s.StartAgent()
	s.agent.Until("a new session has replaced the old", func() bool { return s.account().Session != old && s.account().Open == 1 })
	s.Ask(s.AddArguments()...).Succeed() // which waits for its credit
	s.send(40)
	s.Ask("subscriber", "del", gysite.Subscriber).Succeed()
	s.agent.Until("the session ends", func() bool { return s.account().Open == 0 })
	billAll(s.Site.Site, s.agent)

	var billed uint64
	for _, r := range s.Records(restoreBills) {
		var usage struct{ UplinkOctets uint64 }
		rig.Check(s.t, json.Unmarshal([]byte(r.Line), &usage))
		billed += usage.UplinkOctets
	}
	delivered, held := s.Gateway.Total().Octets, s.account()
	if held.Used.Total != delivered || billed != delivered || held.Reserved != 0 {
		s.t.Errorf("%d octets were delivered; the usage records have %d, and the OCS %+v", delivered, billed, held)
	}
}

func stopGy(s *gySite) { s.agent.Stop() }

func TestGyStaleStateClosesItsSessionAndReportsNothingAgain(t *testing.T) {
	s := newRestoreGy(t, stopGy)
	for range 2 {
		s.send(5)
		s.report()
	}
	s.finish(false)
	faults := s.Bank.Faults()
	if len(faults) > 0 {
		t.Errorf("the OCS found faults: %q", faults)
	}
	requests := s.server.Requests()
	first, last := requests[0].AVPs.Number(avp.OriginStateID), requests[len(requests)-1].AVPs.Number(avp.OriginStateID)
	if last <= first {
		t.Errorf("Origin-State-Id went from %d to %d", first, last)
	}
}

// An OCS that has forgotten a session may debit whatever comes for it.
func TestGyStaleStateReportsNothingOfASessionThatHasEnded(t *testing.T) {
	s := newRestoreGy(t, func(s *gySite) {
		s.agent.Stop()
		s.StartAgent().Kill()
	})
	old := s.account().Session
	s.Ask("subscriber", "del", gysite.Subscriber).Succeed()
	s.agent.Until("the session ends", func() bool { return s.account().Open == 0 })
	before := len(s.server.Requests())
	s.finish(false)
	again := slices.DeleteFunc(s.server.Requests()[before:], func(r *ocs.Request) bool { return r.Session != old })
	if len(again) == 0 || slices.ContainsFunc(again, func(r *ocs.Request) bool { return r.Kind != ocs.Termination || r.Service(1).Sum().Total > 0 }) {
		t.Errorf("the old session then had %+v", again)
	}
}

func TestGyStaleStateWithholdsAFinalReportThatWasWaiting(t *testing.T) {
	s := newRestoreGy(t, stopGy)
	old := s.account().Session
	s.server.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Drop: true} })
	s.Ask("subscriber", "del", gysite.Subscriber).Succeed()
	s.agent.Until("the report is in the outbox", func() bool { return s.Status().Subscribers.Protocols[0].Outbox.Waiting == 1 })
	s.Ask("spool", "backup", s.Path("gw1.tar")).Succeed()
	s.agent.Kill()
	s.server.Script(s.Bank.Settle)
	s.agent = s.StartAgent()
	s.agent.Until("the session ends", func() bool { return s.account().Open == 0 })
	s.agent.Stop()

	before := len(s.server.Requests())
	s.Launch("spool", "restore", s.Path("gw1.tar"), "-c", s.Config()).Succeed()
	s.agent = s.StartAgent()
	s.agent.Until("the outbox is empty", func() bool { return s.Status().Subscribers.Protocols[0].Outbox.Waiting == 0 })
	again := s.server.Requests()[before:]
	if len(again) != 1 || again[0].Session != old || again[0].Service(1).Sum().Total != 0 || !strings.Contains(s.agent.Stderr(), "octets=20000") {
		t.Errorf("the OCS got %+v, and the agent logged:\n%s", again, s.agent.Stderr())
	}
}

// The first start finds the maps to be another agent's, and fails. That must not make the state look old.
func TestGySessionOutlivesAMoveOfTheStateFolder(t *testing.T) {
	s := newRestoreGy(t, stopGy)
	session := s.account().Session
	s.agent.Stop()
	s.CopyFolder(s.Path("state"), s.Path("moved"))
	text, err := os.ReadFile(s.Config())
	rig.Check(t, err)
	s.Write("tallygate.yaml", bytes.Replace(text, []byte("state_dir: state"), []byte("state_dir: moved"), 1))
	refused := s.Launch("run", "-c", s.Config())
	if refused.Wait() != 1 {
		t.Fatalf("beside the old folder the agent said: %s", refused.Stderr())
	}
	rig.Check(t, os.RemoveAll(s.Path("state")))
	s.agent = s.StartAgent()
	s.send(5)
	s.report()
	held := s.account()
	if held.Session != session || held.Used.Total != 35_000 || raisesRestored(s.Site.Site) {
		t.Errorf("the OCS has %+v, and the alarms are %+v", held, s.Status().Alarms)
	}
}

// The agent cannot know of the restore. Its final report has a number that the OCS has had: the last, or an earlier one.
func TestGySessionIsClosedAfterARebootAndARestore(t *testing.T) {
	for name, reports := range map[string]int{"the number is the last": 1, "the number is long past": 3} {
		t.Run(name, func(t *testing.T) {
			s := newRestoreGy(t, stopGy)
			for range reports {
				s.send(5)
				s.report()
			}
			s.finish(true)
			if !strings.Contains(s.agent.Stderr(), "old copy") {
				t.Errorf("the agent left no record of the report:\n%s", s.agent.Stderr())
			}
		})
	}
}
