package datapath

import (
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/firewall"
)

const relayGrant = 100_000

// sink counts the payload that comes to one port number, by TCP and by UDP.
type sink struct{ octets atomic.Uint64 }

func (s *sink) Write(payload []byte) (int, error) {
	s.octets.Add(uint64(len(payload)))
	return len(payload), nil
}

func listenSink(t *testing.T, n *topology.Namespace, port int) *sink {
	s, listener := new(sink), listenTCP(t, n, port)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			t.Cleanup(func() { _ = conn.Close() })
			go func() { _, _ = io.Copy(s, conn) }()
		}
	}()
	n.Do(func() {
		conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: port})
		rig.Check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		go func() { _, _ = io.Copy(s, conn) }()
	})
	return s
}

// upload sends until stop is called.
func upload(t *testing.T, from *topology.Namespace, network string, to netip.AddrPort) (stop func()) {
	var conn net.Conn
	var err error
	from.Do(func() { conn, err = net.DialTimeout(network, to.String(), rig.Patience) })
	rig.Check(t, err)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for err == nil {
			_, err = conn.Write(zeros(1000))
			time.Sleep(100 * time.Microsecond)
		}
	}()
	return func() {
		stream, isStream := conn.(*net.TCPConn)
		if isStream {
			_ = stream.SetLinger(0) // so that nothing is sent again later
		}
		_ = conn.Close()
		<-ended
	}
}

// expectStopAtGrant gives alice a new grant, and has her send more than that.
func (k *keeper) expectStopAtGrant(t *testing.T, g *topology.Gateway, network string, to netip.AddrPort, received *sink) {
	t.Helper()
	k.admit(one(total(relayGrant)))
	before := received.octets.Load()
	stop := upload(t, g.Client.Namespace, network, to)
	used := k.awaitExhaustion()
	stop()
	rig.Eventually(t, "the payload has arrived", func() bool { return received.octets.Load()-before > used.UplinkOctets/2 })
	got := received.octets.Load() - before
	if got > used.UplinkOctets || used.Octets() > relayGrant {
		t.Errorf("%d octets reached %s by %s, and %+v were charged", got, to, network, used.Counts)
	}
}

func TestPathToAProxyUnderBridgeNetfilterStopsAtTheGrant(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g := topology.NewBridged(t, topology.Options{}, 0)
		setNetfilter := func(value string) {
			g.Sysctl("net.bridge.bridge-nf-call-iptables", value)
			g.Sysctl("net.bridge.bridge-nf-call-ip6tables", value)
		}
		setNetfilter("0")
		g.Run("nft", `table inet proxy { chain pre { type nat hook prerouting priority dstnat;
			meta l4proto { tcp, udp } th dport { 80, 443 } redirect to :3129; }; }`)
		proxy := listenSink(t, g.Namespace, 3129)
		s := newSite(t, g.Namespace, method)
		k := s.keep("br-lan")
		portIsEquipped := func() bool {
			k.mu.Lock()
			defer k.mu.Unlock()
			return k.ports[g.LAN.Index].attached
		}
		k.expectStopAtGrant(t, g.Gateway, "tcp", netip.AddrPortFrom(target4, 443), proxy)
		if portIsEquipped() {
			t.Error("the port has programs that it does not need")
		}

		setNetfilter("1")
		rig.Eventually(t, "the port has the programs", portIsEquipped)
		for _, server := range []netip.Addr{target4, target6} {
			for _, network := range []string{"tcp", "udp"} {
				k.expectStopAtGrant(t, g.Gateway, network, netip.AddrPortFrom(server, 443), proxy)
			}
		}
		for _, flow := range k.take() {
			if flow.DestinationPort == 3129 {
				t.Errorf("a flow has the proxy's address: %+v", flow)
			}
		}

		// With no credit the gateway itself can be reached, and HTTP goes to the responder and not to the proxy.
		port := serveText(t, g.Namespace, 0, "pay")
		k.guard(s, firewall.Options{ResponderPort: port, Mark: DefaultMark, RedirectAtOnce: true})
		k.admit(one(Bucket{Mode: Spent, Action: Redirect}))
		for _, family := range topology.Families {
			topology.Path{From: g.Client.Namespace, To: g.Namespace, Address: g.LAN.Address(family)}.TCP(relayGrant)
			browse(t, g.Up(family)).expect(t, "pay")
		}
	})
}

func TestPathToAForwardedPortStopsAtTheGrant(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		t.Parallel()
		g, s := newGateway(t, method, topology.OffloadsOff)
		g.Run("nft", `table inet forwards { chain pre { type nat hook prerouting priority dstnat;
			meta nfproto ipv4 meta l4proto { tcp, udp } th dport 8080 dnat ip to 198.18.2.2:9000;
			meta nfproto ipv6 meta l4proto { tcp, udp } th dport 8080 dnat ip6 to [2001:db8:2::2]:9000; }; }`)
		server := listenSink(t, g.Server.Namespace, 9000)
		k := s.keep("lan0")
		for _, family := range topology.Families {
			k.expectStopAtGrant(t, g, "tcp", netip.AddrPortFrom(g.LAN.Address(family), 8080), server)
		}

		// No answer tells the programs of this one.
		forwarded := netip.AddrPortFrom(g.LAN.Address(topology.IPv4), 8080)
		news, err := k.credit.NoteForward(Forward{Protocol: protoUDP, Client: source4, Gateway: forwarded})
		rig.Check(t, err)
		if !news {
			t.Error("the programs knew of the port already")
		}
		k.expectStopAtGrant(t, g, "udp", forwarded, server)

		// Once the gateway answers there itself, the port is free again.
		g.Run("nft", "delete table inet forwards")
		g.EndConnections()
		local := listenSink(t, g.Namespace, 8080)
		k.admit(one(total(relayGrant)))
		stop := upload(t, g.Client.Namespace, "tcp", forwarded)
		defer stop()
		rig.Eventually(t, "more than the grant has arrived", func() bool { return local.octets.Load() > 2*relayGrant })
	})
}
