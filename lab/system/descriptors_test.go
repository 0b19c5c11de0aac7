package system_test

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
)

const (
	idleHosts       = 32
	idleConnections = 32 // of each host
)

// redirectedSite has a subscriber with no credit and many addresses, and an agent with 1,024 descriptors.
func redirectedSite(t *testing.T) (s *gySite, hosts []netip.Addr) {
	s = newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 0, Grant: 100_000, Final: ocs.Redirect("http://198.18.2.80/")})
	s.Charge(gyPolicy, gyPatient, gysite.Diameter(s.StartOCS("ocs.example.net")), s.Billing(),
		"collectors: {active_timeout: 1s, idle_timeout: 1s, kernel: {interfaces: [lan0]}}",
		`api: {listen: ["http://127.0.0.1:9100"]}`)
	s.agent = launchLimited(t, s.Site.Site, "--nofile=1024", "run", "-c", s.Config())
	s.agent.Until("the agent answers", func() bool {
		_, err := s.Client().Status(t.Context())
		return err == nil
	})
	client := s.Gateway.Client
	for i := range idleHosts {
		hosts = append(hosts, netip.AddrFrom4([4]byte{198, 18, 1, byte(64 + i)}))
		rig.Check(t, client.Namespace.Netlink.AddrAdd(client.Namespace.Link(client.Name), &netlink.Addr{IPNet: netlink.NewIPNet(hosts[i].AsSlice())}))
	}
	s.Ask(append(s.AddArguments(), "--address", "198.18.1.64/27")...).Succeed()
	return s, hosts
}

// holdIdle opens connections that say nothing. The agent may close them.
func holdIdle(t *testing.T, inside *topology.Namespace, from net.Addr, to string, count int) {
	dialer := net.Dialer{LocalAddr: from, Timeout: rig.Patience}
	inside.Do(func() {
		for range count {
			conn, err := dialer.Dial(from.Network(), to)
			rig.Check(t, err)
			t.Cleanup(func() { _ = conn.Close() })
		}
	})
}

// expectOnlyAlarms requires that the log has raised no others, at any time.
func (s *gySite) expectOnlyAlarms(allowed ...alarm.Name) {
	s.t.Helper()
	for line := range strings.Lines(s.agent.Stderr()) {
		named := func(name alarm.Name) bool { return strings.Contains(line, "alarm="+string(name)+" ") }
		if strings.Contains(line, "alarm raised") && !slices.ContainsFunc(allowed, named) || strings.Contains(line, "not supported") {
			s.t.Errorf("the agent said: %s", line)
		}
	}
}

func (s *gySite) awaitLog(text string) {
	s.t.Helper()
	s.agent.Until("the log has "+text, func() bool { return strings.Contains(s.agent.Stderr(), text) })
}

func TestIdleConnectionsDoNotStarveTheAgent(t *testing.T) {
	t.Parallel()
	s, hosts := redirectedSite(t)
	s.Collect(1, "bills.jsonl")
	page := s.website(topology.IPv4)
	for i, host := range hosts {
		holdIdle(t, s.Gateway.Client.Namespace, &net.TCPAddr{IP: host.AsSlice()}, strings.TrimPrefix(page, "http://")+":80", idleConnections)
		holdIdle(t, s.Gateway.Namespace, &net.TCPAddr{IP: net.IPv4(127, 0, 1, byte(1+i))}, "127.0.0.1:9100", idleConnections)
	}
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.agent.PID()))
	if err != nil || len(open) > 640 {
		t.Errorf("the agent has %d descriptors open: %v", len(open), err)
	}
	s.Ask("health").Succeed()
	status := s.Curl("--max-time", "30", "--output", "/dev/null", "--write-out", "%{http_code}", page).Succeed()
	if status != fmt.Sprint(http.StatusFound) {
		t.Errorf("another host got %s", status)
	}
	s.awaitLog("alarm=descriptors_low")
	s.agent.Until("doctor says the same", func() bool {
		holdIdle(t, s.Gateway.Namespace, &net.TCPAddr{IP: net.IPv4(127, 0, 2, 1)}, "127.0.0.1:9100", 1) // so that the alarm stays
		doctor := s.Launch("doctor", "-c", s.Config())
		doctor.Wait()
		return strings.Contains(doctor.Stdout(), "LimitNOFILE")
	})

	holdIdle(t, s.Gateway.Namespace, &net.UnixAddr{Net: "unix"}, s.Socket(), 1100)
	s.awaitLog("LimitNOFILE")
	s.agent.Until("health is answered", func() bool { return s.Ask("health").Wait() == 0 })
	s.expectOnlyAlarms("descriptors_low", "crane_no_server")
	s.agent.Stop()
}

// spareDescriptor finds the one that the agent keeps for its control socket. It is opened late, as the lowest that is free.
func spareDescriptor(t *testing.T, pid int) uint64 {
	for number := uint64(1023); number > 2; number-- {
		target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", pid, number))
		if target == os.DevNull {
			return number
		}
	}
	t.Fatal("the agent keeps no spare descriptor")
	return 0
}

func TestAgentWithNoDescriptorLeftNamesTheCauseAndRecovers(t *testing.T) {
	t.Parallel()
	s := newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 1 << 30, Grant: 1 << 20})
	s.admit(gyPolicy, gyPatient, gysite.Diameter(s.StartOCS("ocs.example.net")), s.Billing(),
		"collectors: {active_timeout: 3s, idle_timeout: 3s, kernel: {interfaces: [lan0]}}")
	s.Collect(1, "bills.jsonl")
	s.agent.Until("billing has connected", func() bool { return s.Status().CRANE.Connections > 0 })
	var ample unix.Rlimit
	rig.Check(t, unix.Prlimit(s.agent.PID(), unix.RLIMIT_NOFILE, nil, &ample))
	rig.Check(t, unix.Prlimit(s.agent.PID(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: spareDescriptor(t, s.agent.PID()) + 1, Max: ample.Max}, nil))
	s.agent.Until("health is answered", func() bool { return s.Ask("health").Wait() == 0 })
	rig.Check(t, unix.Prlimit(s.agent.PID(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: ample.Max}, nil))
	s.Gateway.Up(topology.IPv4).UDP(5, gyDatagram)
	s.awaitLog("alarm=descriptors_low")
	s.awaitLog("no records are made") // by now every audit has had its turn

	rig.Check(t, unix.Prlimit(s.agent.PID(), unix.RLIMIT_NOFILE, &ample, nil))
	s.Gateway.Up(topology.IPv4).UDP(5, gyDatagram)
	s.agent.Until("the flows are billed", func() bool { return s.Records("bills.jsonl").Traffic() == s.Gateway.Total() })
	s.expectOnlyAlarms("descriptors_low", "flow_swap_failed")
	if !strings.Contains(s.agent.Stderr(), "out of file descriptors") || len(s.Records("bills.jsonl").Overflows()) > 0 {
		t.Errorf("the gaps are %v, and the agent said:\n%s", s.Records("bills.jsonl").Overflows(), s.agent.Stderr())
	}
}
