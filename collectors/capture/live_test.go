package capture

import (
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"tallygate/collectors/packet"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/links"
	"tallygate/spool/record"
	"tallygate/spool/spooltest"
)

func (a *agent) openLive(in *topology.Namespace, interfaces ...string) (live *Live) {
	a.t.Helper()
	a.options.Log = slog.New(slog.DiscardHandler)
	var err error
	in.Do(func() { live, err = OpenLive(LiveOptions{Options: a.options, Interfaces: interfaces}) })
	rig.Check(a.t, err)
	return live
}

var loopback = netip.MustParseAddr("127.0.0.1")

func counted(c topology.Count) traffic { return traffic{c.Octets, c.Packets} }

func (a *agent) direction(d record.Direction) traffic {
	return sum(slices.DeleteFunc(a.Flows(), func(f record.Flow) bool { return f.Direction != d }))
}

func TestLiveEqualsTheKernelsCount(t *testing.T) {
	for name, offloads := range map[string]topology.Offloads{"wire packets": topology.OffloadsOff, "offloaded": topology.OffloadsSegmented} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a := topology.NewGateway(t, topology.Options{Offloads: offloads}), newAgent(t)
			live := a.openLive(g.Namespace, "lan0")
			stop := rig.Background(t, live.Run)
			for _, family := range topology.Families {
				g.Up(family).UDP(20, 1).Reply(5, 1200)
				g.Up(family).UDP(3, 4000) // in fragments
				g.Up(family).TCP(1 << 20)
				g.Down(family).TCP(1 << 20)
			}
			stop()
			if up, down := a.direction(record.Ingress), a.direction(record.Egress); up != counted(g.Uplink()) || down != counted(g.Downlink()) {
				t.Errorf("metered %+v and %+v; the kernel counted %+v and %+v", up, down, g.Uplink(), g.Downlink())
			}
			for _, f := range a.Flows() {
				if f.InterfaceName != "lan0" || int(f.IngressInterface+f.EgressInterface) != g.LAN.Index || f.SourcePort == 0 ||
					time.Since(time.UnixMilli(f.Start)).Abs() > time.Hour {
					t.Errorf("a record is %+v", f)
				}
			}
			if status := live.Status(); status.Octets != g.Total().Octets || len(a.Overflows()) != 0 {
				t.Errorf("the status is %+v, with gaps %+v", status, a.Overflows())
			}
			if buffers := live.totals.Frames[packet.Metered]; (buffers < live.totals.Packets) != (offloads == topology.OffloadsSegmented) {
				t.Errorf("%d packets came in %d buffers", live.totals.Packets, buffers)
			}
		})
	}
}

func TestLiveCountsLoopbackOnceAndExpiresOnAQuietLink(t *testing.T) {
	t.Parallel()
	n, a := topology.NewNamespace(t), newAgent(t)
	a.options.IdleTimeout = time.Millisecond
	stop := rig.Background(t, a.openLive(n, "lo").Run)
	topology.Path{From: n, To: n, Address: loopback}.UDP(1, 100)
	rig.Eventually(t, "the flow expires", func() bool { return len(a.Flows()) > 0 })
	a.expect(traffic{128, 1})
	stop()
	if reason := a.Flows()[0].EndReason; reason != record.IdleTimeout {
		t.Errorf("the flow ended for reason %d", reason)
	}
}

func TestAnIdleCaptureWritesNothing(t *testing.T) {
	t.Parallel()
	a := newAgent(t)
	live := a.openLive(topology.NewNamespace(t), "lo")
	commits := a.Commits()
	for range 3 {
		rig.Check(t, errors.Join(live.keepHouse(false), live.awaitCommit()))
	}
	if a.Commits() != commits {
		t.Errorf("%d commits", a.Commits()-commits)
	}
	rig.Background(t, live.Run)()
}

// inject sends a frame out of a port as it is.
func inject(t *testing.T, port *topology.Port, frame string) {
	port.Namespace.Do(func() {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		rig.Check(t, err)
		rig.Check(t, errors.Join(unix.Sendto(fd, []byte(frame), 0, &unix.SockaddrLinklayer{Ifindex: port.Index}), unix.Close(fd)))
	})
}

const strangers = "\x02\x00\x00\x00\x09\x01\x02\x00\x00\x00\x09\x02"

func TestLiveOnAMirrorPort(t *testing.T) {
	t.Parallel()
	n, a := topology.NewNamespace(t), newAgent(t)
	mirror, feed := topology.Connect(1, n, "mirror0", topology.NewNamespace(t), "feed")
	live := a.openLive(n, "mirror0")
	stop := rig.Background(t, live.Run)
	inject(t, feed, strangers+"\x88\xa8\x00\x0a\x81\x00\x00\x14\x08\x00"+udpPacket)
	inject(t, feed, strangers+"\x81\x00\xe0\x07\x88\x64\x11\x00\x00\x01\x00\x1e\x00\x21"+udpPacket)
	inject(t, feed, strangers+"\x08\x06"+strings.Repeat("\x00", 28))
	rig.Eventually(t, "the frames arrive", func() bool { return counter(live, "skipped_arp") == 1 && len(live.Largest(5)) == 2 })
	during := n.Link(mirror.Name).Attrs().Promisc
	stop()
	a.expect(traffic{56, 2})
	if f := a.Flows(); f[0].VLAN != 10 || f[0].InnerVLAN != 20 || f[1].VLAN != 7 || f[1].InnerVLAN != 0 {
		t.Errorf("the flows are %+v", f)
	}
	if after := n.Link(mirror.Name).Attrs().Promisc; during != 1 || after != 0 {
		t.Errorf("promiscuity was %d, and is left at %d", during, after)
	}
}

func TestLiveOnADeviceWithoutLinkHeaders(t *testing.T) {
	t.Parallel()
	n, a := topology.NewNamespace(t), newAgent(t)
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		rig.Missing(t, "/dev/net/tun")
	}
	live := a.openLive(n, "tun*")
	stop := rig.Background(t, live.Run)
	tun := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: netlink.TUNTAP_MODE_TUN, Queues: 1, NonPersist: true,
		Flags: netlink.TUNTAP_NO_PI,
	}
	n.Do(func() { rig.Check(t, errors.Join(netlink.LinkAdd(tun), netlink.LinkSetUp(tun))) })
	_, err := tun.Fds[0].WriteString(udpPacket)
	rig.Check(t, err)
	rig.Eventually(t, "the packet arrives", func() bool { return live.Status().Packets == 1 })
	rig.Check(t, tun.Fds[0].Close())
	stop()
	if f := a.Flows(); len(f) != 1 || f[0].Octets != 28 || f[0].DestinationPort != 2000 || f[0].InterfaceName != "tun0" {
		t.Errorf("the flows are %+v", f)
	}
}

func TestLiveFollowsInterfacesFromTheirFirstPacket(t *testing.T) {
	t.Parallel()
	n, a := topology.NewNamespace(t), newAgent(t)
	live := a.openLive(n, "ppp*", "lan9")
	stop := rig.Background(t, live.Run)
	if alarms := a.Alarms.List(); len(alarms) != 1 || alarms[0].Name != links.AlarmAbsent || alarms[0].Subject != "lan9" {
		t.Fatalf("the alarms are %+v", alarms)
	}
	for i, name := range []string{"ppp0", "other", "ppp0", "lan9"} {
		near, far := topology.Connect(byte(1+i), n, name, topology.NewNamespace(t), "eth0")
		topology.Path{From: far.Namespace, To: n, Address: near.Address(topology.IPv4)}.UDP(5, 72)
		if name == "ppp0" {
			rig.Check(t, n.Netlink.LinkDel(n.Link(name)))
		}
	}
	rig.Eventually(t, "lan9 alone is metered", func() bool { return !a.Alarms.Raised(links.AlarmAbsent) && live.Status().Inputs == 1 })
	stop()
	a.expect(traffic{1500, 15})
	if f := a.Flows(); len(f) != 3 || f[0].InterfaceName != "ppp0" || f[1].InterfaceName != "ppp0" || f[2].InterfaceName != "lan9" {
		t.Errorf("the flows are %+v", f)
	}
}

func TestLiveReportsWhatTheKernelDropped(t *testing.T) {
	t.Parallel()
	g, a := topology.NewGateway(t, topology.Options{}), newAgent(t)
	live := a.openLive(g.Namespace, "lan0") // and nothing reads the ring yet
	flood := g.Up(topology.IPv4).DialUDP().Flood(topology.Load{Size: 300})
	rig.Eventually(t, "the ring has overflowed", func() bool { return g.Uplink().Packets > 30_000 })
	sent := flood()
	rig.Background(t, live.Run)()
	gaps := a.Overflows()
	if len(gaps) == 0 || gaps[0].Cause != record.CaptureDrop || gaps[0].UnmeasuredPackets+a.traffic().packets != sent ||
		counter(live, "dropped_packets") != gaps[0].UnmeasuredPackets {
		t.Errorf("of %d packets, %d are metered, and the gaps are %+v", sent, a.traffic().packets, gaps)
	}
}

func TestLiveReportsTheTimeItWasDown(t *testing.T) {
	t.Parallel()
	n, a := topology.NewNamespace(t), newAgent(t)
	a.options.IdleTimeout = time.Millisecond
	stop := rig.Background(t, a.openLive(n, "lo").Run)
	stopping := time.Now().UnixMilli()
	stop()
	live := a.openLive(n, "lo")
	if gaps := a.Overflows(); len(gaps) != 1 || gaps[0].Cause != record.NotMetering || gaps[0].Start < stopping-1 {
		t.Fatalf("after a clean stop, the gaps are %+v", gaps)
	}
	a.FailAt(1, false)
	topology.Path{From: n, To: n, Address: loopback}.UDP(1, 100)
	lost := time.Now().UnixMilli()
	if err := live.Run(t.Context()); !errors.Is(err, spooltest.ErrKilled) {
		t.Fatalf("got %v", err)
	}
	a.FailAt(0, false)
	rig.Background(t, a.openLive(n, "lo").Run)()
	if gaps := a.Overflows(); len(gaps) != 2 || gaps[1].Cause != record.NotMetering || gaps[1].Start > lost || gaps[1].End < lost || gaps[1].UnmeasuredMilliseconds == 0 {
		t.Errorf("a packet at %d was lost, and the gaps are %+v", lost, gaps)
	}
}

func TestAWallClockStepMovesNoPacket(t *testing.T) {
	const second, wall = int64(time.Second), 1_700_000_000 * int64(time.Second)
	for _, step := range []int64{3600 * second, -3600 * second} {
		var clock liveClock
		clock.set(100*second, wall)
		before := clock.place(wall)
		clock.set(102*second, wall+2*second+step)
		straddling, after := clock.place(wall+second), clock.place(wall+2*second+step)
		if before != 100*second || straddling < 99*second || straddling > 102*second || after != 102*second {
			t.Errorf("after a step of %v, packets are at %d, %d and %d", time.Duration(step), before, straddling, after)
		}
	}
}
