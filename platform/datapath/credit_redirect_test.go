package datapath

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/firewall"
	"tallygate/platform/links"
)

func listenTCP(t *testing.T, namespace *topology.Namespace, port int) (listener *net.TCPListener) {
	var err error
	namespace.Do(func() { listener, err = net.ListenTCP("tcp", &net.TCPAddr{Port: port}) })
	rig.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func portOf(listener net.Listener) uint16 { return listener.Addr().(*net.TCPAddr).AddrPort().Port() }

// stream is a TCP connection that may stall for good.
type stream struct{ near, far net.Conn }

func dialStream(t *testing.T, path topology.Path) *stream {
	listener := listenTCP(t, path.To, 0)
	var s stream
	var err error
	path.From.Do(func() { s.near, err = net.Dial("tcp", netip.AddrPortFrom(path.Address, portOf(listener)).String()) })
	rig.Check(t, err)
	s.far, err = listener.Accept()
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, errors.Join(s.near.Close(), s.far.Close())) })
	return &s
}

// pour sends until the test ends.
func (s *stream) pour() {
	go func() { _, _ = io.Copy(io.Discard, s.far) }()
	go func() {
		for block, err := zeros(1<<18), error(nil); err == nil; {
			_, err = s.near.Write(block)
		}
	}()
}

// serveText answers every request with the text, and returns its port.
func serveText(t *testing.T, namespace *topology.Namespace, port int, text string) uint16 {
	listener := listenTCP(t, namespace, port)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) })}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return portOf(listener)
}

// browser keeps one connection.
type browser struct{ net.Conn }

func browse(t *testing.T, path topology.Path) (b browser) {
	var err error
	path.From.Do(func() {
		b.Conn, err = net.DialTimeout("tcp", netip.AddrPortFrom(path.Address, 80).String(), rig.Patience)
	})
	rig.Check(t, err)
	t.Cleanup(func() { _ = b.Close() })
	return b
}

func (b browser) get() (string, error) {
	_ = b.SetDeadline(time.Now().Add(rig.Patience))
	if _, err := io.WriteString(b, "GET / HTTP/1.1\r\nHost: news.example\r\n\r\n"); err != nil {
		return "", err
	}
	response, err := http.ReadResponse(bufio.NewReader(b), nil)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

func (b browser) expect(t *testing.T, want string) {
	t.Helper()
	if got, err := b.get(); got != want {
		t.Fatalf("the browser got %q and %v, want %q", got, err, want)
	}
}

// guard runs the firewall until the test ends.
func (k *keeper) guard(s *site, options firewall.Options) (f *firewall.Firewall) {
	options.SafeLinks, options.Alarms, options.Log = k.credit.SafeLinks, k.alarms, slog.New(slog.NewTextHandler(k.t.Output(), nil))
	var err error
	s.Do(func() { f, err = firewall.Open(options) })
	rig.Check(k.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go s.Do(func() { ended <- f.Run(ctx) })
	k.t.Cleanup(func() {
		cancel()
		rig.Check(k.t, <-ended)
	})
	return f
}

// bridgeLAN puts the LAN's port into a bridge, which takes over its addresses, and returns the bridge's name.
func bridgeLAN(t *testing.T, g *topology.Gateway) string {
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br-lan", HardwareAddr: g.LAN.MAC}}
	port := g.Link(g.LAN.Name)
	addresses, err := g.Netlink.AddrList(port, netlink.FAMILY_ALL)
	rig.Check(t, errors.Join(err, g.Netlink.LinkAdd(bridge), g.Netlink.LinkSetMaster(port, bridge), g.Netlink.LinkSetUp(bridge)))
	for _, address := range addresses {
		rig.Check(t, errors.Join(g.Netlink.AddrDel(port, &address), g.Netlink.AddrAdd(bridge, &netlink.Addr{IPNet: address.IPNet, Flags: syscall.IFA_F_NODAD})))
	}
	for _, family := range topology.Families {
		rig.Check(t, g.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: bridge.Index, State: netlink.NUD_PERMANENT, IP: g.Client.Address(family).AsSlice(), HardwareAddr: g.Client.MAC,
		}))
	}
	return bridge.Name
}

func TestRedirectAndTopUp(t *testing.T) {
	t.Run("port", func(t *testing.T) {
		g := topology.NewGateway(t, topology.Options{})
		testRedirectAndTopUp(t, g, g.LAN.Name)
	})
	// Where br_netfilter is loaded, as in the virtual machine, NAT comes before the bridge's programs.
	t.Run("bridge", func(t *testing.T) {
		g := topology.NewGateway(t, topology.Options{Masquerade: true})
		testRedirectAndTopUp(t, g, bridgeLAN(t, g))
	})
}

func testRedirectAndTopUp(t *testing.T, g *topology.Gateway, lan string) {
	s := newSite(t, g.Namespace, Auto)
	k := s.enforce(CreditSettings{Unknown: DropUnknown, Mark: 0x30}, lan)
	serveText(t, g.Server.Namespace, 80, "news")
	port := serveText(t, g.Namespace, 0, "pay")
	f := k.guard(s, firewall.Options{ResponderPort: port, Mark: 0x30})
	k.admit(one(unlimited))

	browsers := make(map[topology.Family]browser)
	for _, family := range topology.Families {
		browsers[family] = browse(t, g.Up(family))
		browsers[family].expect(t, "news")
	}

	s.Do(f.StartRedirecting)
	charged := k.update(one(Bucket{Mode: Spent, Action: Redirect})).Buckets[0].Counts
	for _, family := range topology.Families {
		if _, err := browsers[family].get(); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("a connection from before the redirect: %v", err)
		}
		browsers[family] = browse(t, g.Up(family))
		browsers[family].expect(t, "pay")
	}
	rig.Eventually(t, "just what was charged has reached the server", func() bool { return g.Uplink().Octets == charged.UplinkOctets })
	if got := k.update(one(unlimited)).Buckets[0].Counts; got != charged {
		t.Errorf("the redirect changed the counts from %+v to %+v", charged, got)
	}

	for family, unpaid := range browsers {
		browse(t, g.Up(family)).expect(t, "news")
		f.Flush([]netip.Prefix{host32(g.Client.Address(family))})
		rig.Eventually(t, "the redirected connection has ended", func() bool {
			_, err := unpaid.get()
			return err != nil
		})

		// The gateway's own address is free, but the responder does not answer there.
		g.Client.Namespace.Do(func() {
			if conn, err := net.DialTimeout("tcp", netip.AddrPortFrom(g.LAN.Address(family), port).String(), 100*time.Millisecond); err == nil {
				t.Error("reached the responder directly", conn.Close())
			}
		})
	}
}

func TestUnpaidHTTPIsNotForwardedWithoutTheTable(t *testing.T) {
	g := topology.NewGateway(t, topology.Options{})
	k := newSite(t, g.Namespace, Auto).enforce(CreditSettings{}, g.LAN.Name)
	k.admit(one(Bucket{Mode: Spent, Action: Redirect}))
	for _, family := range topology.Families {
		g.Client.Namespace.Do(func() {
			// The gateway's "time exceeded" also shows that the checksum is right.
			_, err := net.DialTimeout("tcp", netip.AddrPortFrom(g.Server.Address(family), 80).String(), rig.Patience)
			if !errors.Is(err, syscall.EHOSTUNREACH) || g.Uplink().Packets > 0 {
				t.Errorf("%+v reached the server, and the client got: %v", g.Uplink(), err)
			}
		})
	}
}

func TestGuardHoldsLinksThatAreNotAttached(t *testing.T) {
	g := topology.NewGateway(t, topology.Options{})
	s := newSite(t, g.Namespace, Auto)
	patterns := links.Patterns{"ppp[0-4]", "dsl0"}
	k := s.enforce(CreditSettings{Unknown: DropUnknown}, patterns...)
	k.guard(s, firewall.Options{Guard: patterns})
	rig.Check(t, k.credit.Add(alice, &Terms{Buckets: []Bucket{unlimited}}))

	// Nothing follows the links yet, as when the agent is dead.
	var flows []*topology.UDPFlow
	for i, name := range []string{"ppp1", "ppp9", "dsl0"} {
		near, far := topology.Connect(byte(10+i), g.Namespace, name, topology.NewNamespace(t), "eth0")
		far.Namespace.Route(near)
		g.Server.Namespace.Route(g.WAN, far)
		rig.Check(t, k.credit.Bind(alice, host32(far.Address(topology.IPv4))))
		flows = append(flows, topology.Path{From: far.Namespace, To: g.Server.Namespace, Address: target4}.DialUDP())
		received := far.CountReceived()
		topology.Path{From: far.Namespace, To: g.Server.Namespace, Address: target4}.Burst(3, 10)
		topology.Path{From: g.Server.Namespace, To: far.Namespace, Address: far.Address(topology.IPv4)}.Burst(3, 10)
		g.Up(topology.IPv4).UDP(1, 100) // other links are served, and by now the bursts are over
		if up, down := g.Uplink(), received.Read(); up.Packets != uint64(i+1) || down.Packets != 0 {
			t.Errorf("%s forwarded with no datapath: %+v up, %+v down", name, up, down)
		}
	}

	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go s.Do(func() { ended <- k.Run(ctx) })
	defer func() {
		cancel()
		rig.Check(t, <-ended)
	}()
	for i, flow := range flows {
		before := g.Uplink()
		stop := flow.Flood(topology.Load{Size: 100, Pause: time.Millisecond})
		rig.Eventually(t, "the link forwards", func() bool { return g.Uplink() != before })
		stop()
		if i == 0 && k.usage(0).UplinkPackets == 0 {
			t.Error("ppp1 forwards uncharged")
		}
	}
}

func TestALinkThatCannotBeAttachedIsReported(t *testing.T) {
	g, s := newGateway(t, Clsact, topology.OffloadsOff)
	shaper := &netlink.Ingress{QdiscAttrs: *clsactQdisc(g.LAN.Index).Attrs()}
	rig.Check(t, s.Netlink.QdiscAdd(shaper))
	k := s.enforce(CreditSettings{}, g.LAN.Name, g.WAN.Name)
	isLAN := func(link links.Link) bool { return link.Index == g.LAN.Index }
	safe, changed := k.credit.SafeLinks()
	s.Do(func() {
		for _, err := range []error{k.credit.CheckLink(""), k.credit.CheckLink(g.LAN.Name), k.credit.CheckRoute(source6)} {
			expectError(t, err, g.LAN.Name, "ingress qdisc")
		}
		rig.Check(t, errors.Join(k.credit.CheckLink(g.WAN.Name), k.credit.CheckRoute(target4)))
	})

	rig.Check(t, s.Netlink.QdiscDel(shaper))
	s.Do(k.audit)
	<-changed
	rig.Check(t, k.credit.CheckLink(""))
	if now, _ := k.credit.SafeLinks(); slices.ContainsFunc(safe, isLAN) || !slices.ContainsFunc(now, isLAN) {
		t.Errorf("the safe links were %v, and are %v", safe, now)
	}
}

func TestWithoutSubscribersThereAreNoCreditMaps(t *testing.T) {
	a := newSite(t, topology.NewNamespace(t), Auto).claim()
	if pinned, err := filepath.Glob(a.pins.mapPath("credit*")); err != nil || len(pinned) > 0 {
		t.Errorf("found %v, %v", pinned, err)
	}
	_, err := a.Enforce(nil, CreditSettings{})
	expectError(t, err, "without subscribers")
}
