package system_test

import (
	"os"
	"strings"
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

const (
	leftKernel      = "collectors: {kernel: {interfaces: [lan0]}}"
	leftCapture     = "collectors: {capture: {interfaces: [lan0]}}"
	leftSubscribers = "subscribers: {interfaces: [lan0], unknown: drop, static: [{id: alice, addresses: [198.18.1.2]}]}"
)

// startWith starts an agent with another configuration, in the same folders.
func (s *kernelSite) startWith(sections ...string) *daemon.Process {
	s.Configure(append(sections, s.Billing(), "datapath: {pin_dir: "+s.pinDir+"}")...)
	return s.StartAgent()
}

func (s *kernelSite) hasTable() bool {
	return strings.Contains(s.gateway.Run("nft", "list", "tables"), "inet tallygate\n")
}

func TestLeftoverProgramsBillNothingTwice(t *testing.T) {
	for name, others := range map[string]string{"alone": "", "beside subscribers": leftSubscribers} {
		t.Run(name, func(t *testing.T) {
			s := newKernelSite(t, topology.OffloadsOff, "auto", 1000)
			s.startWith(leftKernel, others).Kill()
			flow := s.gateway.Up(topology.IPv4).UDP(3, 100)
			agent := s.startWith(leftCapture, others)
			flow.Send(5, 1000)
			agent.Until("capture has seen it", func() bool { return s.Status().Sources[0].Packets >= 5 })
			agent.Stop()
			agent = s.startWith(leftKernel, others)
			flow.Reply(2, 10)
			s.expect(s.settle(agent), s.gateway.Total(), 1)
		})
	}
}

func TestLeftoverEnforcementEnds(t *testing.T) {
	rig.NeedTools(t, "nft")
	for name, others := range map[string]string{"alone": "", "beside collectors.kernel": leftKernel} {
		t.Run(name, func(t *testing.T) {
			s := newKernelSite(t, topology.OffloadsOff, "auto", 1000)
			s.startWith(leftSubscribers, others).Kill()
			s.gateway.Up(topology.IPv4).UDP(3, 100)
			charged := s.gateway.Uplink()

			agent := s.startWith(others)
			s.gateway.Up(topology.IPv6).UDP(2, 100) // of no subscriber
			if s.hasTable() || !strings.Contains(agent.Stderr(), "no longer charged") {
				t.Errorf("the table is there: %v; the log: %s", s.hasTable(), agent.Stderr())
			}
			agent.Stop()

			agent = s.startWith(leftSubscribers, others)
			s.Ask("subscriber", "del", "alice").Succeed()
			if up, _ := recordedUsage(t, s.settle(agent), "alice"); up["default"] != charged {
				t.Errorf("recorded %v of %+v", up, charged)
			}
		})
	}
}

func TestLeftoverPinsGo(t *testing.T) {
	const marking = "pcn: {dscp: [46], interior: [{interface: wan0, admissible_rate: 400Mbit, supportable_rate: 600Mbit}]}"
	s := newKernelSite(t, topology.OffloadsOff, "auto", 1000)
	s.startWith(marking).Kill()
	first := s.pinDir
	s.pinDir += "2"
	s.startWith(marking).Kill()
	s.startWith().Stop()
	for _, folder := range []string{first, s.pinDir} {
		if _, err := os.Stat(folder); err == nil {
			t.Errorf("%s remains", folder)
		}
	}
}

func TestDetachKeepsUsageAndNames(t *testing.T) {
	s := newKernelSite(t, topology.OffloadsOff, "auto", 1000)
	// The sixth category is in an account's annex.
	s.startWith(leftSubscribers, leftKernel, "policies: {p: {credit: none, category_map: m}}", `category_maps:
  m: [{name: a, match: {ports: [1]}}, {name: b, match: {ports: [2]}}, {name: c, match: {ports: [3]}},
      {name: d, match: {ports: [4]}}, {name: udp, match: {protocol: udp}}, {name: rest}]`).Kill()
	s.gateway.Up(topology.IPv4).UDP(3, 100)
	datagrams := s.gateway.Uplink()
	s.gateway.Up(topology.IPv4).TCP(10_000)
	s.Launch("detach", "-c", s.Config()).Succeed()

	records := s.settle(s.StartAgent())
	up, _ := recordedUsage(t, records, "alice")
	named := records.Where(func(r daemon.Record) bool { return r.UserName == "alice" }).Traffic()
	if up["udp"] != datagrams || up["rest"] != s.gateway.Uplink().Minus(datagrams) || named != s.gateway.Total() {
		t.Errorf("usage %v of %+v; alice's flows %+v of %+v", up, s.gateway.Uplink(), named, s.gateway.Total())
	}
}

func TestAnotherAgentsLeftoversStay(t *testing.T) {
	rig.NeedTools(t, "nft")
	first := newKernelSite(t, topology.OffloadsOff, "auto", 1000)
	second := &kernelSite{Site: daemon.NewSite(t, first.gateway.Namespace), gateway: first.gateway, t: t, pinDir: first.pinDir}
	second.startWith(leftSubscribers).Stop()
	first.gateway.Run("nft", "delete table inet tallygate") // as a reboot does
	rig.Check(t, os.RemoveAll(first.pinDir))
	first.startWith(leftSubscribers, leftKernel).Stop()

	refused := func(command string) {
		if p := second.Launch(command, "-c", second.Config()); p.Wait() != 1 || !strings.Contains(p.Stderr(), "belongs to another agent") {
			t.Errorf("%s said: %s", command, p.Stderr())
		}
	}
	refused("run")
	refused("detach")
	second.startWith().Stop()
	second.Configure(leftSubscribers, "datapath: {pin_dir: "+first.pinDir+"2}")
	refused("run") // for the table
	second.Launch("detach", "-c", second.Config()).Succeed()

	first.gateway.Up(topology.IPv4).UDP(3, 100)
	if !first.hasTable() {
		t.Error("the table has gone")
	}
	first.expect(first.settle(first.StartAgent()), first.gateway.Total(), 0)
}
