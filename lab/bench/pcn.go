package main

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/ipv4"

	"tallygate/agent/diameter"
	"tallygate/lab/daemon"
	"tallygate/lab/decision"
	"tallygate/lab/topology"
	"tallygate/platform/transport"
)

const (
	pcnAggregates = 10_000
	pcnTime       = 5 * time.Second
)

// benchPCN gives every aggregate a packet in every period, at both edge roles of one agent.
func benchPCN(t topology.T) {
	gateway := topology.NewGateway(t, topology.Options{})
	gateway.Client.Namespace.Run("ip", "route", "add", "local", "198.19.0.0/17", "dev", "lo")
	gateway.Run("ip", "route", "add", "198.19.0.0/17", "via", gateway.Client.Address(topology.IPv4).String())
	gateway.Run("ip", "route", "add", "198.19.128.0/17", "via", gateway.Server.Address(topology.IPv4).String())
	var point *decision.Point
	gateway.Do(func() {
		point = decision.Start(t, diameter.Options{
			Listen: []transport.Endpoint{{Scheme: transport.TCP, Host: "127.0.0.1", Port: 3868}}, Peers: []diameter.Peer{{Host: "gw1.example.net"}},
		})
	})
	site := daemon.NewSite(t, gateway.Namespace)
	site.Configure(site.Datapath(),
		`diameter: {origin_host: gw1.example.net, origin_realm: example.net, peers: [{address: "tcp://127.0.0.1:3868"}]}`,
		"pcn:\n  egress:\n    interface: lan0\n"+pcnAggregateList("source", 0)+"  ingress:\n    interface: wan0\n"+pcnAggregateList("destination", 128))
	agent := site.StartAgent()
	agent.Until("the decision point is connected", func() bool { return point.Ready(decision.Application) })

	var socket net.PacketConn
	var err error
	gateway.Client.Namespace.Do(func() { socket, err = net.ListenPacket("udp4", ":5004") })
	must(t, err)
	defer socket.Close()
	for _, load := range []struct {
		name  string
		class int
	}{{"All with unmarked traffic", decision.Unmarked}, {"All reporting excess in every period", decision.ExcessMarked}} {
		before, started, reports := cpuTime(agent), time.Now(), len(point.Reports())
		sendToAllAggregates(t, ipv4.NewPacketConn(socket), load.class)
		share := 100 * (cpuTime(agent) - before).Seconds() / time.Since(started).Seconds()
		excess := 0
		for _, report := range point.Reports()[reports:] {
			excess += len(report.Excess)
		}
		figure(load.name, "%.1f%% of one core, %d excess rates reported %s", share, excess, verdict("10%", share < 10))
	}
	figure("Resident memory", "%.0f MB", agent.Megabytes("VmRSS"))
}

func pcnAddress(half byte, i int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 19, half + byte(i>>8), byte(i)})
}

func pcnAggregateList(key string, half byte) string {
	var list strings.Builder
	list.WriteString("    aggregates:\n")
	for i := range pcnAggregates {
		fmt.Fprintf(&list, "      - {id: aggregate-%d, %s: [%s]}\n", i, key, pcnAddress(half, i))
	}
	return list.String()
}

func sendToAllAggregates(t topology.T, socket *ipv4.PacketConn, class int) {
	must(t, socket.SetTOS(class))
	ticker := time.NewTicker(decision.Period)
	defer ticker.Stop()
	for end := time.Now().Add(pcnTime); time.Now().Before(end); <-ticker.C {
		for i := range pcnAggregates {
			to := net.UDPAddrFromAddrPort(netip.AddrPortFrom(pcnAddress(128, i), 5004))
			_, err := socket.WriteTo(make([]byte, floodPayload), &ipv4.ControlMessage{Src: pcnAddress(0, i).AsSlice()}, to)
			must(t, err)
		}
	}
}

// cpuTime is the user and system time of all of a process's threads.
func cpuTime(process *daemon.Process) time.Duration {
	const tick = 10 * time.Millisecond
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", process.PID()))
	_, afterName, _ := strings.Cut(string(text), ") ")
	fields := strings.Fields(afterName)
	user, _ := strconv.Atoi(fields[11])
	system, _ := strconv.Atoi(fields[12])
	return time.Duration(user+system) * tick
}
