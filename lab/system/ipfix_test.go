package system_test

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"tallygate/exporter/ipfix"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/lab/tshark"
	"tallygate/spool"
	"tallygate/spool/record"
)

const ipfixKinds = 5

// spoolEveryKind adds rounds of one record of each template to a stopped agent's spool, and returns their traffic.
func spoolEveryKind(t *testing.T, site *daemon.Site, rounds int) (total topology.Count) {
	t.Helper()
	const start, end = 1_700_000_000_000, 1_700_000_060_000
	var update spool.Update
	for n := range rounds {
		flow := record.Flow{
			Octets: 5<<30 + uint64(n), Packets: 7, Start: start, End: end, Protocol: 6, SourcePort: 1024, DestinationPort: 443,
			Source: netip.MustParseAddr("198.18.0.1"), Destination: netip.MustParseAddr("198.19.0.1"),
			EndReason: record.IdleTimeout, InterfaceName: "ppp0", UserName: "zoë" + strings.Repeat("x", n%3*150),
		}
		update.Records.AddFlow(&flow)
		update.Records.AddUsage(&record.Usage{Subscriber: "zoë", Category: "video", Start: start, End: end, UplinkOctets: 999, Reason: "final"})
		flow.Source, flow.Destination = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
		update.Records.AddFlow(&flow)
		update.Records.AddPCN(&record.PCN{Aggregate: "a-b", PeriodEnd: end, UnmarkedRate: 999, CongestionLevel: 0.5})
		update.Records.AddOverflow(&record.Overflow{Octets: 1000, Packets: 3, Start: start, End: end, Cause: record.FlowTableFull})
		total = total.Plus(topology.Count{Octets: 2*flow.Octets + 1000, Packets: 17})
	}
	store := site.OpenSpool()
	rig.Check(t, store.Commit(&update))
	rig.Check(t, store.Close())
	return total
}

// nfcapd is a real collector with its default socket buffer.
type nfcapd struct {
	*daemon.Process
	t       *testing.T
	dir     string
	address netip.AddrPort
}

func startNfcapd(t *testing.T, command func(string, ...string) *exec.Cmd, address netip.AddrPort) *nfcapd {
	t.Helper()
	rig.NeedTools(t, "nfcapd", "nfdump")
	n := &nfcapd{t: t, dir: t.TempDir(), address: address}
	family := "-4"
	if address.Addr().Is6() {
		family = "-6"
	}
	n.Process = daemon.Start(t, command("nfcapd", family, "-w", n.dir, "-b", address.Addr().String(), "-p", strconv.Itoa(int(address.Port()))))
	n.waitUntilIdle()
	return n
}

// waitUntilIdle waits for its socket to exist and be empty.
func (n *nfcapd) waitUntilIdle() {
	n.Until("nfcapd listens and has read everything", func() bool {
		for _, table := range []string{"udp", "udp6"} {
			text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", n.PID(), table))
			for line := range strings.Lines(string(text)) {
				if f := strings.Fields(line); strings.HasSuffix(f[1], fmt.Sprintf(":%04X", n.address.Port())) {
					return strings.HasSuffix(f[4], ":00000000")
				}
			}
		}
		return false
	})
}

// finish stops it, and requires these totals with no sequence failure.
func (n *nfcapd) finish(want topology.Count) {
	n.t.Helper()
	n.waitUntilIdle()
	n.Stop()
	summary := daemon.Start(n.t, exec.Command("nfdump", "-R", n.dir, "-I")).Succeed()
	for _, line := range []string{fmt.Sprint("Bytes: ", want.Octets), fmt.Sprint("Packets: ", want.Packets), "Sequence failures: 0"} {
		if !strings.Contains(summary, "\n"+line+"\n") {
			n.t.Errorf("nfdump does not say %q:\n%s\nnfcapd said:\n%s", line, summary, n.Stderr())
		}
	}
}

func ipfixSection(address netip.AddrPort, more string) string {
	return fmt.Sprintf(`ipfix: {collectors: [{address: "udp://%s"%s}]}`, address, more)
}

func TestNfcapdGetsExactTotalsAcrossRestarts(t *testing.T) {
	t.Parallel()
	site, address := daemon.NewSite(t, nil), netip.MustParseAddrPort(daemon.FreeAddress(t))
	// Each backlog fits nfcapd's buffer, so that a busy machine loses nothing.
	want := spoolEveryKind(t, site, 60)
	site.Configure(ipfixSection(address, ""))
	collector := startNfcapd(t, exec.Command, address)
	runOnce(site).Succeed()
	collector.waitUntilIdle()
	want = want.Plus(writeCapture(t, site, "day.pcap", 500, 100, 1))
	site.Configure(dayFile, ipfixSection(address, ""))
	once := runOnce(site)
	if once.Succeed(); strings.Contains(once.Stderr(), "no exporter") {
		t.Errorf("IPFIX does not count as an exporter:\n%s", once.Stderr())
	}
	collector.finish(want)

	want = spoolEveryKind(t, site, 50)
	agent := site.StartAgent()
	agent.Until("the missing collector is an alarm", alarmRaised(site, string(ipfix.AlarmCollectorDown)))
	status := strings.Join(strings.Fields(site.Ask("status").Succeed()), " ")
	if row := fmt.Sprintf("udp://%s %d 250 0 0 0 ", address, site.Status().IPFIX.Collectors[0].Domain); !strings.Contains(status, row) {
		t.Errorf("status lacks %q: %s", row, status)
	}
	collector = startNfcapd(t, exec.Command, address)
	agent.Until("the backlog is sent", func() bool { return site.Status().Spool.Records == 0 })
	if alarms := site.Status().Alarms; len(alarms) > 0 {
		t.Errorf("still raised: %+v", alarms)
	}
	agent.Stop()
	collector.finish(want)
}

func TestIPFIXFitsSmallMTUsAndTsharkDecodesIt(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		family   topology.Family
		mtu      int
		settings string
	}{{topology.IPv6, 1280, ""}, {topology.IPv4, 576, ", message_size: 548"}} {
		t.Run(test.family.String(), func(t *testing.T) {
			t.Parallel()
			gateway, host := topology.NewNamespace(t), topology.NewNamespace(t)
			near, far := topology.Connect(1, gateway, "wan0", host, "eth0")
			rig.Check(t, gateway.Netlink.LinkSetMTU(gateway.Link(near.Name), test.mtu))
			rig.Check(t, host.Netlink.LinkSetMTU(host.Link(far.Name), test.mtu))
			site, address := daemon.NewSite(t, gateway), netip.AddrPortFrom(far.Address(test.family), ipfix.DefaultPort)
			const rounds = 20
			want := spoolEveryKind(t, site, rounds)
			site.Configure(ipfixSection(address, test.settings))
			collector, wire := startNfcapd(t, host.Command, address), tshark.Record(t, host, far.Name)
			runOnce(site).Succeed()
			collector.finish(want)

			packets := wire.Capture()
			messages := packets.Decode(t, tshark.Options{Protocol: "cflow"})
			if len(messages) != len(packets) {
				t.Errorf("%d messages took %d packets", len(messages), len(packets))
			}
			wantEveryKindDecoded(t, messages, rounds, want)
		})
	}
}

func wantEveryKindDecoded(t *testing.T, messages []tshark.Message, rounds int, want topology.Count) {
	t.Helper()
	all := tshark.Message{}
	for _, message := range messages {
		for field, values := range message {
			all[field] = append(all[field], values...)
		}
	}
	count := func(field, value string) (n int) {
		for _, got := range all[field] {
			if got == value {
				n++
			}
		}
		return n
	}
	for _, template := range record.Templates[:ipfixKinds] {
		if count("cflow.template_id", fmt.Sprint(template.ID)) == 0 {
			t.Errorf("tshark saw no template %s", template.Name)
		}
	}
	for _, check := range []struct {
		field, value string
		perRound     int
	}{
		{"cflow.srcaddr", "198.18.0.1", 1}, {"cflow.dstaddrv6", "2001:db8::2", 1}, {"cflow.protocol", "6", 2},
		{"cflow.dstport", "443", 2}, {"cflow.if_name", "ppp0", 2}, {"cflow.octets", "1000", 1},
		{"cflow.enterprise_private_entry", "76:69:64:65:6f", 1},          // the category
		{"cflow.enterprise_private_entry", "3f:e0:00:00:00:00:00:00", 1}, // the congestion level
	} {
		if got := count(check.field, check.value); got != check.perRound*rounds {
			t.Errorf("tshark saw %s = %s %d times in %d rounds", check.field, check.value, got, rounds)
		}
	}
	var octets uint64
	for _, text := range all["cflow.octets"] {
		n, err := strconv.ParseUint(text, 10, 64)
		rig.Check(t, err)
		octets += n
	}
	if octets != want.Octets || count("cflow.template_ipfix_field_pen", "32473") == 0 {
		t.Errorf("tshark counts %d octets of %d, under the enterprises %v", octets, want.Octets, all["cflow.template_ipfix_field_pen"])
	}
}
