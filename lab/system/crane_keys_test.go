package system_test

import (
	"fmt"
	"strings"
	"testing"

	"tallygate/lab/daemon"
)

func primaryAndStandby(site *daemon.Site, dialect string) string {
	return fmt.Sprintf(`crane: {listen: ["tcp://%s"], sessions: [{id: 1, name: billing, dialect: %s, servers: [
  {address: 127.0.0.1, port: 1, priority: 20}, {address: 127.0.0.1, port: 2, priority: 10}]}]}`, site.CRANE, dialect)
}

func TestStandbyThatDeclinesFlowsTakesNoneAway(t *testing.T) {
	t.Parallel()
	site := daemon.NewSite(t, nil)
	site.Configure(primaryAndStandby(site, "rfc"))
	want := spoolEveryKind(t, site, 3)
	site.Collect(1, "standby.jsonl", "--port", "2", "--disable", "flow4")
	runOnce(site).Succeed() // before the primary was ever heard of
	wantTraffic(t, site.Records("standby.jsonl"), want)

	site.Collect(1, "primary.jsonl", "--port", "1", "--enable", "flow4")
	agent := site.StartAgent()
	agent.Until("the primary is active", func() bool { return site.Status().CRANE.Sessions[0].Servers[0].State == "active" })
	agent.Stop()
	want = want.Plus(spoolEveryKind(t, site, 3))
	runOnce(site).Succeed()
	wantTraffic(t, append(site.Records("primary.jsonl"), site.Records("standby.jsonl")...), want)
}

func TestCollectSwitchesKeysThatTheXACCTDialectLeavesOut(t *testing.T) {
	t.Parallel()
	site := daemon.NewSite(t, nil)
	site.Configure(primaryAndStandby(site, "xacct"))
	for i, c := range []struct {
		flag    string
		records int
	}{{"--disable", ipfixKinds - 1}, {"--disable", ipfixKinds - 1}, {"--enable", ipfixKinds}} {
		want, out := spoolEveryKind(t, site, 1), fmt.Sprint(i, ".jsonl")
		collector := site.Collect(1, out, "--port", "1", "--dialect", "xacct", c.flag, "pcn,userName")
		runOnce(site).Succeed()
		collector.Stop()
		records := site.Records(out)
		wantTraffic(t, records, want)
		if len(records) != c.records || strings.Contains(records[0].Line, "userName") != (c.flag == "--enable") {
			t.Errorf("%s gave %+v", c.flag, records)
		}
	}
}
