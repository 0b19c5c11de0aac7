package config

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"tallygate/agent/diameter"
	"tallygate/platform/transport"
)

const (
	diameterPort     = 3868
	diameterTLSPort  = 5868
	maxDiameterPeers = 64
)

// Diameter is our identity and the peers that Gy and PCN share.
type Diameter struct {
	OriginHost      string            `yaml:"origin_host"`
	OriginRealm     string            `yaml:"origin_realm"`
	HostIPAddresses []netip.Addr      `yaml:"host_ip_addresses"`
	Listen          []DiameterAddress `yaml:"listen"`
	TLS             *TLS              `yaml:"tls"`
	Watchdog        time.Duration     `yaml:"watchdog"`
	Reconnect       time.Duration     `yaml:"reconnect"`
	ConnectTimeout  time.Duration     `yaml:"connect_timeout"`
	MaxOutstanding  int               `yaml:"max_outstanding"`
	Peers           []DiameterPeer    `yaml:"peers"`
}

func (d *Diameter) defaults() {
	d.Watchdog, d.Reconnect = diameter.DefaultWatchdog, diameter.DefaultReconnect
	d.ConnectTimeout, d.MaxOutstanding = diameter.DefaultConnectTimeout, diameter.DefaultMaxOutstanding
}

func (d *Diameter) check(at place) {
	at.require("origin_host", "origin_realm")
	checkDiameterIdentity(at.key("origin_host"), d.OriginHost)
	checkDiameterIdentity(at.key("origin_realm"), d.OriginRealm)
	within(at.key("watchdog"), d.Watchdog, 100*time.Millisecond, time.Hour)
	if d.Watchdog < 6*time.Second && !at.key("watchdog").failed() {
		at.key("watchdog").warnf("RFC 3539 asks for at least 6s: a short stall will cause a failover")
	}
	within(at.key("reconnect"), d.Reconnect, 100*time.Millisecond, time.Hour)
	within(at.key("connect_timeout"), d.ConnectTimeout, 100*time.Millisecond, 10*time.Minute)
	within(at.key("max_outstanding"), d.MaxOutstanding, 1, 1<<16)
	d.checkPeers(at.key("peers"))
	taken := sockets{}
	for i, listener := range d.Listen {
		taken.add(at.key("listen").index(i), listener.Endpoint)
	}
	if d.Listens(transport.TLS) {
		d.TLS.checkServer(at.key("tls"))
	} else if d.Dials(transport.TLS) {
		d.TLS.checkClient(at.key("tls"))
	}
}

func (d *Diameter) checkPeers(at place) {
	requireItems(at, d.Peers, "peer")
	limitItems(at, d.Peers, maxDiameterPeers)
	addresses, hosts := unique[transport.Endpoint]{}, unique[string]{}
	for i, peer := range d.Peers {
		peerAt := at.index(i)
		if peer.Address.Host != "" {
			addresses.add(peerAt.key("address"), peer.Address.Endpoint)
		} else if len(d.Listen) == 0 && !peerAt.failed() {
			peerAt.errorf("has no address to dial, and there is no diameter.listen for it to dial us")
		}
		if peer.Host != "" {
			hosts.add(peerAt.key("host"), strings.ToLower(peer.Host))
		}
	}
}

// Listens reports whether the agent listens on a transport.
func (d *Diameter) Listens(scheme transport.Scheme) bool {
	return d != nil && slices.ContainsFunc(d.Listen, func(a DiameterAddress) bool { return a.Scheme == scheme })
}

// Dials reports whether a peer is reached over a transport.
func (d *Diameter) Dials(scheme transport.Scheme) bool {
	return d != nil && slices.ContainsFunc(d.Peers, func(p DiameterPeer) bool { return p.Address.Scheme == scheme })
}

// Serves reports whether some peer has an application, gy or pcn.
func (d *Diameter) Serves(application string) bool {
	return d != nil && slices.ContainsFunc(d.Peers, func(p DiameterPeer) bool { return slices.Contains(p.Applications, application) })
}

// diameterIdentity leaves the length open: a counted repeat would cost every start a quarter of a megabyte.
var diameterIdentity = regexp.MustCompile(`^\w[\w.-]*$`)

func checkDiameterIdentity(at place, name string) {
	const maxLength = 255
	if at.given() && (len(name) > maxLength || !diameterIdentity.MatchString(name)) {
		at.errorf("%q is not a domain name such as example.net", name)
	}
}

// DiameterAddress is a place to dial or to listen on.
type DiameterAddress struct{ transport.Endpoint }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *DiameterAddress) UnmarshalText(text []byte) (err error) {
	a.Endpoint, err = parseTLSEndpoint(text, diameterPort, diameterTLSPort, transport.TCP, transport.TLS, transport.SCTP)
	return err
}

// DiameterPeer is a server or a relay.
type DiameterPeer struct {
	Address      DiameterAddress `yaml:"address"`
	Host         string          `yaml:"host"`
	Applications []string        `yaml:"applications"`
	Priority     int             `yaml:"priority"`
}

var diameterApplications = []string{"gy", "pcn"}

func (p *DiameterPeer) defaults() { p.Applications = slices.Clone(diameterApplications) }

func (p *DiameterPeer) check(at place) {
	if !at.key("address").given() && !at.key("host").given() {
		at.errorf("needs an address to dial, or the host name with which it dials us")
	}
	if address, err := netip.ParseAddr(p.Address.Host); err == nil && address.IsUnspecified() || p.Address.Host != "" && p.Address.Port == 0 {
		at.key("address").errorf("%s cannot be dialled: give the peer's own address and port", p.Address)
	}
	checkDiameterIdentity(at.key("host"), p.Host)
	requireItems(at.key("applications"), p.Applications, "application")
	for i, application := range p.Applications {
		oneOf(at.key("applications").index(i), application, diameterApplications...)
	}
}
