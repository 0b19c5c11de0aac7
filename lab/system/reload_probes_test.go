package system_test

import (
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"tallygate/agent/api"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
)

// startSupervised stands in for systemd. notices returns what it has been told so far.
func (s *apiSite) startSupervised() (agent *daemon.Process, notices func() string) {
	manager, err := net.ListenPacket("unixgram", s.Path("notify"))
	rig.Check(s.t, err)
	s.t.Cleanup(func() { _ = manager.Close() })
	var mu sync.Mutex
	var told strings.Builder
	go func() {
		notice := make([]byte, 1024)
		for n, _, err := manager.ReadFrom(notice); err == nil; n, _, err = manager.ReadFrom(notice) {
			mu.Lock()
			told.WriteString(string(notice[:n]) + "\n")
			mu.Unlock()
		}
	}()
	notices = func() string {
		mu.Lock()
		defer mu.Unlock()
		return told.String()
	}
	run := s.Command("run", "-c", s.Config())
	run.Env = append(run.Environ(), "NOTIFY_SOCKET="+s.Path("notify"), "WATCHDOG_USEC=200000", "WATCHDOG_PID=")
	agent = daemon.Start(s.t, run)
	agent.Until("it is ready", func() bool { return strings.Contains(notices(), "READY=1") })
	return agent, notices
}

func TestSystemdHearsOfEveryReloadGoodOrBad(t *testing.T) {
	s := newAPISite(t)
	s.Configure()
	agent, notices := s.startSupervised()
	for i, section := range []string{"spool: {max_size: 2GiB}", "spool: {max_size: lots}"} {
		s.Configure(section)
		agent.Signal(syscall.SIGHUP)
		agent.Until("the reload has begun and ended", func() bool {
			return strings.Count(notices(), "RELOADING=1\nMONOTONIC_USEC=") == i+1 && strings.Count(notices(), "READY=1") == i+2
		})
	}
}

func TestProbesAreAnsweredDuringALongReload(t *testing.T) {
	s := newAPISite(t)
	s.Configure(s.plainAPI())
	agent, notices := s.startSupervised()
	slowDisk := s.Path("state/config.json.new")
	rig.Check(t, syscall.Mkfifo(slowDisk, 0o600))
	applying := s.Ask("config", "apply", s.Config())
	agent.Until("the watchdog is fed", func() bool { return strings.Contains(notices(), "WATCHDOG=1\nSTATUS=Reloading") })
	wantExit(t, s.Ask("health"), 0, "alive and reloading")
	s.caller("").expect(http.StatusOK, "GET /healthz", "")
	s.caller("").expect(http.StatusOK, "GET /readyz", "")

	pipe, err := os.Open(slowDisk)
	rig.Check(t, err)
	defer pipe.Close()
	_, err = io.Copy(io.Discard, pipe)
	rig.Check(t, err)
	wantExit(t, applying, 1, "storing the configuration")
	wantExit(t, s.Ask("health"), 0, "alive, with 0 alarms")
}

func TestRollbackThatFailsIsRetried(t *testing.T) {
	t.Parallel()
	s := newAPISite(t)
	s.Write("day.pcap", pcnCapture(t))
	s.Configure("collectors: {capture: {files: [day.pcap]}}")
	agent := s.StartAgent()
	s.Write("day.pcap", []byte("this is no longer a capture file"))
	caller := socketCaller(t, s.Site)
	caller.put(http.StatusOK, "?confirm_within=1s", "spool: {max_size: 2GiB}")
	agent.Until("going back has failed", func() bool { return slices.Contains(alarmNames(s.Status()), "config_rollback_failed") })
	wantText(t, caller.expect(http.StatusConflict, "POST /v1/config/rollback", "").body, "day.pcap")
	s.wantInForce(api.FromAPI, 2<<30)

	s.Write("day.pcap", pcnCapture(t))
	agent.Until("it has gone back", func() bool { return slices.Equal(alarmNames(s.Status()), []string{"config_rolled_back"}) })
	s.wantInForce(api.FromFile, 1<<30)
}

func TestReloadThatCannotGoBackEndsTheAgent(t *testing.T) {
	s := newAPISite(t)
	s.Write("day.pcap", pcnCapture(t))
	s.Configure(s.Billing(), "collectors: {capture: {files: [day.pcap]}}")
	agent := s.StartAgent()
	s.Write("day.pcap", []byte("this is no longer a capture file"))
	s.Configure(s.Billing(), `api: {listen: ["http://`+s.CRANE+`"]}`)
	agent.Signal(syscall.SIGHUP)
	wantExit(t, agent, 1, "address already in use", "and so did going back", "day.pcap")
}
