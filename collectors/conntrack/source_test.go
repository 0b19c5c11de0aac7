package conntrack

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"tallygate/collectors"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/spool/record"
	"tallygate/spool/spooltest"
)

// bench is a gateway that masquerades, and a spool.
type bench struct {
	*topology.Gateway
	t       *testing.T
	store   *spooltest.Store
	options Options
}

func newBench(t *testing.T) *bench {
	t.Parallel()
	b := &bench{Gateway: topology.NewGateway(t, topology.Options{Masquerade: true}), t: t, store: spooltest.New(t)}
	b.TrackConnections()
	b.options.Options = collectors.Options{
		Store: b.store, Alarms: b.store.Alarms, Log: slog.New(slog.DiscardHandler),
		ActiveTimeout: 100 * time.Millisecond, IdleTimeout: 50 * time.Millisecond, MaxFlows: 10_000,
	}
	return b
}

func (b *bench) tryOpen() (source *Source, err error) {
	b.Do(func() { source, err = Open(b.options) })
	return source, err
}

func (b *bench) open() *Source {
	source, err := b.tryOpen()
	rig.Check(b.t, err)
	return source
}

// run returns a function that stops the source and gives its error.
func (b *bench) run(source *Source) (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- source.Run(ctx) }()
	stop = sync.OnceValue(func() error {
		cancel()
		return <-done
	})
	b.t.Cleanup(func() { _ = stop() })
	return stop
}

func (b *bench) billed() topology.Count {
	octets, packets := b.store.Traffic()
	return topology.Count{Octets: octets, Packets: packets}
}

func (b *bench) losses() (events uint64) {
	for _, gap := range b.store.Overflows() {
		events += gap.UnmeasuredEvents
	}
	return events
}

func (b *bench) await(want topology.Count) {
	b.t.Helper()
	rig.Eventually(b.t, "the traffic is billed", func() bool { return b.billed().Octets >= want.Octets })
}

func (b *bench) expect(want topology.Count, losses uint64) {
	b.t.Helper()
	if got := b.billed(); got != want || b.losses() != losses {
		b.t.Errorf("billed %v with %d losses, want %v with %d", got, b.losses(), want, losses)
	}
}

func counter(source *Source, name string) uint64 {
	counters := source.Status().Counters
	return counters[slices.IndexFunc(counters, func(c collectors.Counter) bool { return c.Name == name })].Value
}

func TestTotalsEqualTheKernelsCounters(t *testing.T) {
	b := newBench(t)
	source := b.open()
	stop := b.run(source)
	for range 3 {
		for _, family := range topology.Families {
			b.Up(family).UDP(20, 1000).Reply(7, 333)
			b.Up(family).TCP(1 << 20)
			download := b.Up(family).DialTCP()
			download.Reply(300_000)
			download.Close()
		}
		b.EndConnections()
		b.Up(topology.IPv4).UDP(3, 10)
	}
	rig.Check(t, stop())
	b.expect(b.Total(), 0)
	if status := source.Status(); status.Octets != b.Total().Octets || status.Flows != 1 {
		t.Errorf("status %+v", status)
	}
}

func TestEachDirectionHasARecordWithItsNATAddresses(t *testing.T) {
	b := newBench(t)
	b.options.ActiveTimeout, b.options.IdleTimeout = time.Hour, time.Hour
	b.Run("nft", "add table ip t; add chain ip t c { type nat hook postrouting priority 0; };",
		"add rule ip t c meta l4proto udp masquerade to :2000-2009")
	source := b.open()
	stop := b.run(source)
	v4, v6 := b.Up(topology.IPv4).UDP(4, 972), b.Up(topology.IPv6).UDP(3, 952)
	v4.Reply(2, 972)
	v6.Reply(1, 952)
	rig.Eventually(t, "a sweep has seen it all", func() bool { return source.Status().Octets == 10_000 })
	if largest := source.Largest(2); len(largest) != 2 || largest[0].Octets != 4000 || largest[1].Octets != 3000 {
		t.Errorf("largest: %+v", largest)
	}
	rig.Check(t, stop())

	type ends struct{ source, destination, natSource, natDestination netip.AddrPort }
	want := map[uint64]ends{
		4000: {v4.Source, v4.Destination, v4.Seen, v4.Destination},
		2000: {v4.Destination, v4.Seen, v4.Destination, v4.Source},
		3000: {source: v6.Source, destination: v6.Destination},
		1000: {source: v6.Destination, destination: v6.Source},
	}
	for _, f := range b.store.Flows() {
		got := ends{netip.AddrPortFrom(f.Source, f.SourcePort), netip.AddrPortFrom(f.Destination, f.DestinationPort), f.NATSource, f.NATDestination}
		if got != want[f.Octets] || f.Protocol != 17 || f.EndReason != record.ForcedEnd || v4.Seen.Port() > 2009 {
			t.Errorf("got %+v, want %v", f, want[f.Octets])
		}
	}
	b.expect(b.Total(), 0)
}

func TestPingHasTypesAndNoPorts(t *testing.T) {
	b := newBench(t)
	stop := b.run(b.open())
	b.Client.Namespace.Do(func() {
		conn, err := net.Dial("ip4:icmp", b.Server.Address(topology.IPv4).String())
		rig.Check(t, err)
		defer conn.Close()
		_, err = conn.Write([]byte{8, 0, 0xf7, 0xfd, 0, 1, 0, 1})
		rig.Check(t, err)
	})
	rig.Eventually(t, "the echo is back", func() bool { return b.Downlink().Packets == 1 })
	rig.Check(t, stop())
	flows := b.store.Flows()
	if len(flows) != 2 || flows[0].ICMPTypeCode != 8<<8 || flows[1].ICMPTypeCode != 0 || flows[0].SourcePort != 0 {
		t.Errorf("got %+v", flows)
	}
	b.expect(b.Total(), 0)
}

func TestConnectionsPastMaxFlowsAreBilledOnce(t *testing.T) {
	b := newBench(t)
	b.options.MaxFlows = 16
	b.Sysctl("net.netfilter.nf_conntrack_timestamp", "1")
	var flows []*topology.UDPFlow
	for range 50 {
		flows = append(flows, b.Up(topology.IPv4).DialUDP())
	}
	for round := range 3 {
		stop := b.run(b.open())
		for _, flow := range flows {
			flow.Send(1, 100)
		}
		b.await(b.Total())
		rig.Eventually(t, "the alarm is raised", func() bool { return b.store.Alarms.Raised(tableFullAlarm) })
		flows[49].Send(1, 7)
		if round == 2 {
			b.EndConnections()
		}
		rig.Check(t, stop())
		b.expect(b.Total(), 0)
	}
}

func TestAnOlderConnectionIsBilledFromTheFirstStartAndFoundGone(t *testing.T) {
	b := newBench(t)
	b.Sysctl("net.netfilter.nf_conntrack_events", "0") // as 2 does with no listener: the entry will never send an event
	flow := b.Up(topology.IPv4).UDP(5, 100)
	before := b.Total()
	b.Sysctl("net.netfilter.nf_conntrack_events", "1")
	stop := b.run(b.open())
	flow.Send(3, 100)
	b.await(b.Total().Minus(before))
	b.EndConnections()
	rig.Eventually(t, "the gap is reported", func() bool { return b.losses() > 0 })
	rig.Check(t, stop())
	b.expect(b.Total().Minus(before), 1)
}

func TestAKillAtAnyCommitBillsNothingTwice(t *testing.T) {
	b := newBench(t)
	flow := b.Up(topology.IPv6).DialUDP()
	for round := range 6 {
		source := b.open()
		b.store.FailAt(1+round/2, round%2 == 0)
		fatal := b.store.Commits() + 1 + round/2
		stop := b.run(source)
		rig.Eventually(t, "the commit has failed", func() bool {
			flow.Send(1, 100)
			return b.store.Commits() >= fatal
		})
		if err := stop(); !errors.Is(err, spooltest.ErrKilled) {
			t.Fatalf("got %v", err)
		}
		b.store.FailAt(0, false)
		flow.Reply(2, 50)
	}
	rig.Check(t, b.run(b.open())())
	b.expect(b.Total(), 0)
}

func TestIdleConnectionsAndLoopbackCauseNoWrite(t *testing.T) {
	b := newBench(t)
	source := b.open()
	b.Up(topology.IPv4).UDP(1, 1)
	rig.Eventually(t, "the traffic is billed", func() bool {
		rig.Check(t, source.step(t.Context()))
		return b.billed() == b.Total()
	})
	commits := b.store.Commits()
	for _, address := range []netip.Addr{netip.IPv6Loopback(), b.LAN.Address(topology.IPv4)} {
		topology.Path{From: b.Namespace, To: b.Namespace, Address: address}.TCP(1000)
	}
	for range 10 {
		rig.Check(t, source.step(t.Context()))
	}
	if got := b.store.Commits(); got != commits {
		t.Errorf("%d commits while idle", got-commits)
	}
	rig.Check(t, b.run(source)())
	b.expect(b.Total(), 0)
}

func TestAccountingMustBeOn(t *testing.T) {
	b := newBench(t)
	b.Sysctl("net.netfilter.nf_conntrack_acct", "0")
	b.Up(topology.IPv4).UDP(1, 1)
	if _, err := b.tryOpen(); err == nil || !strings.Contains(err.Error(), "sysctl -w net.netfilter.nf_conntrack_acct=1") {
		t.Fatalf("got %v", err)
	}
	b.Sysctl("net.netfilter.nf_conntrack_acct", "1")
	source := b.open()
	if !b.store.Alarms.Raised(noCountersAlarm) {
		t.Error("no alarm for the connection without counters")
	}
	b.EndConnections()
	rig.Check(t, b.run(source)())
	b.expect(topology.Count{}, 1)
}
