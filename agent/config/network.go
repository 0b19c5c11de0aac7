package config

import (
	"fmt"
	"net/netip"
	"slices"

	"tallygate/platform/transport"
)

// parseEndpoint reads an address for a protocol that runs over the given schemes, the first by default.
func parseEndpoint(text []byte, defaultPort uint16, schemes ...transport.Scheme) (transport.Endpoint, error) {
	endpoint, err := transport.ParseEndpoint(string(text), schemes[0], defaultPort)
	if err == nil && !slices.Contains(schemes, endpoint.Scheme) {
		err = fmt.Errorf("%s cannot be used here: the transports are %v", endpoint.Scheme, schemes)
	}
	return endpoint, err
}

// parseTLSEndpoint is parseEndpoint for a protocol that has another port for TLS.
func parseTLSEndpoint(text []byte, plainPort, tlsPort uint16, schemes ...transport.Scheme) (transport.Endpoint, error) {
	endpoint, err := parseEndpoint(text, plainPort, schemes...)
	if err == nil && endpoint.Scheme == transport.TLS {
		return parseEndpoint(text, tlsPort, schemes...)
	}
	return endpoint, err
}

// sockets remembers a section's listeners, to report two that need the same port.
type sockets unique[transport.Endpoint]

func (s sockets) add(at place, listener transport.Endpoint) {
	if listener.Scheme == transport.TLS {
		listener.Scheme = transport.TCP
	}
	if listener.Port != 0 {
		unique[transport.Endpoint](s).add(at, listener)
	}
}

func isLoopback(endpoint transport.Endpoint) bool {
	address, err := netip.ParseAddr(endpoint.Host)
	return err == nil && address.IsLoopback() || endpoint.Host == "localhost"
}

// TLS names PEM files: our certificate chain, its key, and the CAs that sign our peers.
type TLS struct {
	Certificate Path `yaml:"certificate"`
	Key         Path `yaml:"key"`
	CA          Path `yaml:"ca"`
}

// Files returns the names for the transport to load. A nil section names none.
func (t *TLS) Files() transport.TLSFiles {
	if t == nil {
		return transport.TLSFiles{}
	}
	return transport.TLSFiles{Certificate: string(t.Certificate), Key: string(t.Key), CA: string(t.CA)}
}

// checkServer makes sure that the files can serve a listener that demands client certificates.
func (t *TLS) checkServer(at place) {
	if t == nil {
		at.errorf("is required for a tls address, with certificate, key and ca")
		return
	}
	if at.require("certificate", "key", "ca"); !at.failed() {
		_, err := t.Files().Server()
		at.report(err)
	}
}

// checkClient makes sure that the files can verify a server. A nil section uses the host's CAs.
func (t *TLS) checkClient(at place) {
	if !at.failed() {
		_, err := t.Files().Client()
		at.report(err)
	}
}
