package refused

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"testing"

	"tallygate/collectors"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/datapath"
	"tallygate/platform/links"
	"tallygate/spool"
	"tallygate/spool/record"
	"tallygate/spool/spooltest"
)

// onLAN is the Order of a capture on lan0.
type onLAN struct{}

func (onLAN) FacesSubscribers(name string) bool   { return name == "lan0" }
func (onLAN) MetersFarSide() bool                 { return false }
func (onLAN) LeadsToSubscribers(name string) bool { return name == "lan0" }
func (onLAN) TracksUplinkFirst(netip.Addr) bool   { return false }

// bench is a gateway that drops all of its client's traffic.
type bench struct {
	Deductor
	t       *testing.T
	gateway *topology.Gateway
	store   *spooltest.Store
}

func newBench(t *testing.T) *bench {
	b := &bench{t: t, gateway: topology.NewGateway(t, topology.Options{}), store: spooltest.New(t)}
	pinDir := filepath.Join(topology.BPFFS(t), "tallygate")
	b.gateway.Do(func() {
		d, err := datapath.Open(datapath.Options{PinDir: pinDir, Subscribers: true, Alarms: b.store.Alarms, Log: slog.New(slog.DiscardHandler)})
		rig.Check(t, err)
		t.Cleanup(func() { rig.Check(t, d.Close()) })
		credit, err := d.Enforce(links.Patterns{"lan0"}, datapath.CreditSettings{Unknown: datapath.DropUnknown})
		rig.Check(t, err)
		rig.Check(t, credit.NoteRefusals(datapath.Noting{Uplink: true}))
		refusals, err := credit.Refusals()
		rig.Check(t, err)
		b.Use(refusals, onLAN{})
	})
	return b
}

// ping has the client send echo requests of 100 octets, and waits until the kernel has this many in all.
func (b *bench) ping(count int, total uint64) {
	request := make([]byte, 80)
	request[0] = 8
	b.gateway.Client.Namespace.Do(func() {
		conn, err := net.Dial("ip4:1", "198.18.2.2")
		rig.Check(b.t, err)
		defer conn.Close()
		for range count {
			_, err := conn.Write(request)
			rig.Check(b.t, err)
		}
	})
	rig.Eventually(b.t, "the drops are noted", func() bool {
		var noted uint64
		rig.Check(b.t, b.refusals.Each(func(_ datapath.RefusalKey, refusal datapath.Refusal) { noted += refusal.Packets }))
		return noted == total
	})
}

// capture commits a record of the pings for each number of packets.
func (b *bench) capture(packets ...uint64) error {
	var update spool.Update
	for _, count := range packets {
		update.Records.AddFlow(&record.Flow{
			Octets: 100 * count, Packets: count, Protocol: 1, ICMPTypeCode: 8 << 8, InterfaceName: "lan0",
			Source: b.gateway.Client.Address(topology.IPv4), Destination: b.gateway.Server.Address(topology.IPv4),
		})
	}
	return b.ForCapture(b.store).Commit(&update)
}

func (b *bench) expectBilled(records int, packets uint64) {
	b.t.Helper()
	gotOctets, gotPackets := b.store.Traffic()
	if len(b.store.Flows()) != records || gotPackets != packets || gotOctets != 100*packets {
		b.t.Errorf("billed %+v, want %d packets in %d records", b.store.Flows(), packets, records)
	}
}

func TestEachDropComesOffOnce(t *testing.T) {
	b := newBench(t)
	b.ping(10, 10)
	b.store.FailAt(1, false)
	if !errors.Is(b.capture(4), spooltest.ErrKilled) {
		t.Fatal("the commit did not fail")
	}
	b.store.FailAt(0, false)
	rig.Check(t, b.capture(4))
	b.expectBilled(0, 0)
	rig.Check(t, b.capture(4, 5))
	b.expectBilled(1, 3)
	rig.Check(t, b.capture(2))
	b.expectBilled(2, 5)
}

func TestTidyKeepsOnlyWhatARecordMayStillHold(t *testing.T) {
	b := newBench(t)
	options := collectors.Options{Store: b.store, Alarms: b.store.Alarms}
	b.ping(10, 10)
	rig.Check(t, b.capture(4))
	rig.Check(t, b.tidy(options, 0, datapath.Now()))
	rig.Check(t, b.capture(6))
	b.expectBilled(0, 0)

	rig.Check(t, b.tidy(options, 0, datapath.Now()))
	rig.Check(t, b.store.Each(deductionTable, nil, func(_, _ []byte) error { return errors.New("a deduction has outlived its entry") }))
	b.ping(3, 3)
	rig.Check(t, b.tidy(options, datapath.Now(), datapath.Now()))
	b.ping(2, 2)
	rig.Check(t, b.ForgetUncaptured(false))
	rig.Check(t, b.capture(7))
	b.expectBilled(1, 7)
}
