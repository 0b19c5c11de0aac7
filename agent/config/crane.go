package config

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"tallygate/exporter/crane/client"
	"tallygate/exporter/crane/wire"
	"tallygate/platform/transport"
)

// CRANE delivers the records to billing.
type CRANE struct {
	Listen   []CRANEListener `yaml:"listen"`
	TLS      *TLS            `yaml:"tls"`
	Sessions []CRANESession  `yaml:"sessions"`
}

func (c *CRANE) defaults() {
	c.Listen = []CRANEListener{{transport.Endpoint{Scheme: transport.TCP, Host: "127.0.0.1", Port: wire.DefaultPort}}}
}

func (c *CRANE) check(at place) {
	requireItems(at.key("listen"), c.Listen, "address")
	requireItems(at.key("sessions"), c.Sessions, "session")
	taken := sockets{}
	for i, listener := range c.Listen {
		taken.add(at.key("listen").index(i), listener.Endpoint)
	}
	if c.Uses(transport.TLS) {
		c.TLS.checkServer(at.key("tls"))
	}
	ids, names := unique[uint8]{}, unique[string]{}
	for i, session := range c.Sessions {
		if sessionAt := at.key("sessions").index(i); sessionAt.key("id").given() && !sessionAt.key("id").failed() {
			ids.add(sessionAt.key("id"), session.ID)
			names.add(sessionAt.key("name"), session.Name)
		}
	}
	if !at.failed() {
		c.warnOfUnreachableServers(at)
	}
}

func (c *CRANE) warnOfUnreachableServers(at place) {
	if slices.ContainsFunc(c.Listen, func(l CRANEListener) bool { return !isLoopback(l.Endpoint) }) {
		return
	}
	for _, session := range c.Sessions {
		if i := slices.IndexFunc(session.Servers, func(s CRANEServer) bool { return !s.Address.IsLoopback() }); i >= 0 {
			at.key("listen").warnf("the agent listens only on loopback, which the server %s cannot reach: add tcp://0.0.0.0:%d",
				session.Servers[i].Address, wire.DefaultPort)
			return
		}
	}
}

// Uses reports whether the agent listens on a transport.
func (c *CRANE) Uses(scheme transport.Scheme) bool {
	return c != nil && slices.ContainsFunc(c.Listen, func(l CRANEListener) bool { return l.Scheme == scheme })
}

// CRANEListener is an address that the servers dial.
type CRANEListener struct{ transport.Endpoint }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *CRANEListener) UnmarshalText(text []byte) (err error) {
	l.Endpoint, err = parseEndpoint(text, wire.DefaultPort, transport.TCP, transport.TLS, transport.SCTP)
	return err
}

// CRANESession is one stream of all the records.
type CRANESession struct {
	ID               uint8         `yaml:"id"`
	Name             string        `yaml:"name"`
	Description      string        `yaml:"description"`
	Dialect          wire.Dialect  `yaml:"dialect"`
	Required         bool          `yaml:"required"`
	AckTimeout       time.Duration `yaml:"ack_timeout"`
	UnackedThreshold int           `yaml:"unacked_threshold"`
	Window           int           `yaml:"window"`
	FailbackDelay    time.Duration `yaml:"failback_delay"`
	DisabledKeys     []string      `yaml:"disabled_keys"`
	Servers          []CRANEServer `yaml:"servers"`
}

func (s *CRANESession) defaults() {
	s.Required = true
	s.AckTimeout, s.UnackedThreshold = client.DefaultAckTimeout, client.DefaultUnackedThreshold
	s.Window, s.FailbackDelay = client.DefaultWindow, client.DefaultFailbackDelay
}

func (s *CRANESession) check(at place) {
	at.require("id")
	if s.Name == "" {
		s.Name = fmt.Sprintf("session-%d", s.ID)
	}
	if s.Dialect == wire.XACCT && s.ID > client.MaxXACCTSession {
		at.key("id").errorf("the xacct collector takes only IDs up to %d", client.MaxXACCTSession)
	}
	atMost(at.key("name"), len(s.Name), client.MaxName, "bytes")
	atMost(at.key("description"), len(s.Description), client.MaxDescription, "bytes")
	within(at.key("ack_timeout"), s.AckTimeout, 10*time.Millisecond, time.Hour)
	within(at.key("failback_delay"), s.FailbackDelay, time.Millisecond, 24*time.Hour)
	within(at.key("window"), s.Window, 1, 1<<28)
	within(at.key("unacked_threshold"), s.UnackedThreshold, 1, max(s.Window, 1))
	for i, selector := range s.DisabledKeys {
		at.key("disabled_keys").index(i).report(client.CheckKeySelector(selector))
	}
	s.checkServers(at.key("servers"))
}

func (s *CRANESession) checkServers(at place) {
	requireItems(at, s.Servers, "server")
	limitItems(at, s.Servers, client.MaxServers)
	seen := make(map[netip.AddrPort]bool)
	for i, server := range s.Servers {
		identity := netip.AddrPortFrom(server.Address, server.Port)
		if seen[identity] && server.Address.IsValid() {
			at.index(i).errorf("%s is listed twice: give each server on one host its own port", server.Address)
		}
		seen[identity] = true
	}
}

// CRANEServer is a billing server that may dial in.
type CRANEServer struct {
	Address  netip.Addr `yaml:"address"`
	Port     uint16     `yaml:"port"`
	Priority int        `yaml:"priority"`
}

func (s *CRANEServer) check(at place) {
	at.require("address")
	if s.Address.IsUnspecified() || s.Address.IsMulticast() {
		at.key("address").errorf("no connection comes from %s: give the server's own address", s.Address)
	}
}
