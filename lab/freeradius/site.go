package freeradius

import (
	"fmt"
	"net/netip"
	"strings"

	"tallygate/lab/daemon"
	"tallygate/lab/topology"
)

// The client's subscriber ID and user name, and its password.
const (
	User     = "alice"
	Password = "wonder land"
)

// Site is a gateway whose agent charges its client by RADIUS, with a third link to the server's namespace.
type Site struct {
	*daemon.Site
	Gateway *topology.Gateway
	// NAS is the gateway's end of that link, and AAA the server's.
	NAS, AAA *topology.Port

	t      topology.T
	family topology.Family
}

// NewSite builds the namespaces. RADIUS travels in the given family.
func NewSite(t topology.T, family topology.Family) *Site {
	g := topology.NewGateway(t, topology.Options{})
	s := &Site{Site: daemon.NewSite(t, g.Namespace), Gateway: g, t: t, family: family}
	s.NAS, s.AAA = topology.Connect(3, g.Namespace, "aaa0", topology.NewNamespace(t), "eth0")
	s.Write("radius.secret", []byte(Secret+"\n"))
	return s
}

// StartServer starts FreeRADIUS for this gateway.
func (s *Site) StartServer(options Options) *Server {
	s.t.Helper()
	options.Listen, options.Gateway = s.AAA.Address(s.family), s.NAS.Address(s.family)
	return Start(s.t, s.AAA.Namespace, options)
}

// Address is where the server listens on a port, with a scheme.
func (s *Site) Address(scheme string, port uint16) string {
	return fmt.Sprintf("%s://%s", scheme, netip.AddrPortFrom(s.AAA.Address(s.family), port))
}

// ServerEntry is the server as an item of radius.servers.
func (s *Site) ServerEntry() string {
	return fmt.Sprintf(`{address: "%s", accounting: "%s", secret_file: radius.secret}`, s.Address("udp", 1812), s.Address("udp", 1813))
}

// Charge writes a configuration in which lan0 faces subscribers, whose policy is hotspot. The
// sections must define that policy, and radius.
func (s *Site) Charge(sections ...string) {
	s.Configure(append(sections, s.Datapath(), "subscribers: {interfaces: [lan0], unknown: drop, default_policy: hotspot}")...)
}

// Ask runs a command that talks to the agent. One that reads a password gets the client's.
func (s *Site) Ask(args ...string) *daemon.Process {
	cmd := s.Command(append(args, "--socket", s.Socket())...)
	cmd.Stdin = strings.NewReader(Password + "\n")
	return daemon.Start(s.t, cmd)
}

// AddArguments is the command that admits the client, with both its addresses.
func (s *Site) AddArguments() []string {
	client := s.Gateway.Client
	return []string{
		"subscriber", "add", User, "--user", User, "--password-stdin",
		"--address", client.Address(topology.IPv4).String(), "--address", client.Address(topology.IPv6).String(),
	}
}
