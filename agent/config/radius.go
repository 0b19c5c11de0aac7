package config

import (
	"net/netip"
	"os"
	"slices"
	"time"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
	"tallygate/platform/transport"
)

const (
	radiusPort       = 1812
	accountingPort   = 1813
	radiusTLSPort    = 2083
	coaPort          = 3799
	maxRADIUSServers = 32
	maxCoAClients    = 256
	maxSharedSecret  = 1024
)

// RADIUS is the servers for prepaid and accounting, and the listener for Disconnect and CoA.
type RADIUS struct {
	NASIdentifier  string         `yaml:"nas_identifier"`
	NASAddress     netip.Addr     `yaml:"nas_address"`
	SourceAddress  netip.Addr     `yaml:"source_address"`
	Servers        []RADIUSServer `yaml:"servers"`
	TLS            *TLS           `yaml:"tls"`
	Retransmit     time.Duration  `yaml:"retransmit"`
	Timeout        time.Duration  `yaml:"timeout"`
	ProbeInterval  time.Duration  `yaml:"probe_interval"`
	MaxOutstanding int            `yaml:"max_outstanding"`
	ReportLifetime time.Duration  `yaml:"report_lifetime"`
	Prepaid        RADIUSPrepaid  `yaml:"prepaid"`
	CoA            *CoA           `yaml:"coa"`
}

func (r *RADIUS) defaults() {
	r.NASIdentifier, _ = os.Hostname() // check asks for one if this fails
	r.Retransmit, r.Timeout, r.ProbeInterval = radius.DefaultRetransmit, radius.DefaultTimeout, radius.DefaultProbeInterval
	r.MaxOutstanding, r.ReportLifetime = radius.DefaultMaxOutstanding, outbox.DefaultLifetime
	r.Prepaid.defaults()
}

func (r *RADIUS) check(at place) {
	if r.NASIdentifier == "" || len(r.NASIdentifier) > subscriber.MaxText {
		at.key("nas_identifier").errorf("must have 1 to %d octets", subscriber.MaxText)
	}
	within(at.key("retransmit"), r.Retransmit, 10*time.Millisecond, time.Minute)
	within(at.key("timeout"), r.Timeout, 100*time.Millisecond, 5*time.Minute)
	within(at.key("probe_interval"), r.ProbeInterval, 10*time.Millisecond, time.Hour)
	within(at.key("max_outstanding"), r.MaxOutstanding, 1, 1<<14)
	within(at.key("report_lifetime"), r.ReportLifetime, time.Second, 365*24*time.Hour)
	r.checkServers(at.key("servers"))
	if r.UsesTLS() {
		if r.TLS == nil || r.TLS.Certificate == "" {
			at.key("tls").errorf("is required for a tls address, with certificate and key: RADIUS over TLS authenticates both sides")
		}
		r.TLS.checkClient(at.key("tls"))
	}
	if r.CoA != nil && !at.failed() {
		r.CoA.checkClients(at.key("coa"), r.Servers)
	}
}

func (r *RADIUS) checkServers(at place) {
	requireItems(at, r.Servers, "server")
	limitItems(at, r.Servers, maxRADIUSServers)
	addresses := unique[transport.Endpoint]{}
	for i, server := range r.Servers {
		if server.Address.Host != "" {
			addresses.add(at.index(i).key("address"), server.Address.Endpoint)
		}
	}
}

// Endpoints returns every address of every server, in the order of preference, accounting first.
func (r *RADIUS) Endpoints() (endpoints []transport.Endpoint) {
	for _, server := range r.Servers {
		endpoints = append(endpoints, server.Accounting.Endpoint, server.Address.Endpoint)
	}
	return slices.DeleteFunc(endpoints, func(e transport.Endpoint) bool { return e.Host == "" })
}

// UsesTLS reports whether any server is reached over TLS.
func (r *RADIUS) UsesTLS() bool {
	return slices.ContainsFunc(r.Servers, func(s RADIUSServer) bool { return s.uses(transport.TLS) })
}

// Authorizes reports whether any server takes Access-Requests.
func (r *RADIUS) Authorizes() bool {
	return r != nil && slices.ContainsFunc(r.Servers, func(s RADIUSServer) bool { return s.Address.Host != "" })
}

// Accounts reports whether any server takes accounting.
func (r *RADIUS) Accounts() bool {
	return r != nil && slices.ContainsFunc(r.Servers, func(s RADIUSServer) bool { return s.Accounting.Host != "" })
}

// RADIUSServer takes Access-Requests, accounting or both.
type RADIUSServer struct {
	Address                     RADIUSAddress     `yaml:"address"`
	Accounting                  AccountingAddress `yaml:"accounting"`
	SecretFile                  Path              `yaml:"secret_file"`
	RequireMessageAuthenticator bool              `yaml:"require_message_authenticator"`
	StatusServer                bool              `yaml:"status_server"`
	Secret                      Secret
}

func (s *RADIUSServer) defaults() { s.RequireMessageAuthenticator, s.StatusServer = true, true }

func (s *RADIUSServer) check(at place) {
	if !at.key("accounting").given() {
		at.require("address")
	}
	if s.uses(transport.UDP) {
		at.require("secret_file")
		s.Secret = loadSecret(at.key("secret_file"), s.SecretFile, maxSharedSecret)
	} else if s.SecretFile != "" && !at.failed() {
		at.key("secret_file").warnf("is not used: RADIUS over TLS has a fixed secret")
	}
}

func (s *RADIUSServer) uses(scheme transport.Scheme) bool {
	return s.Address.Scheme == scheme || s.Accounting.Scheme == scheme
}

// RADIUSAddress is where Access-Requests go.
type RADIUSAddress struct{ transport.Endpoint }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *RADIUSAddress) UnmarshalText(text []byte) (err error) {
	a.Endpoint, err = parseTLSEndpoint(text, radiusPort, radiusTLSPort, transport.UDP, transport.TLS)
	return err
}

// AccountingAddress is where Accounting-Requests go.
type AccountingAddress struct{ transport.Endpoint }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *AccountingAddress) UnmarshalText(text []byte) (err error) {
	a.Endpoint, err = parseTLSEndpoint(text, accountingPort, radiusTLSPort, transport.UDP, transport.TLS)
	return err
}
