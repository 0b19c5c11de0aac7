package system_test

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"tallygate/collectors/capture/synthetic"
	"tallygate/lab/certs"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// writeCapture puts generated traffic in a site's folder and returns its totals.
func writeCapture(t *testing.T, site *daemon.Site, name string, packets, flows int, seed uint64) topology.Count {
	t.Helper()
	var file bytes.Buffer
	totals, err := synthetic.Write(&file, synthetic.Options{
		Packets: packets, Flows: flows, Seed: seed, Start: time.Unix(1_700_000_000, 0), Span: 5 * time.Minute,
	})
	rig.Check(t, err)
	site.Write(name, file.Bytes())
	return topology.Count{Octets: totals.Octets, Packets: totals.Packets}
}

const dayFile = "collectors: {capture: {files: [day.pcap]}}"

func runOnce(site *daemon.Site) *daemon.Process {
	return site.Launch("run", "-c", site.Config(), "--once")
}

func wantTraffic(t *testing.T, records daemon.Records, want topology.Count) {
	t.Helper()
	if got := records.Traffic(); got != want {
		t.Errorf("%d records hold %+v, want %+v", len(records), got, want)
	}
}

func alarmRaised(site *daemon.Site, name string) func() bool {
	return func() bool { return slices.Contains(alarmNames(site.Status()), name) }
}

func TestFileIsBilledOnceHoweverOftenTheAgentRuns(t *testing.T) {
	site := daemon.NewSite(t, nil)
	want := writeCapture(t, site, "day.pcap", 20_000, 2_000, 1)

	site.Configure(dayFile) // with no exporter, the file must not count as accounted for
	unheard := runOnce(site)
	if unheard.Succeed(); !strings.Contains(unheard.Stderr(), "no record is stored") {
		t.Errorf("no warning in:\n%s", unheard.Stderr())
	}
	site.Configure(dayFile, site.Billing())
	site.Collect(1, "out.jsonl")
	runOnce(site).Succeed()
	runOnce(site).Succeed()
	wantTraffic(t, site.Records("out.jsonl"), want)
	wantTraffic(t, daemon.ParseRecords(t, []byte(site.Launch("flows", "--json", site.Path("day.pcap")).Succeed())), want)
}

func TestBacklogSurvivesAStopAndCanBeExported(t *testing.T) {
	site := daemon.NewSite(t, nil)
	want := writeCapture(t, site, "day.pcap", 20_000, 2_000, 2)
	site.Configure(dayFile, site.Billing())
	agent := site.StartAgent()
	agent.Until("the file is in the spool", func() bool { return site.Status().Spool.MeteredOctets == want.Octets })
	agent.Until("the missing server is an alarm", alarmRaised(site, "crane_no_server"))
	if status := site.Ask("status").Succeed(); !strings.Contains(status, "ALARM crane_no_server") || !strings.Contains(status, "down") {
		t.Errorf("status printed:\n%s", status)
	}
	if busy := site.Launch("spool", "check", "-c", site.Config()); busy.Wait() != 1 || !strings.Contains(busy.Stderr(), "stop the running agent") {
		t.Errorf("spool check beside a running agent said: %s", busy.Stderr())
	}
	agent.Stop()

	site.Launch("spool", "check", "-c", site.Config()).Succeed()
	wantTraffic(t, daemon.ParseRecords(t, []byte(site.Launch("spool", "export", site.Path("state")).Succeed())), want)
	site.Collect(1, "out.jsonl")
	runOnce(site).Succeed()
	wantTraffic(t, site.Records("out.jsonl"), want)
}

func TestFullSpoolBillsTheRestAsOverflow(t *testing.T) {
	site := daemon.NewSite(t, nil)
	want := writeCapture(t, site, "day.pcap", 50_000, 10_000, 3)
	site.Configure(dayFile, site.Billing(), "spool: {max_size: 64KiB}")
	agent := runOnce(site)
	agent.Until("the spool is full", func() bool { return strings.Contains(agent.Stderr(), "alarm=spool_full") })
	site.Collect(1, "out.jsonl")
	agent.Succeed()
	records := site.Records("out.jsonl")
	wantTraffic(t, records, want)
	if overflows := records.Overflows(); len(overflows) == 0 || overflows[0].Cause != "spool_full" {
		t.Errorf("the overflow records are %+v", overflows)
	}
}

func TestDamagedSpoolIsRefusedKeptAndRepaired(t *testing.T) {
	site := daemon.NewSite(t, nil)
	want := writeCapture(t, site, "day.pcap", 50_000, 10_000, 4)
	site.Configure(dayFile, site.Billing())
	agent := site.StartAgent()
	agent.Until("the file is read", func() bool { return site.Status().Sources[0].Inputs == 0 })
	agent.Stop()
	file, err := os.ReadFile(site.Path("state/spool.db"))
	rig.Check(t, err)
	used := len(bytes.TrimRight(file, "\x00"))
	clear(file[used/3 : used/2])
	site.Write("state/spool.db", file)

	site.Collect(1, "out.jsonl")
	for _, refused := range [][]string{{"run", "--once"}, {"spool", "check"}, {"spool", "export"}} {
		process := site.Launch(append(refused, "-c", site.Config())...)
		if process.Wait() != 1 || !strings.Contains(process.Stderr(), "is damaged") || strings.Contains(process.Stderr(), "goroutine") {
			t.Errorf("%v said:\n%s", refused, process.Stderr())
		}
		if refused[1] == "export" && len(daemon.ParseRecords(t, []byte(process.Stdout()))) < 1000 {
			t.Error("export recovered too little")
		}
	}
	site.Launch("spool", "repair", "-c", site.Config()).Succeed()
	runOnce(site).Succeed()
	records := site.Records("out.jsonl")
	gaps := records.Overflows()
	if got := records.Traffic(); got.Octets >= want.Octets || got.Octets < want.Octets/4 || len(gaps) != 1 || gaps[0].UnmeasuredEvents == 0 {
		t.Errorf("billed %+v of %+v, with the gaps %+v", got, want, gaps)
	}
}

func TestBadFilesAreNamed(t *testing.T) {
	site := daemon.NewSite(t, nil)
	site.Write("day.pcap", []byte("this is not a capture, but a letter"))
	site.Configure(dayFile, site.Billing())
	if agent := runOnce(site); agent.Wait() != 1 || !strings.Contains(agent.Stderr(), "day.pcap") {
		t.Errorf("the agent said:\n%s", agent.Stderr())
	}

	want := writeCapture(t, site, "day.pcap", 1000, 100, 5)
	file, err := os.ReadFile(site.Path("day.pcap"))
	rig.Check(t, err)
	site.Write("day.pcap", append(file, bytes.Repeat([]byte{0xff}, 64)...))
	site.Collect(1, "out.jsonl")
	if agent := runOnce(site); agent.Wait() != 1 || !strings.Contains(agent.Stderr(), "day.pcap") {
		t.Errorf("the agent said:\n%s", agent.Stderr())
	}
	wantTraffic(t, site.Records("out.jsonl"), want)
}

func TestTLSAndXACCTSessionsSideBySide(t *testing.T) {
	site := daemon.NewSite(t, nil)
	want := writeCapture(t, site, "day.pcap", 5_000, 1_000, 6)
	host, _, _ := strings.Cut(site.CRANE, ":")
	authority := certs.New(t)
	ours, theirs := authority.Issue(t, host), authority.Issue(t, "billing")
	site.Configure(dayFile, fmt.Sprintf(`
crane:
  listen: ["tls://%s"]
  tls: {certificate: %s, key: %s, ca: %s}
  sessions:
    - {id: 1, servers: [{address: 127.0.0.1, port: 1}]}
    - {id: 2, dialect: xacct, disabled_keys: [vlanId], servers: [{address: 127.0.0.1, port: 2}]}`, site.CRANE, ours.Certificate, ours.Key, ours.CA))
	site.CRANE = "tls://" + site.CRANE
	secure := []string{"--tls-cert", theirs.Certificate, "--tls-key", theirs.Key, "--tls-ca", theirs.CA}
	site.Collect(1, "one.jsonl", append(secure, "--port", "1")...)
	site.Collect(2, "two.jsonl", append(secure, "--port", "2", "--dialect", "xacct")...)
	runOnce(site).Succeed()
	one, two := site.Records("one.jsonl"), site.Records("two.jsonl")
	wantTraffic(t, one, want)
	wantTraffic(t, two, want)
	if !strings.Contains(one[0].Line, "vlanId") || strings.Contains(two[0].Line, "vlanId") || one[0].ID != two[0].ID {
		t.Errorf("the first records are\n%s%s", one[0].Line, two[0].Line)
	}
}

func TestInterruptedOnceIsAFailure(t *testing.T) {
	site := daemon.NewSite(t, nil)
	writeCapture(t, site, "day.pcap", 1000, 100, 7)
	site.Configure(dayFile, site.Billing())
	agent := runOnce(site)
	agent.Until("it is ready", func() bool { return strings.Contains(agent.Stderr(), "msg=ready") })
	agent.Signal(syscall.SIGTERM)
	if agent.Wait() != 1 {
		t.Errorf("it claimed success:\n%s", agent.Stderr())
	}
}
