package system_test

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"testing"

	"tallygate/agent/api"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

func (s *apiSite) wantInForce(source api.Source, spoolSize uint64) {
	s.t.Helper()
	if status := s.Status(); status.Configuration.Source != source || status.Spool.MaxSize != spoolSize {
		s.t.Errorf("the cap is %d with %+v; want %d from the %s", status.Spool.MaxSize, status.Configuration, spoolSize, source)
	}
}

func TestAPIConfigurationOutlastsTheAgentUntilItIsReset(t *testing.T) {
	s := newAPISite(t)
	s.Configure(s.plainAPI(), "spool: {max_size: 1MiB}")
	agent := s.StartAgent()
	admin := s.caller(adminToken)
	first := admin.etag()
	checked := admin.expect(http.StatusOK, "POST /v1/config/validate", s.plainAPI()).change(t)
	if !slices.Equal(checked.Changed, []string{"spool.max_size"}) || admin.etag() != first {
		t.Errorf("validating gives %+v", checked)
	}
	if answer := admin.put(http.StatusOK, "", s.plainAPI(), "spool: {max_size: 2MiB}"); answer.Get("ETag") != admin.etag() {
		t.Errorf("the answer's ETag is %s", answer.Get("ETag"))
	}
	second := admin.etag()
	admin.expect(http.StatusPreconditionFailed, "PUT /v1/config", s.plainAPI(), "If-Match: "+first)
	wantText(t, agent.Stderr(), `msg="configuration applied" by="token nms from 127.`, "changed=spool.max_size")

	agent.Kill()
	agent = s.StartAgent()
	if s.wantInForce(api.FromAPI, 2<<20); s.Status().Configuration.ETag != second {
		t.Errorf("a restart has changed the ETag")
	}
	s.Configure(s.plainAPI(), "spool: {max_size: 3MiB}")
	wantExit(t, s.Ask("reload"), 0, "Changes: none", "is not in force")
	wantExit(t, s.Ask("status"), 0, "Configuration from the API", "token nms")
	wantExit(t, s.Launch("check", "-c", s.Config()), 0, "config.json, which was set through the API, is in force")
	wantExit(t, s.Launch("config", "reset", "-c", s.Config()), 1, "leave out -c")
	s.wantInForce(api.FromAPI, 2<<20)
	wantExit(t, s.Ask("config", "reset"), 0, "Changes: spool.max_size", "Configuration from the file")
	agent.Kill()
	agent = s.StartAgent()
	s.wantInForce(api.FromFile, 3<<20)

	// The file stops granting what the stored configuration uses.
	wantExit(t, s.Ask("config", "apply", s.Config()), 0)
	s.Configure("spool: {max_size: 4MiB}")
	wantExit(t, s.Ask("reload"), 2, "token_file")
	agent.Stop()
	wantExit(t, s.Launch("run", "-c", s.Config()), 2, "tallygate config reset")
	wantExit(t, s.Launch("config", "reset", "-c", s.Config()), 0)
	s.StartAgent()
	s.wantInForce(api.FromFile, 4<<20)
}

func TestAPIChangeThatCannotBeStoredIsUndone(t *testing.T) {
	s := newAPISite(t)
	s.Configure(s.plainAPI())
	s.StartAgent()
	rig.Check(t, os.Mkdir(s.Path("state/config.json.new"), 0o700))
	wantText(t, s.caller(adminToken).put(http.StatusConflict, "", s.plainAPI(), s.Billing(), "spool: {max_size: 2GiB}").body, "storing")
	if s.wantInForce(api.FromFile, 1<<30); s.Status().CRANE != nil || len(s.Status().Spool.Consumers) > 0 {
		t.Errorf("CRANE has stayed: %+v", s.Status())
	}
}

func TestAPIUnconfirmedCommitRollsBack(t *testing.T) {
	s := newAPISite(t)
	s.Configure(s.plainAPI())
	agent := s.StartAgent()
	before := s.Status().Configuration.ETag
	rolledBack := func() bool {
		status := s.Status()
		return status.Configuration.ETag == before && status.Configuration.ConfirmBy.IsZero() && slices.Contains(alarmNames(status), "config_rolled_back")
	}
	cutOff := fmt.Sprintf(`api: {listen: ["http://%s"], %s}`, daemon.FreeAddress(t), apiClients)
	if c := s.caller(adminToken).put(http.StatusOK, "?confirm_within=1s", cutOff).change(t).Configuration; c.ConfirmBy.IsZero() || c.ETag == before {
		t.Errorf("on trial is %+v", c)
	}
	agent.Until("the time runs out", rolledBack)

	for _, end := range []func(*daemon.Process){(*daemon.Process).Kill, (*daemon.Process).Stop} {
		s.caller(adminToken).put(http.StatusOK, "?confirm_within=1h", cutOff)
		wantExit(t, s.Ask("status"), 0, "UNCONFIRMED", "0 alarms")
		wantExit(t, s.Ask("reload"), 1, "waits to be confirmed")
		end(agent)
		if agent = s.StartAgent(); !rolledBack() {
			t.Errorf("after a restart: %+v", s.Status())
		}
		wantExit(t, s.Ask("config", "confirm"), 1, "no change waits")
	}

	admin := s.caller(adminToken)
	admin.put(http.StatusOK, "?confirm_within=1h", s.plainAPI(), "spool: {max_size: 2GiB}")
	admin.expect(http.StatusPreconditionFailed, "POST /v1/config/confirm", "", "If-Match: "+before)
	admin.expect(http.StatusOK, "POST /v1/config/confirm", "", "If-Match: "+admin.etag())
	agent.Kill()
	s.StartAgent()
	if s.wantInForce(api.FromAPI, 2<<30); len(s.Status().Alarms) > 0 {
		t.Errorf("alarms: %v", s.Status().Alarms)
	}
}

func TestAPITrialKeepsTheRecordsOfASessionThatItDrops(t *testing.T) {
	s := newKernelSite(t, topology.OffloadsOff, "auto", 1000)
	agent := s.StartAgent()
	s.gateway.Up(topology.IPv4).UDP(10, 1000)
	caller := socketCaller(t, s.Site)
	caller.put(http.StatusOK, "?confirm_within=1h", "collectors: {active_timeout: 50ms, kernel: {interfaces: [lan0]}}",
		"crane: {sessions: [{id: 2, servers: [{address: 127.0.0.1}]}]}")
	s.gateway.Up(topology.IPv4).UDP(10, 1000)
	other := s.Collect(2, "other.jsonl")
	agent.Until("the other session has it all", func() bool { return s.Records("other.jsonl").Traffic() == s.gateway.Total() })
	other.Stop()
	caller.expect(http.StatusOK, "POST /v1/config/rollback", "")
	s.expect(s.settle(agent), s.gateway.Total(), 0)
}

func TestAPIRollbackTakesEnforcementOutOfTheKernel(t *testing.T) {
	rig.NeedTools(t, "nsenter", "nft")
	g := topology.NewGateway(t, topology.Options{})
	site, pins := daemon.NewSite(t, g.Namespace), topology.BPFFS(t)+"/tallygate"
	site.Configure("datapath: {pin_dir: " + pins + "}")
	agent := site.StartAgent()
	for _, rollBack := range []func(){
		func() { socketCaller(t, site).expect(http.StatusOK, "POST /v1/config/rollback", "") },
		func() { agent.Kill(); site.StartAgent() },
	} {
		socketCaller(t, site).put(http.StatusOK, "?confirm_within=1h", "subscribers: {interfaces: [lan0], unknown: drop}")
		wantText(t, g.Run("nft", "list", "tables"), "inet tallygate")
		rollBack()
		g.Up(topology.IPv4).TCP(1000)
	}
}
