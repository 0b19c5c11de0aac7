package system_test

import (
	"bytes"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"tallygate/agent/diameter"
	"tallygate/lab/daemon"
	"tallygate/lab/decision"
	"tallygate/lab/freediameter"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/lab/tshark"
)

// pcnEgressSite is an egress node for the client's traffic, with a decision point of its own.
func pcnEgressSite(t *testing.T, g *topology.Gateway, port int, section, keys string) (*daemon.Site, *decision.Point) {
	address := fmt.Sprintf("127.0.0.1:%d", port)
	var point *decision.Point
	g.Do(func() { point = decision.Start(t, pcnListener(t, address)) })
	site := daemon.NewSite(t, g.Namespace)
	site.Configure(pcnDiameter(address), section, site.Datapath(),
		"pcn: {egress: {"+keys+"smoothing: 0.5, flow_list: 2, answer_timeout: 60s, aggregates: [{id: a-b, source: [198.18.1.0/24, '2001:db8:1::/64']}]}}")
	return site, point
}

func pcnStart(site *daemon.Site) *daemon.Process {
	agent := site.StartAgent()
	agent.Until("the decision point is connected", func() bool { return site.Status().Diameter.Peers[0].State == diameter.StateOpen })
	return agent
}

// pcnNextPeriod returns early in a period, so that what is sent then falls clearly inside one.
func pcnNextPeriod() {
	time.Sleep(time.Until(time.Now().Truncate(decision.Period).Add(decision.Period + decision.Period/8)))
}

func pcnHasEnded(point *decision.Point) bool {
	reports := point.Reports()
	return len(reports) > 0 && len(reports[len(reports)-1].Crossings) > 0 && !reports[len(reports)-1].Crossings[0].Onset
}

func TestPCNKernelAndCapturesAgree(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	var wire *pcapgo.EthernetHandle
	var err error
	g.Do(func() { wire, err = pcapgo.NewEthernetHandle("lan0") })
	rig.Check(t, err)
	defer wire.Close()
	beyond := tshark.Record(t, g.Server.Namespace, "eth0")
	kernelSite, fromKernel := pcnEgressSite(t, g, 3868, "", "interface: lan0, ")
	liveSite, fromLive := pcnEgressSite(t, g, 3869, "collectors: {capture: {interfaces: [lan0]}}", "")
	fileSite, fromFile := pcnEgressSite(t, g, 3870, "collectors: {capture: {files: [lan0.pcap]}}", "")
	agent := pcnStart(kernelSite)
	pcnStart(liveSite)

	var file bytes.Buffer
	writer := pcapgo.NewWriterNanos(&file)
	rig.Check(t, writer.WriteFileHeader(65535, layers.LinkTypeEthernet))
	calls := []*decision.Call{decision.Dial(t, g.Up(topology.IPv4)), decision.Dial(t, g.Up(topology.IPv6)), decision.Dial(t, g.Up(topology.IPv4))}
	sent := 0
	send := func(call *decision.Call, class, count int) {
		call.Send(class, count)
		for sent += count; count > 0; count-- {
			data, info, err := wire.ReadPacketData()
			rig.Check(t, err)
			rig.Check(t, writer.WritePacket(info, data))
		}
	}
	const otherCE = 0x2b
	for i := range 4 {
		pcnNextPeriod()
		send(calls[0], decision.Unmarked, 3)
		send(calls[1], decision.ThresholdMarked, 10)
		send(calls[0], otherCE, 1)
		for _, call := range calls {
			send(call, decision.ExcessMarked, i)
		}
	}
	agent.Until("pre-congestion has ended", func() bool {
		return kernelSite.Status().PCN.Egress.Aggregates[0].CLE < 0.1 && pcnHasEnded(fromKernel) && pcnHasEnded(fromLive)
	})
	send(calls[0], decision.NotPCN, 1)
	fileSite.Write("lan0.pcap", file.Bytes())
	fileSite.Launch("run", "--once", "-c", fileSite.Config()).Succeed()

	want := fromFile.Reports()
	for name, point := range map[string]*decision.Point{"kernel": fromKernel, "live capture": fromLive} {
		if diff := cmp.Diff(want, point.Reports()); diff != "" || len(want) < 4 {
			t.Errorf("the %s differs from the file's %d reports (-file +%[1]s):\n%[3]s", name, len(want), diff)
		}
	}
	classes := make(map[byte]int)
	for _, packet := range beyond.Capture() {
		if packet[0]>>4 == 6 {
			packet = []byte{0, packet[0]<<4 | packet[1]>>4}
		}
		classes[packet[1]]++
	}
	if len(classes) != 2 || classes[otherCE] != 4 || classes[decision.NotPCN] != sent-4 {
		t.Errorf("of %d packets, these traffic classes left the domain: %x", sent, classes)
	}
}

func TestPCNEndIsReportedAfterAKill(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	site, point := pcnEgressSite(t, g, 3868, daemon.NewSite(t, g.Namespace).Billing(), "interface: lan0, summary_interval: 200ms, ")
	agent := pcnStart(site)
	call := decision.Dial(t, g.Up(topology.IPv6))
	call.Send(decision.ThresholdMarked, 1)
	call.SetRate(1e6)
	agent.Until("the onset is reported", func() bool { return len(point.Reports()) > 0 })
	periods := site.Status().PCN.Egress.Periods
	agent.Until("a later summary is stored, and so the onset is", func() bool { return site.Status().Spool.Records > periods+1 && !pcnHasEnded(point) })
	agent.Kill()
	call.SetRate(0)
	site.StartAgent().Until("the end is reported", func() bool { return pcnHasEnded(point) })
}

func TestPCNPollsAndDecisions(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	var point *decision.Point
	g.Do(func() { point = decision.Start(t, pcnListener(t, "127.0.0.1:3868")) })
	site := daemon.NewSite(t, g.Namespace)
	site.Configure(pcnDiameter("127.0.0.1:3868"), site.Datapath(),
		"pcn: {period: 1s, ingress: {interface: wan0, aggregates: [{id: b-a, destination: [198.18.2.0/24]}, {id: b-c, destination: [198.18.9.0/24]}]}}")
	agent := pcnStart(site)
	agent.Until("a period has ended", func() bool { return !site.Status().PCN.Ingress.PeriodEnd.IsZero() })
	call, start := decision.Dial(t, g.Up(topology.IPv4)), time.Now().Truncate(time.Second)
	call.Send(decision.NotPCN, 7)

	// The last of these polls is for a period that has not ended yet.
	var sent uint32
	for at, last := start, time.Now().Add(time.Second); !at.After(last); at = at.Add(time.Second) {
		rate, end, err := point.Poll(pcnGateway, "b-a", at)
		if sent += rate; err != nil || !end.Equal(at) {
			t.Fatalf("the poll for %v gave %v, %v", at, end, err)
		}
	}
	if rate, _, err := point.Poll(pcnGateway, "b-a", start); sent != 7000 || rate != 0 || err != nil {
		t.Errorf("the polls add up to %d, and before the traffic there is %d, %v", sent, rate, err)
	}
	for want, avps := range map[diameter.Result]diameter.AVPs{
		diameter.Success:          {decision.AggregateID.New("b-c"), diameter.Text("Unknown", 9999).WithoutM().New("")},
		diameter.InvalidAVPValue:  {decision.AggregateID.New("nowhere")},
		diameter.MissingAVP:       {},
		diameter.InvalidAVPLength: {decision.AggregateID.New("b-a"), diameter.Text("Short", diameter.EventTimestamp.Code).New("x")},
		diameter.AVPUnsupported:   {decision.AggregateID.New("b-a"), diameter.Text("Unknown", 9999).New("")},
	} {
		answer, err := point.Ask(pcnGateway, avps...)
		rig.Check(t, err)
		if result, _ := answer.Result(); result != want || diameter.FailedAVP.Has(answer.AVPs) == (want == diameter.Success) {
			t.Errorf("got %v, want %v: %+v", result, want, answer)
		}
	}

	expect := func(status int, text string, args ...string) {
		t.Helper()
		command := site.Ask(append([]string{"pcn"}, args...)...)
		if command.Wait() != status || !strings.Contains(command.Stdout()+command.Stderr(), text) {
			t.Errorf("pcn %q exited with %d: %s%s", args, command.Wait(), command.Stdout(), command.Stderr())
		}
	}
	flowOf := func(c *decision.Call) string {
		return fmt.Sprintf("permit in 17 from %s %d to %s %d", c.Source.Addr(), c.Source.Port(), c.Destination.Addr(), c.Destination.Port())
	}
	admitted, refused := decision.Dial(t, g.Up(topology.IPv4)), decision.Dial(t, g.Up(topology.IPv4))
	expect(0, "b-a: blocked", "block", "b-a")
	expect(0, "admitted", "admit", "b-a", flowOf(admitted))
	expect(0, "terminated", "terminate", "b-a", flowOf(call))
	expect(1, "no such ingress aggregate", "block", "nowhere")
	expect(1, "not a destination of b-c", "terminate", "b-c", flowOf(call))
	expect(2, "not one flow", "terminate", "b-a", "permit in ip from any to any")
	expect(2, "exactly one of", "terminate", "b-a")
	agent.Kill()
	for _, c := range []*decision.Call{call, refused, admitted} {
		c.Send(decision.NotPCN, 3)
	}
	site.StartAgent().Until("the decisions have held with no agent", func() bool {
		status := site.Status().PCN
		return status.Packets.Terminated == 3 && status.Packets.Blocked == 3 && status.Ingress.Aggregates[0].State == "blocked" &&
			call.Received() == 7 && admitted.Received() == 3 && refused.Received() == 0
	})
	expect(0, flowOf(admitted), "terminate", "b-a", "--all")
	expect(0, `"state": "admitting"`, "admit", "b-a", "--json")
}

func TestPCNThroughFreeDiameterAndTshark(t *testing.T) {
	t.Parallel()
	g := topology.NewGateway(t, topology.Options{})
	recorder := tshark.Record(t, g.Namespace, "lo")
	relay := freediameter.Start(t, freediameter.Options{Namespace: g.Namespace, Clients: []string{pcnGateway, decision.Host}})
	point := decision.Start(t, diameter.Options{Dial: freediameter.DialFrom(g.Namespace), Peers: []diameter.Peer{{Address: relay.TCP}}})
	relay.WaitOpen(decision.Host)

	// So many aggregates make a report that freeDiameter would not take in one piece.
	const many = 600
	var bursts []pcnBurst
	var aggregates []string
	for i := range many {
		source := fmt.Sprintf("198.19.%d.%d", i/256, i%256)
		bursts, aggregates = append(bursts, pcnBurst{0, source, decision.ExcessMarked, 2}), append(aggregates, fmt.Sprintf("{id: a%d, source: [%s]}", i, source))
	}
	site := daemon.NewSite(t, g.Namespace)
	site.Write("incident.pcap", pcnCapture(t, bursts...))
	site.Configure(pcnDiameter(relay.TCP.String()), "collectors: {capture: {files: [incident.pcap]}}", site.Datapath(),
		"pcn:\n  destination_realm: "+decision.Realm,
		"  egress: {smoothing: 0.75, flow_list: 1, answer_timeout: 60s, aggregates: ["+strings.Join(aggregates, ", ")+"]}",
		"  ingress: {interface: wan0, aggregates: [{id: b-a, destination: [198.18.2.0/24]}]}")
	site.StartAgent().Until("the reports are acknowledged", func() bool { return site.Status().PCN.Egress.Acknowledged == 2 })
	_, _, err := point.Poll(pcnGateway, "b-a", time.Now())
	rig.Check(t, err)
	_, err = point.Ask(pcnGateway, decision.AggregateID.New("nowhere"))
	rig.Check(t, err)

	seen := make(map[string]int)
	dictionary := filepath.Join(rig.Root(t), "packaging", "wireshark", "tallygate-pcn.xml")
	for _, m := range recorder.Capture().Decode(t, tshark.Options{Protocol: "diameter", DiameterDictionary: dictionary}) {
		for _, field := range []string{"cmd.code", "CLE-Value", "CLE-Report-Reason", "I-E-Aggregate-Excess-Rate", "I-E-Aggregate-Sent-Rate", "Flow-Description", "Result-Code"} {
			for _, value := range m["diameter."+field] {
				seen[field+" "+value]++
			}
		}
	}
	// Each message is seen on both sides of the relay.
	for value, count := range map[string]int{
		"cmd.code 16777214": 8, "cmd.code 16777215": 8, "CLE-Value 0.75": 2 * many, "CLE-Report-Reason 0": 2 * many, "Result-Code 5004": 2,
		"I-E-Aggregate-Excess-Rate 10000": 2 * many, "I-E-Aggregate-Sent-Rate 0": 2, "Flow-Description permit in 17 from 198.19.0.1 5004 to 192.0.2.7 5006": 2,
	} {
		if seen[value] != count {
			t.Errorf("tshark saw %q %d times, want %d", value, seen[value], count)
		}
	}
}
