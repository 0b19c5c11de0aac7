// Package transport opens the connections that the protocols share: TCP, TLS, SCTP and UDP,
// all with working deadlines, and all noticing a dead peer in about half a minute.
package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// Scheme names a transport.
type Scheme string

// The transports. TLS runs over TCP.
const (
	TCP  Scheme = "tcp"
	TLS  Scheme = "tls"
	SCTP Scheme = "sctp"
	UDP  Scheme = "udp"
)

// Endpoint is a place to listen on or to dial.
type Endpoint struct {
	Scheme Scheme
	Host   string // a name, or an IP address without brackets
	Port   uint16
}

func (e Endpoint) String() string {
	return string(e.Scheme) + "://" + e.HostPort()
}

// HostPort is the endpoint in the form that package net takes.
func (e Endpoint) HostPort() string {
	return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port)))
}

// hostName wants a letter in the last label, so that a mistyped address is not looked up.
var hostName = regexp.MustCompile(`^([\w-]+\.)*[\w-]*[A-Za-z_][\w-]*\.?$`)

// ParseEndpoint reads [SCHEME://]HOST[:PORT]. With a defaultPort of 0 the text must give the port.
func ParseEndpoint(text string, defaultScheme Scheme, defaultPort uint16) (Endpoint, error) {
	endpoint, err := parseEndpoint(strings.TrimSpace(text), defaultScheme, defaultPort)
	if err != nil {
		return Endpoint{}, fmt.Errorf("address %q: %w", text, err)
	}
	return endpoint, nil
}

func parseEndpoint(text string, scheme Scheme, defaultPort uint16) (Endpoint, error) {
	if prefix, rest, found := strings.Cut(text, "://"); found {
		scheme, text = Scheme(strings.ToLower(prefix)), strings.TrimSuffix(rest, "/")
	}
	if scheme != TCP && scheme != TLS && scheme != SCTP && scheme != UDP {
		return Endpoint{}, fmt.Errorf("unknown transport %q; use tcp, tls, sctp or udp", scheme)
	}
	host, port, err := splitHostPort(text)
	if err != nil {
		return Endpoint{}, err
	}
	if port == "" {
		if defaultPort == 0 {
			return Endpoint{}, errors.New("the port is missing; write HOST:PORT")
		}
		return Endpoint{scheme, host, defaultPort}, nil
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return Endpoint{}, fmt.Errorf("the port %q is not a number up to 65535", port)
	}
	return Endpoint{scheme, host, uint16(number)}, nil
}

func splitHostPort(text string) (host, port string, err error) {
	bare := text
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		bare = text[1 : len(text)-1]
	}
	host = bare
	if !isAddress(bare) && strings.Contains(text, ":") {
		if host, port, err = net.SplitHostPort(text); err != nil {
			return "", "", errors.New("write HOST:PORT, with an IPv6 address in brackets")
		}
	}
	if host == "" {
		return "", "", errors.New("the host is missing (0.0.0.0 listens on every address)")
	}
	if !isAddress(host) && !hostName.MatchString(host) {
		return "", "", fmt.Errorf("%q is neither an IP address nor a host name", host)
	}
	return host, port, nil
}

func isAddress(host string) bool {
	address, err := netip.ParseAddr(host)
	return err == nil && !strings.ContainsAny(address.Zone(), "[]")
}

// RemoteAddrPort returns the peer of a connection, with an IPv4 address never in its IPv6 form.
func RemoteAddrPort(conn net.Conn) netip.AddrPort {
	return AddrPort(conn.RemoteAddr())
}

// AddrPort converts the address of any listener or connection of this package likewise.
func AddrPort(addr net.Addr) netip.AddrPort {
	convertible, ok := addr.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	both := convertible.AddrPort()
	return netip.AddrPortFrom(both.Addr().Unmap(), both.Port())
}
