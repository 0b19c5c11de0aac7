package api

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"tallygate/agent/config"
	"tallygate/platform/transport"
)

// Role is what a route needs, and what a caller has. Each includes those before it.
type Role int

const (
	anyone Role = iota
	reader
	admin
	local // on the control socket
)

func (r Role) String() string { return [...]string{"none", "read", "admin", "socket"}[r] }

var roles = map[config.Role]Role{config.RoleRead: reader, config.RoleAdmin: admin}

// caller is who makes a request. The name is for the audit log.
type caller struct {
	name string
	role Role
}

type socketCallerKey struct{}

// withSocketCaller trusts whoever could open the socket.
func withSocketCaller(ctx context.Context, conn net.Conn) context.Context {
	who := caller{"a process on the socket", local}
	socket, ok := conn.(*socketConn)
	if ok {
		peer, err := transport.PeerOf(socket.UnixConn)
		if err == nil {
			who.name = fmt.Sprintf("uid %d, pid %d", peer.UID, peer.PID)
		}
	}
	return context.WithValue(ctx, socketCallerKey{}, who)
}

// identify returns the caller, or a stranger and the reason.
func identify(r *http.Request, section *config.API) (caller, error) {
	if who, ok := r.Context().Value(socketCallerKey{}).(caller); ok {
		return who, nil
	}
	who, err := checkCredentials(r, section)
	who.name += " from " + r.RemoteAddr
	return who, err
}

var stranger = caller{"no credentials", anyone}

func checkCredentials(r *http.Request, section *config.API) (caller, error) {
	if _, password, ok := r.BasicAuth(); ok {
		who, err := byToken(password, section.Clients)
		who.role = min(who.role, reader) // a browser keeps the password, and sends it unasked
		return who, err
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	switch {
	case strings.EqualFold(scheme, "Bearer"):
		return byToken(strings.TrimSpace(token), section.Clients)
	case r.TLS != nil && len(r.TLS.PeerCertificates) > 0 && section.ClientCAs != nil:
		return byCertificate(r.TLS.PeerCertificates, section)
	case r.TLS == nil && section.LoopbackRead && namesLoopback(r.Host):
		return caller{stranger.name, reader}, nil
	default:
		return stranger, errors.New("credentials are needed: send 'Authorization: Bearer TOKEN', or a client certificate")
	}
}

// byToken compares digests, so that its time tells nothing of a token or its length.
func byToken(token string, clients []config.APIClient) (caller, error) {
	who, err := stranger, errors.New("the token is not known")
	shown := sha256.Sum256([]byte(token))
	for _, client := range clients {
		if known := sha256.Sum256([]byte(client.Token)); subtle.ConstantTimeCompare(shown[:], known[:]) == 1 && client.Token != "" {
			who, err = caller{"token " + client.Name, roles[client.Role]}, nil
		}
	}
	return who, err
}

// byCertificate verifies at each request, since a connection can outlive its certificate or the CA.
func byCertificate(chain []*x509.Certificate, section *config.API) (caller, error) {
	options := x509.VerifyOptions{Roots: section.ClientCAs, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, intermediate := range chain[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	leaf := chain[0]
	if _, err := leaf.Verify(options); err != nil {
		return stranger, fmt.Errorf("the client certificate is not accepted: %w", err)
	}
	for _, client := range section.Clients {
		if client.Token == "" && (client.Name == leaf.Subject.CommonName || slices.Contains(leaf.DNSNames, client.Name)) {
			return caller{fmt.Sprintf("certificate %s (%s)", client.Name, leaf.Subject), roles[client.Role]}, nil
		}
	}
	return stranger, fmt.Errorf("the certificate of %.100q is not among api.clients", leaf.Subject.CommonName)
}

// namesLoopback keeps out a web page whose own name has been made to resolve to loopback.
func namesLoopback(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	address, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return err == nil && address.IsLoopback() || strings.EqualFold(host, "localhost")
}

// fromBrowser goes by headers that a browser sets on every request that may change something, and that a page cannot remove.
func fromBrowser(r *http.Request) bool {
	return r.Header.Get("Origin") != "" || r.Header.Get("Sec-Fetch-Site") != ""
}
