package system_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
)

const restoreBills = "restore.jsonl"

func raisesRestored(site *daemon.Site) bool {
	return slices.ContainsFunc(site.Status().Alarms, func(a alarm.Alarm) bool { return a.Name == "state_restored" })
}

// billAll stops an agent when billing has all that it has metered.
func billAll(site *daemon.Site, agent *daemon.Process) {
	agent.Stop()
	agent = site.StartAgent()
	agent.Until("every record is acknowledged", func() bool { return site.Status().Spool.Records == 0 })
	agent.Stop()
}

// wantIdentities requires each record once, under this many boot times, within each of which IDs and DSNs rise by one.
func wantIdentities(t *testing.T, records daemon.Records, bootTimes int) {
	t.Helper()
	last, seen := make(map[uint32]daemon.Record), make(map[uint64]bool)
	for _, r := range records {
		before, known := last[r.BootTime]
		if seen[r.ID] || r.ID >= 1<<53 || known && (r.ID != before.ID+1 || r.DSN != before.DSN+1) {
			t.Errorf("%s follows %s", r.Line, before.Line)
		}
		last[r.BootTime], seen[r.ID] = r, true
	}
	if len(last) != bootTimes {
		t.Errorf("%d boot times, want %d", len(last), bootTimes)
	}
}

func restoreGaps(records daemon.Records) int {
	return len(records.Where(func(r daemon.Record) bool { return r.Cause == "state_restored" && r.UnmeasuredMilliseconds > 0 }))
}

// One connection lasts throughout, so that conntrack's baselines are put back too.
func TestRestoredStateBillsAllNewTrafficAndNothingTwice(t *testing.T) {
	t.Parallel()
	for source, section := range map[string]string{
		"kernel": "kernel: {interfaces: [lan0]}", "conntrack": "conntrack: {}", "capture": "capture: {interfaces: [lan0]}",
	} {
		for name, reboots := range map[string]bool{"in one boot": false, "after a reboot": true} {
			t.Run(source+" "+name, func(t *testing.T) {
				t.Parallel()
				restoreSource(t, section, reboots)
			})
		}
	}
}

func restoreSource(t *testing.T, section string, reboots bool) {
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	g.TrackConnections()
	site := daemon.NewSite(t, g.Namespace)
	site.Configure(site.Billing(), site.Datapath(), "collectors: {"+section+"}")
	agent := site.StartAgent()
	flow := g.Up(topology.IPv4).UDP(10, 972)
	agent.Stop() // with its records undelivered
	site.CopyFolder(site.Path("state"), site.Path("copy"))

	site.Collect(1, restoreBills)
	agent = site.StartAgent()
	flow.Send(20, 972)
	billAll(site, agent)
	if reboots {
		site.Reboot()
	}
	site.CopyFolder(site.Path("copy"), site.Path("state"))
	agent = site.StartAgent()
	raised := raisesRestored(site)
	if raised == reboots {
		t.Errorf("the alarms are %+v", site.Status().Alarms)
	}
	flow.Send(40, 972)
	billAll(site, agent)

	records := site.Records(restoreBills)
	got := records.Traffic()
	if got != g.Total() || got.Octets != 70_000 {
		t.Errorf("billed %+v of %+v", got, g.Total())
	}
	wantIdentities(t, records, 2)
	gaps := restoreGaps(records)
	if (gaps == 0) != reboots || gaps > 1 {
		t.Errorf("%d gaps of a restore in %+v", gaps, records.Overflows())
	}
}

func TestRestoredStateDoesNotReadAFileThatItsOriginalHasBilled(t *testing.T) {
	t.Parallel()
	site := daemon.NewSite(t, nil)
	site.Collect(1, restoreBills)
	var want topology.Count
	var files []string
	for i, name := range []string{"monday.pcap", "tuesday.pcap", "wednesday.pcap"} {
		want, files = want.Plus(writeCapture(t, site, name, 2000, 200, uint64(i+1))), append(files, name)
		site.Configure(site.Billing(), "collectors: {capture: {files: ["+strings.Join(files, ", ")+"]}}")
		runOnce(site).Succeed()
		switch name {
		case "monday.pcap":
			site.CopyFolder(site.Path("state"), site.Path("copy"))
		case "tuesday.pcap":
			site.CopyFolder(site.Path("copy"), site.Path("state"))
		}
	}
	records := site.Records(restoreBills)
	wantTraffic(t, records, want)
	wantIdentities(t, records, 2)
}

// Both clones start within a second or so, from an image whose records nobody has had yet.
func TestClonesShareOnlyTheRecordsOfTheirImage(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "nsenter")
	var image *daemon.Site
	var bills []daemon.Records
	for range 3 {
		g := topology.NewGateway(t, topology.Options{})
		site := daemon.NewSite(t, g.Namespace)
		site.Configure(site.Billing(), site.Datapath(), "collectors: {kernel: {interfaces: [lan0]}}")
		if image != nil {
			site.CopyFolder(image.Path("state"), site.Path("state"))
			site.Collect(1, restoreBills)
		}
		agent := site.StartAgent()
		g.Up(topology.IPv4).UDP(10, 972)
		if image == nil {
			agent.Stop()
			image = site
			continue
		}
		billAll(site, agent)
		bills = append(bills, site.Records(restoreBills))
	}
	a, b := bills[0], bills[1]
	lastA, lastB := a[len(a)-1], b[len(b)-1]
	if a[0].Line != b[0].Line || lastA.ID == lastB.ID || lastA.DSN == lastB.DSN || a.Traffic().Octets != 20_000 || b.Traffic().Octets != 20_000 {
		t.Errorf("the clones delivered\n%+v\n%+v", a, b)
	}
	wantIdentities(t, a, 2)
}

// The pinned maps alone are witness enough, and `detach` hears them before it removes them.
func TestARestoreIsFoundWithoutTheRuntimeFolderAndByDetach(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	site := daemon.NewSite(t, g.Namespace)
	site.Configure(site.Billing(), site.Datapath(), "collectors: {kernel: {interfaces: [lan0]}}")
	forgetRuntimeFolder := func() { rig.Check(t, os.Remove(site.Socket()+".witness")) }
	site.Collect(1, restoreBills)
	site.StartAgent().Kill()
	site.CopyFolder(site.Path("state"), site.Path("copy"))
	forgetRuntimeFolder()
	flow := g.Up(topology.IPv4).UDP(10, 972)
	billAll(site, site.StartAgent())
	wantIdentities(t, site.Records(restoreBills), 1)

	forgetRuntimeFolder()
	site.CopyFolder(site.Path("copy"), site.Path("state"))
	flow.Send(20, 972)
	site.Launch("detach", "-c", site.Config()).Succeed()
	agent := site.StartAgent()
	if !raisesRestored(site) {
		t.Errorf("the alarms are %+v", site.Status().Alarms)
	}
	billAll(site, agent)
	site.StartAgent()
	if raisesRestored(site) {
		t.Error("a restart has not cleared the alarm")
	}
	records := site.Records(restoreBills)
	if records.Traffic() != g.Total() || restoreGaps(records) != 1 {
		t.Errorf("billed %+v of %+v, with %+v", records.Traffic(), g.Total(), records.Overflows())
	}
}

func TestAReturnToAnEarlierSocketIsNoRestore(t *testing.T) {
	t.Parallel()
	site := daemon.NewSite(t, nil)
	site.Configure(site.Billing())
	site.StartAgent().Stop()
	text, err := os.ReadFile(site.Config())
	rig.Check(t, err)
	other := site.Write("other.yaml", []byte(strings.Replace(string(text), "control.sock", "other.sock", 1)))
	agent := site.Launch("run", "-c", other)
	agent.Until("the agent is ready", func() bool { return strings.Contains(agent.Stderr(), "msg=ready") })
	agent.Stop()
	site.StartAgent()
	if raisesRestored(site) {
		t.Errorf("the alarms are %+v", site.Status().Alarms)
	}
}

func TestBackupOfARunningAgentReplacesAGateway(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	site := daemon.NewSite(t, g.Namespace)
	site.Configure(site.Billing(), site.Datapath(), "collectors: {active_timeout: 1s, idle_timeout: 1s, kernel: {interfaces: [lan0]}}")
	agent := site.StartAgent()
	flow := g.Up(topology.IPv4).UDP(10, 972)
	agent.Until("the flow is in the spool", func() bool { return site.Status().Spool.MeteredOctets == 10_000 })
	file := site.Path("gw1.backup")
	site.Ask("spool", "backup", file).Succeed()
	refused := site.Launch("spool", "restore", file, "-c", site.Config())
	if refused.Wait() != 1 || !strings.Contains(refused.Stderr(), "stop the running agent") {
		t.Errorf("a restore beside a running agent said: %s", refused.Stderr())
	}
	refused = site.Ask("spool", "backup", site.Config())
	if refused.Wait() != 1 || !strings.Contains(refused.Stderr(), "is no backup") {
		t.Errorf("a backup over the configuration said: %s", refused.Stderr())
	}
	agent.Kill()
	failed := site.Ask("spool", "backup", file)
	if failed.Wait() != 1 || !strings.Contains(failed.Stderr(), "no agent is answering") {
		t.Errorf("a backup with no agent said: %s", failed.Stderr())
	}
	site.Launch("spool", "backup", site.Path("stopped.backup"), "-c", site.Config()).Succeed()
	site.Launch("spool", "backup", site.Path("stopped.backup"), site.Path("state")).Succeed()

	site.Reboot()
	rig.Check(t, os.RemoveAll(site.Path("state")))
	site.Launch("spool", "restore", file, "-c", site.Config()).Succeed()
	site.Collect(1, restoreBills)
	agent = site.StartAgent()
	if !raisesRestored(site) {
		t.Errorf("the alarms are %+v", site.Status().Alarms)
	}
	doctor := site.Launch("doctor", "-c", site.Config())
	doctor.Wait()
	if !strings.Contains(doctor.Stdout(), "old copy") {
		t.Errorf("doctor said: %s", doctor.Stdout())
	}
	flow.Send(20, 972)
	billAll(site, agent)
	records := site.Records(restoreBills)
	if records.Traffic() != g.Total() || restoreGaps(records) != 1 {
		t.Errorf("billed %+v of %+v, with %+v", records.Traffic(), g.Total(), records.Overflows())
	}
	wantIdentities(t, records, 2)
}
