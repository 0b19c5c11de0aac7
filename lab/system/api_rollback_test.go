package system_test

import (
	"net/http"
	"os"
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

func TestAPIRollbackClosesTheSessionsOfItsSubscribers(t *testing.T) {
	for name, rollBack := range map[string]func(*gySite){
		"on request": func(s *gySite) { s.Ask("config", "rollback").Succeed() },
		"by a stop":  func(s *gySite) { s.agent.Stop(); s.agent = s.StartAgent() },
	} {
		t.Run(name, func(t *testing.T) {
			s := newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 1 << 30, Grant: 1 << 20})
			s.Configure("datapath: {pin_dir: " + topology.BPFFS(t) + "/tallygate}")
			s.agent = s.StartAgent()
			socketCaller(t, s.Site.Site).put(http.StatusOK, "?confirm_within=1h",
				gyPolicy, gyPatient, gysite.Diameter(s.StartOCS("ocs.example.net")), "subscribers: {interfaces: [lan0], unknown: drop}")
			s.Ask(s.AddArguments()...).Succeed()
			s.Gateway.Up(topology.IPv4).UDP(10, gyDatagram)
			rollBack(s)
			s.expectExact()
		})
	}
}

func TestAPIRollbackDoesWithoutACaptureFileThatHasGone(t *testing.T) {
	for name, rollBack := range map[string]func(*apiSite, *daemon.Process) *daemon.Process{
		"on request": func(s *apiSite, agent *daemon.Process) *daemon.Process {
			s.Ask("config", "rollback").Succeed()
			return agent
		},
		"by a kill": func(s *apiSite, agent *daemon.Process) *daemon.Process {
			agent.Kill()
			return s.StartAgent()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newAPISite(t)
			writeCapture(t, s.Site, "day.pcap", 10, 1, 1)
			night := writeCapture(t, s.Site, "night.pcap", 20, 2, 2)
			s.Configure("collectors: {capture: {files: [day.pcap, night.pcap]}}")
			agent := s.StartAgent()
			before := s.Status().Configuration.ETag
			socketCaller(t, s.Site).put(http.StatusOK, "?confirm_within=1h", "{}")
			rig.Check(t, os.Remove(s.Path("day.pcap")))
			agent = rollBack(s, agent)
			if status := s.Status(); status.Configuration.ETag != before || !alarmRaised(s.Site, "capture_file_failed")() {
				t.Errorf("after the rollback: %+v", status)
			}
			agent.Until("the other file is read", func() bool { return s.Status().Sources[0].Octets == night.Octets })
		})
	}
}
