package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"golang.org/x/sys/unix"

	"tallygate/lab/daemon"
	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/topology"
)

const (
	// A machine's speed drifts within seconds, and two gateways that are built alike differ too.
	// So each meter is compared with a bare gateway in short turns, on many sets of gateways.
	gatewaySets  = 21
	floodTurns   = 3
	floodPackets = 50_000
	floodPayload = 64 - 20 - 8
)

// meter puts something that watches lan0 on a gateway.
type meter struct {
	name  string
	start func(t topology.T, gateway *topology.Gateway)
	// target is the least percentage of the bare rate, if there is one.
	target float64
}

var meters = []meter{
	{name: "Bare", start: func(topology.T, *topology.Gateway) {}},
	{name: "collectors.kernel", start: func(t topology.T, gateway *topology.Gateway) { startMetering(t, gateway, kernelMetering) }},
	{name: "collectors.kernel, with quota", start: quota("pass", nil), target: 90},
	{name: "The same, with unknown: drop", start: quota("drop", nil), target: 90},
	{name: "The same, with a redirect to come", start: quota("drop", ocs.Redirect("http://198.18.2.2/"))},
	{name: "collectors.conntrack", start: func(t topology.T, gateway *topology.Gateway) {
		gateway.TrackConnections()
		startMetering(t, gateway, "collectors: {conntrack: {}}")
	}},
	{name: "collectors.capture.interfaces", start: func(t topology.T, gateway *topology.Gateway) {
		startMetering(t, gateway, "collectors: {capture: {interfaces: [lan0]}}")
	}},
	{name: "softflowd", start: startSoftflowd},
}

const kernelMetering = "collectors: {kernel: {interfaces: [lan0]}}"

func startMetering(t topology.T, gateway *topology.Gateway, sections ...string) (*daemon.Site, *daemon.Process) {
	site := daemon.NewSite(t, gateway.Namespace)
	site.Configure(append(sections, "datapath: {pin_dir: "+topology.BPFFS(t)+"/pins}", site.Billing())...)
	return site, site.StartAgent()
}

// quota holds the client to a last grant over Gy that outlasts the flood, and would end as final says.
func quota(unknown string, final *diam.AVP) func(topology.T, *topology.Gateway) {
	return func(t topology.T, gateway *topology.Gateway) {
		bank := ocs.NewBank()
		bank.Open(gysite.Subscriber, ocs.Plan{Balance: 1 << 40, Grant: 1 << 40, Final: final})
		server := ocs.Start(t, ocs.Options{Bank: bank, Host: "ocs.example.net", Namespace: gateway.Namespace, Address: "127.0.0.1:0"})
		site, _ := startMetering(t, gateway, kernelMetering, gysite.Diameter(server), "gy: {}",
			"policies: {metered: {credit: gy}}", "subscribers: {interfaces: [lan0], unknown: "+unknown+"}")
		site.Launch("subscriber", "add", gysite.Subscriber, "--socket", site.Socket(), "--address", gateway.Client.Address(topology.IPv4).String()).Succeed()
	}
}

func startSoftflowd(t topology.T, gateway *topology.Gateway) {
	process := daemon.Start(t, gateway.Command("softflowd", "-i", "lan0", "-d", "-m", "1000000", "-v", "10", "-n", "127.0.0.1:4739", "-c", "none"))
	process.Until("softflowd is capturing", func() bool {
		return strings.Count(gateway.Run("cat", "/proc/net/packet"), "\n") > 1
	})
}

// benchForwarding floods from one processor. Over veth the sender also does the forwarding, so
// whatever a meter costs in the kernel comes off the rate, while the other processor is free for its daemon.
func benchForwarding(t topology.T) {
	rates, shares := make([][]float64, len(meters)), make([][]float64, len(meters))
	for set := range gatewaySets {
		must(t, topology.Run(func(t topology.T) {
			probes := buildGateways(t, set)
			for range floodTurns {
				for i, probe := range probes {
					rates[i] = append(rates[i], probe())
					last := len(rates[i]) - 1
					shares[i] = append(shares[i], 100*rates[i][last]/rates[0][last])
				}
			}
		}))
	}
	for i, m := range meters {
		share, outcome := median(shares[i]), ""
		if m.target > 0 {
			outcome = " " + verdict(fmt.Sprint(m.target, "%"), share >= m.target)
		}
		figure(m.name, "%.0f thousand packets/s, %.0f%% of bare%s", median(rates[i])/1e3, share, outcome)
	}
}

// buildGateways makes a gateway for each meter, starting with another in each set, and returns
// the functions that measure their rates.
func buildGateways(t topology.T, set int) []func() float64 {
	probes := make([]func() float64, len(meters))
	for built := range meters {
		i := (set + built) % len(meters)
		gateway := topology.NewGateway(t, topology.Options{})
		meters[i].start(t, gateway)
		socket := dialServer(t, gateway)
		probes[i] = func() float64 { return forwardingRate(t, gateway, socket) }
	}
	return probes
}

// dialServer keeps the socket from Go's poller, whose waking for each datagram would cost as much as forwarding it.
func dialServer(t topology.T, gateway *topology.Gateway) (socket int) {
	server := gateway.Up(topology.IPv4).DialUDP().Destination
	var err error
	gateway.Client.Namespace.Do(func() { socket, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0) })
	must(t, err)
	t.Cleanup(func() { _ = unix.Close(socket) })
	must(t, unix.Connect(socket, &unix.SockaddrInet4{Addr: server.Addr().As4(), Port: int(server.Port())}))
	return socket
}

func forwardingRate(t topology.T, gateway *topology.Gateway, socket int) float64 {
	payload := make([]byte, floodPayload)
	before, started := gateway.Uplink(), time.Now()
	for range floodPackets {
		if _, err := unix.Write(socket, payload); err != nil {
			t.Fatalf("send a datagram: %v", err)
		}
	}
	took := time.Since(started)
	return float64(gateway.Uplink().Minus(before).Packets) / took.Seconds()
}
