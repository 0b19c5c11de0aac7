package system_test

import (
	"encoding/json"
	"os/exec"
	"strings"
	"testing"

	"tallygate/agent/demo"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

func TestDemoFailsOverAndAgrees(t *testing.T) {
	var result demo.Result
	rig.Check(t, json.Unmarshal([]byte(daemon.NewSite(t, nil).Launch("demo", "--json").Succeed()), &result))
	if result.Billed != result.Generated || result.Primary.Records == 0 || result.Backup.Records == 0 {
		t.Errorf("the result is %+v", result)
	}
}

func TestExitStatus(t *testing.T) {
	site := daemon.NewSite(t, nil)
	site.Configure("collectors: {conntrack: {}, kernel: {interfaces: [lan0]}}")
	wrong := site.Write("wrong.yaml", []byte("spol: {}\ncollectors: {max_flows: many}\n"))
	for _, test := range []struct {
		args   string
		status int
		says   string
	}{
		{"version", 0, "tallygate "},
		{"check -c " + site.Config(), 0, "twice"},
		{"check -c " + wrong, 2, "wrong.yaml:2: collectors.max_flows"},
		{"check --json -c " + wrong, 2, `"key": "spol"`},
		{"run -c " + wrong, 2, `wrong.yaml:1: spol: unknown key: did you mean "spool"?`},
		{"run -c " + site.Path("absent.yaml"), 2, "absent.yaml"},
		{"status --socket " + site.Socket(), 1, "no agent is answering"},
		{"spool check -c " + site.Config(), 1, "state"},
		{"spool", 2, "needs a subcommand"},
		{"stats", 2, "status"},
		{"run --twice", 2, "unknown flag"},
	} {
		process := site.Launch(strings.Fields(test.args)...)
		if status := process.Wait(); status != test.status || !strings.Contains(process.Stdout()+process.Stderr(), test.says) {
			t.Errorf("%s exited with %d, saying:\n%s%s", test.args, status, process.Stdout(), process.Stderr())
		}
	}
}

func TestLiveCaptureIsFlushedOnStop(t *testing.T) {
	gateway := topology.NewGateway(t, topology.Options{})
	site := daemon.NewSite(t, gateway.Namespace)
	site.Configure("collectors: {capture: {interfaces: [lan0]}}", site.Billing())
	agent := site.StartAgent()
	for _, family := range topology.Families {
		gateway.Up(family).UDP(50, 900).Reply(20, 100)
		gateway.Down(family).TCP(300_000)
	}
	agent.Stop()
	site.Configure(site.Billing())
	site.Collect(1, "out.jsonl")
	runOnce(site).Succeed()
	wantTraffic(t, site.Records("out.jsonl"), gateway.Total())
}

func TestTopInATerminal(t *testing.T) {
	rig.NeedTools(t, "tmux")
	gateway := topology.NewGateway(t, topology.Options{})
	site := daemon.NewSite(t, gateway.Namespace)
	site.Configure("collectors: {kernel: {interfaces: [lan0]}}", site.Datapath(), site.Billing())
	agent := site.StartAgent()
	site.Collect(1, "out.jsonl")
	flow := gateway.Up(topology.IPv4).DialUDP()

	tmux := func(args ...string) string {
		output, _ := exec.Command("tmux", append([]string{"-S", site.Path("tmux.sock"), "-f", "/dev/null"}, args...)...).CombinedOutput()
		return string(output)
	}
	tmux("new-session", "-d", "-x", "120", "-y", "30", daemon.Binary(t)+" top --interval 100ms --socket "+site.Socket()+"; echo status $?; cat")
	t.Cleanup(func() { tmux("kill-server") })
	shows := func(parts ...string) bool {
		screen := tmux("capture-pane", "-p")
		for _, part := range parts {
			if !strings.Contains(screen, part) {
				return false
			}
		}
		return true
	}
	agent.Until("top shows a rate, the flow, the spool and the server", func() bool {
		flow.Send(100, 1400)
		return shows("Mbit/s", flow.Source.String(), "Spool [", "billing") || shows("kbit/s", flow.Source.String(), "Spool [", "billing")
	})
	agent.Stop()
	rig.Eventually(t, "top notices that the agent has gone", func() bool { return shows("no agent is answering") })
	tmux("send-keys", "q")
	rig.Eventually(t, "top has quit and restored the screen", func() bool { return shows("status 0") && !shows("no agent") })
}
