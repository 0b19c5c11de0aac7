package system_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
	"tallygate/platform/host"
)

var attachMethods = []string{"tcx", "clsact"}

// auditSite is a gateway whose surroundings a test changes under the agent.
type auditSite struct {
	postpaidSite
}

func newAuditSite(t *testing.T, offloads topology.Offloads) *auditSite {
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{Offloads: offloads})
	return &auditSite{postpaidSite{kernelSite: kernelSite{Site: daemon.NewSite(t, g.Namespace), gateway: g, t: t}}}
}

func (s *auditSite) configure(attach string, sections ...string) {
	s.t.Helper()
	datapath := strings.Replace(s.Datapath(), "{", "{attach: "+attach+", ", 1)
	s.Configure(append(sections, s.Billing(), datapath)...)
}

func (s *auditSite) start(attach string, sections ...string) {
	s.t.Helper()
	s.configure(attach, sections...)
	s.agent = s.StartAgent()
}

// clientOn is a subscribers section with the gateway's client as alice, and nobody else let through.
func clientOn(interfaces string) string {
	return "subscribers: {interfaces: [" + interfaces + `], unknown: drop, static: [{id: alice, addresses: [198.18.1.2, "2001:db8:1::2"]}]}`
}

// ip runs commands of ip(8) in the gateway.
func (s *auditSite) ip(commands ...string) {
	s.t.Helper()
	for _, command := range commands {
		s.gateway.Run("ip", strings.Fields(command)...)
	}
}

// alarms leaves out the one that says that no billing server is connected.
func (s *auditSite) alarms() []alarm.Alarm {
	return slices.DeleteFunc(s.Status().Alarms, func(a alarm.Alarm) bool { return a.Name == "crane_no_server" })
}

func (s *auditSite) awaitAlarm(name alarm.Name, says ...string) (found alarm.Alarm) {
	s.t.Helper()
	s.agent.Until(string(name)+" is raised", func() bool {
		raised := s.alarms()
		at := slices.IndexFunc(raised, func(a alarm.Alarm) bool { return a.Name == name })
		if at >= 0 {
			found = raised[at]
		}
		return at >= 0
	})
	for _, words := range says {
		if !strings.Contains(found.Detail, words) {
			s.t.Errorf("%s does not say %q: %s", name, words, found.Detail)
		}
	}
	return found
}

func (s *auditSite) awaitCalm() {
	s.t.Helper()
	s.agent.Until("no alarm is left", func() bool { return len(s.alarms()) == 0 })
}

// expectNoAuditAlarm reads the log, so that it also finds one that has cleared.
func (s *auditSite) expectNoAuditAlarm() {
	s.t.Helper()
	for line := range strings.Lines(s.agent.Stderr()) {
		if strings.Contains(line, "alarm raised") && !strings.Contains(line, "crane_no_server") {
			s.t.Errorf("logged: %s", line)
		}
	}
}

// diagnosis returns doctor's warning for a check, or the zero value.
func (s *auditSite) diagnosis(check string) host.Finding {
	s.t.Helper()
	doctor := s.Launch("doctor", "--json", "-c", s.Config())
	doctor.Wait()
	var report struct{ Findings []host.Finding }
	rig.Check(s.t, json.Unmarshal([]byte(doctor.Stdout()), &report))
	for _, finding := range report.Findings {
		if finding.Check == check && finding.Level == host.Warning {
			return finding
		}
	}
	return host.Finding{}
}

// awaitFault waits for an alarm, requires that doctor says the same, and returns doctor's command.
func (s *auditSite) awaitFault(name alarm.Name, says ...string) (mend string) {
	s.t.Helper()
	raised := s.awaitAlarm(name, says...)
	finding := s.diagnosis(string(name))
	if finding.Detail == "" || !strings.HasPrefix(raised.Detail, finding.Detail) {
		s.t.Errorf("the alarm says %q, and doctor %q", raised.Detail, finding.Detail)
	}
	return finding.Mend
}

func (s *auditSite) awaitLog(words string) {
	s.t.Helper()
	s.agent.Until("it logs "+words, func() bool { return strings.Contains(s.agent.Stderr(), words) })
}

// stored stops the agent and returns the records in its spool.
func (s *auditSite) stored() daemon.Records {
	s.t.Helper()
	s.agent.Stop()
	return daemon.ParseRecords(s.t, []byte(s.Launch("spool", "export", "-c", s.Config()).Succeed()))
}

func gapsIn(records daemon.Records) daemon.Records {
	return records.Where(func(r daemon.Record) bool { return r.Cause == "not_metering" })
}

// expectGapOver requires gaps that cover the time between two moments, in Unix milliseconds.
func expectGapOver(t *testing.T, records daemon.Records, from, until int64) {
	t.Helper()
	const rounding = 250 // on a busy machine, the agent may be held up between reading two clocks
	covered := from
	for _, gap := range gapsIn(records) {
		if gap.Start <= covered+rounding {
			covered = max(covered, gap.End)
		}
	}
	if covered == from || covered+rounding < until {
		t.Errorf("from %d until %d is not covered by the gaps %+v", from, until, gapsIn(records))
	}
}
