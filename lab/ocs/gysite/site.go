// Package gysite is a gateway in namespaces whose agent charges its client by Gy.
package gysite

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"tallygate/lab/daemon"
	"tallygate/lab/ocs"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// The agent's identity, and the client's ID.
const (
	Host       = "gw1.example.net"
	Subscriber = "alice"
)

// Site is the gateway and its installation. Its servers listen inside the gateway's namespace.
type Site struct {
	*daemon.Site
	Gateway *topology.Gateway
	Bank    *ocs.Bank

	t topology.T
}

// New builds a site with an empty bank and no configuration.
func New(t topology.T, offloads topology.Offloads) *Site {
	g := topology.NewGateway(t, topology.Options{Offloads: offloads})
	return &Site{Site: daemon.NewSite(t, g.Namespace), Gateway: g, Bank: ocs.NewBank(), t: t}
}

// StartOCS starts a server of the site's bank, on loopback.
func (s *Site) StartOCS(host string) *ocs.Server {
	return ocs.Start(s.t, ocs.Options{Bank: s.Bank, Host: host, Namespace: s.Gateway.Namespace, Address: "127.0.0.1:0"})
}

// Diameter is a diameter section with these servers, the first preferred.
func Diameter(servers ...*ocs.Server) string {
	peers := make([]string, len(servers))
	for i, server := range servers {
		peers[i] = fmt.Sprintf(`{address: "tcp://%s", applications: [gy], priority: %d}`, server.Address, len(servers)-i)
	}
	return fmt.Sprintf("diameter: {origin_host: %s, origin_realm: %s, peers: [%s]}", Host, ocs.Realm, strings.Join(peers, ", "))
}

// Charge writes a configuration in which lan0 faces subscribers, whose policy is metered. The
// sections must define that policy, diameter and gy.
func (s *Site) Charge(sections ...string) {
	s.Configure(append(sections, s.Datapath(), "subscribers: {interfaces: [lan0], unknown: drop, default_policy: metered}")...)
}

// AddArguments is the command that admits the client, with both its addresses.
func (s *Site) AddArguments() []string {
	client := s.Gateway.Client
	return []string{
		"subscriber", "add", Subscriber, "--address", client.Address(topology.IPv4).String(), "--address", client.Address(topology.IPv6).String(),
	}
}

// Website serves HTTP on port 80 of one of the far host's addresses, which it adds if need be.
func (s *Site) Website(address netip.Addr, handler http.HandlerFunc) {
	s.t.Helper()
	far := s.Gateway.Server
	if address != far.Address(topology.IPv4) && address != far.Address(topology.IPv6) {
		own := &netlink.Addr{IPNet: netlink.NewIPNet(address.AsSlice())}
		rig.Check(s.t, far.Namespace.Netlink.AddrAdd(far.Namespace.Link(far.Name), own))
	}
	var listener net.Listener
	var err error
	far.Namespace.Do(func() { listener, err = net.Listen("tcp", netip.AddrPortFrom(address, 80).String()) })
	rig.Check(s.t, err)
	server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }() // it ends only by Close
	s.t.Cleanup(func() { _ = server.Close() })
}

// Curl starts curl on the client.
func (s *Site) Curl(args ...string) *daemon.Process {
	args = append([]string{"--disable", "--silent", "--show-error", "--globoff", "--noproxy", "*"}, args...)
	return daemon.Start(s.t, s.Gateway.Client.Namespace.Command("curl", args...))
}
