package system_test

import (
	"encoding/json"
	"fmt"
	"net"
	"os/exec"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"layeh.com/radius"
	"layeh.com/radius/rfc2866"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/lab/vm"
)

// timedUsage is the part of a usage record that clocks bear on.
type timedUsage struct {
	Start   int64 `json:"flowStartMilliseconds"`
	End     int64 `json:"flowEndMilliseconds"`
	Seconds int64 `json:"usageSeconds"`
}

func timedUsageOf(t *testing.T, records daemon.Records) (all []timedUsage) {
	for _, r := range records.Where(func(r daemon.Record) bool { return r.Template == "usage" }) {
		var usage timedUsage
		rig.Check(t, json.Unmarshal([]byte(r.Line), &usage))
		all = append(all, usage)
	}
	return all
}

// accountingServer keeps the Stop records that it gets once it is told to answer.
type accountingServer struct {
	address string

	mu        sync.Mutex
	answering bool
	stops     []*radius.Packet
}

const accountingSecret = "a secret for the clock's test"

func startAccounting(t *testing.T, namespace *topology.Namespace) *accountingServer {
	var conn net.PacketConn
	var err error
	namespace.Do(func() { conn, err = net.ListenPacket("udp", "127.0.0.1:0") })
	rig.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	s := &accountingServer{address: conn.LocalAddr().String()}
	server := radius.PacketServer{Handler: s, SecretSource: radius.StaticSecretSource([]byte(accountingSecret))}
	go func() { _ = server.Serve(conn) }() // it ends when the socket is closed
	return s
}

func (s *accountingServer) ServeRADIUS(w radius.ResponseWriter, r *radius.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	isStop := rfc2866.AcctStatusType_Get(r.Packet) == rfc2866.AcctStatusType_Value_Stop
	if isStop && !s.answering {
		return
	}
	if isStop {
		s.stops = append(s.stops, r.Packet)
	}
	_ = w.Write(r.Response(radius.CodeAccountingResponse)) // the agent asks again
}

func (s *accountingServer) answer() (stops []*radius.Packet) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answering = true
	return s.stops
}

// setClock steps the virtual machine's wall clock.
func setClock(t *testing.T, to time.Time) {
	if !vm.Inside() {
		t.Fatal("only the virtual machine's clock may be set")
	}
	rig.Check(t, unix.ClockSettime(unix.CLOCK_REALTIME, new(unix.NsecToTimespec(to.UnixNano()))))
}

func TestDurationsDoNotFollowTheWallClock(t *testing.T) {
	if !vm.Inside() {
		t.Parallel()
		vm.Rerun(t, vm.Options{
			Modules:  []string{"veth", "sch_ingress", "cls_bpf", "crc32c_generic", "nf_tables", "nft_ct", "nf_conntrack_netlink"},
			Programs: []string{daemon.Binary(t), "nsenter"},
			Env:      []string{"TALLYGATE_BINARY=tallygate"},
		})
		return
	}
	today := time.Date(2026, time.December, 24, 12, 0, 0, 0, time.UTC)
	setClock(t, time.Unix(3600, 0))
	began := time.Now()
	g := topology.NewGateway(t, topology.Options{})
	g.TrackConnections()
	accounting := startAccounting(t, g.Namespace)
	s := daemon.NewSite(t, g.Namespace)
	s.Write("radius.secret", []byte(accountingSecret))
	s.Configure(s.Billing(), s.Datapath(),
		"collectors: {active_timeout: 1s, idle_timeout: 1s, kernel: {interfaces: [lan0]}, conntrack: {}, capture: {interfaces: [lan0]}}",
		"subscribers: {interfaces: [lan0], default_policy: counted, usage_interval: 1s}", "policies: {counted: {credit: none, accounting: true}}",
		fmt.Sprintf(`radius: {nas_identifier: gw1, servers: [{accounting: "udp://%s", secret_file: radius.secret, status_server: false}]}`, accounting.address))
	agent := s.StartAgent()
	s.Collect(1, "bills.jsonl")
	s.Ask("subscriber", "add", "alice", "--address", "198.18.1.2").Succeed()
	admitted := time.Now()
	flow := g.Up(topology.IPv4).DialUDP()
	use := func() {
		flow.Send(1, 100)
		agent.Until("usage and the three sources have recorded the packet", func() bool {
			records := s.Records("bills.jsonl")
			uplink, _ := recordedUsage(t, records, "alice")
			return uplink["default"] == g.Uplink() && records.Traffic().Packets >= 3*g.Uplink().Packets
		})
	}

	use()
	setClock(t, today)
	use()
	status := s.Status()
	expectSeconds(t, "the agent's age", int64(status.Now.Sub(status.Started)/time.Second), 0, time.Since(began)+time.Second)
	setClock(t, today.Add(-25*time.Hour))
	use()
	agent.Stop()
	setClock(t, today.Add(400*24*time.Hour))
	agent = s.StartAgent()
	use()
	stayed := time.Since(admitted)
	s.Ask("subscriber", "del", "alice").Succeed()
	left := time.Now()
	agent.Stop()
	s.Launch("detach", "-c", s.Config()).Succeed()
	setClock(t, today)
	waited := time.Since(left)
	accounting.answer()
	agent = s.StartAgent()
	agent.Until("all is delivered", func() bool { return len(accounting.answer()) > 0 && s.Status().Spool.Records == 0 })

	whole := time.Since(began)
	stop, records := accounting.answer()[0], s.Records("bills.jsonl")
	var used int64
	for _, usage := range timedUsageOf(t, records) {
		used += usage.Seconds
	}
	expectSeconds(t, "usageSeconds", used, stayed, whole)
	expectSeconds(t, "Acct-Session-Time", int64(rfc2866.AcctSessionTime_Get(stop)), stayed, whole)
	expectSeconds(t, "Acct-Delay-Time", int64(rfc2866.AcctDelayTime_Get(stop)), waited, whole)
	expectTimesWithin(t, records, whole)
}

func expectSeconds(t *testing.T, what string, seconds int64, least, most time.Duration) {
	t.Helper()
	if seconds < int64(least/time.Second) || seconds > int64(most/time.Second) {
		t.Errorf("%s is %d, want %v to %v", what, seconds, least, most)
	}
}

// expectTimesWithin requires that no record outlasts the test, that each gap has a length, and that each flow has its subscriber.
func expectTimesWithin(t *testing.T, records daemon.Records, whole time.Duration) {
	t.Helper()
	for _, r := range records {
		length := r.End - r.Start
		isGap := r.Cause == "not_metering"
		wrongGap := isGap && (length == 0 || r.UnmeasuredMilliseconds != uint64(length))
		if length < 0 || length > whole.Milliseconds() || wrongGap || r.Template == "flow4" && r.UserName != "alice" {
			t.Errorf("within %v there was %s", whole, r.Line)
		}
	}
	const gaps = 5 // conntrack and capture miss both stops, and the kernel the detach
	if len(records.Overflows()) < gaps {
		t.Errorf("the gaps are %+v", records.Overflows())
	}
}

// The kernel's programs know nothing of the namespace, whose uptime is a week ahead.
func TestTimesAreRightInsideATimeNamespace(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "unshare")
	s := newPostpaidSite(t, "usage_interval: 1s", "collectors: {active_timeout: 1s, idle_timeout: 1h, kernel: {interfaces: [lan0]}}")
	began := time.Now()
	inner := s.Command("run", "-c", s.Config())
	shifted := exec.Command("unshare", append([]string{"--time", "--boottime=604800", "--monotonic=86400", "--fork", "--kill-child"}, inner.Args...)...)
	shifted.SysProcAttr = inner.SysProcAttr
	s.agent = daemon.Start(t, shifted)
	s.Collect(1, kernelBills)
	s.agent.Until("the agent answers", func() bool { return s.Ask("health").Wait() == 0 })
	s.addClient("bob")
	s.gateway.Up(topology.IPv4).UDP(3, 100)
	s.agent.Until("there are flows and usage", func() bool {
		records := s.Records(kernelBills)
		return records.Traffic() == s.gateway.Total() && len(timedUsageOf(t, records)) > 0
	})
	const idleTimeout = 1 // flowEndReason
	for _, r := range s.Records(kernelBills) {
		if r.Start < began.Add(-time.Second).UnixMilli() || r.End > time.Now().Add(time.Second).UnixMilli() || r.EndReason == idleTimeout {
			t.Errorf("the test began at %d, and there is %s", began.UnixMilli(), r.Line)
		}
	}
	expectSeconds(t, "the stay", int64(s.show("bob").Seconds), 0, time.Since(began))
}
