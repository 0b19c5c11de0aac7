package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"tallygate/platform/transport"
)

const (
	httpPort         = 17080
	httpsPort        = 17443
	maxHTTPListeners = 16
	maxAPIClients    = 256
	minToken         = 16
	maxToken         = 1024
)

// Role is what a client of the API may do.
type Role string

// The roles.
const (
	RoleRead  Role = "read"
	RoleAdmin Role = "admin"
)

// API serves the control socket's routes on TCP.
type API struct {
	Listen       []HTTPAddress `yaml:"listen"`
	TLS          *TLS          `yaml:"tls"`
	Clients      []APIClient   `yaml:"clients"`
	LoopbackRead bool          `yaml:"loopback_read"`
	// MayRedirectSecrets counts only in the local file.
	MayRedirectSecrets bool `yaml:"may_redirect_secrets"`

	// Certificate and ClientCAs are what the TLS files hold.
	Certificate *tls.Certificate
	ClientCAs   *x509.CertPool
}

func (a *API) defaults() {
	a.Listen = []HTTPAddress{{transport.Endpoint{Scheme: transport.TCP, Host: "127.0.0.1", Port: httpPort}}}
}

func (a *API) check(at place) {
	limitItems(at.key("listen"), a.Listen, maxHTTPListeners)
	addresses := unique[string]{}
	for i, address := range a.Listen {
		if listenAt := at.key("listen").index(i); !listenAt.failed() {
			addresses.add(listenAt, address.HostPort())
		}
	}
	if slices.ContainsFunc(a.Listen, func(l HTTPAddress) bool { return l.Scheme == transport.TLS }) {
		a.loadTLS(at.key("tls"))
	}
	a.checkClients(at.key("clients"))
	if len(a.Listen) > 0 && len(a.Clients) == 0 && !a.LoopbackRead {
		at.warnf("only /healthz and /readyz will answer: add clients, or loopback_read: true")
	}
}

func (a *API) loadTLS(at place) {
	if a.TLS == nil {
		at.errorf("is required for an https address, with certificate and key")
		return
	}
	if at.require("certificate", "key"); at.failed() {
		return
	}
	loaded, err := a.TLS.Files().Client() // unlike Server, it does without a CA
	if at.report(err); err == nil {
		a.Certificate, a.ClientCAs = &loaded.Certificates[0], loaded.RootCAs
	}
}

func (a *API) checkClients(at place) {
	limitItems(at, a.Clients, maxAPIClients)
	names, holders := unique[string]{}, make(map[string]string)
	for i, client := range a.Clients {
		clientAt := at.index(i)
		if clientAt.failed() {
			continue
		}
		names.add(clientAt.key("name"), client.Name)
		switch holder, shared := holders[client.Token]; {
		case client.Token == "" && (a.TLS == nil || a.TLS.CA == ""):
			clientAt.errorf("needs a token_file, or api.tls.ca to verify a certificate with this name")
		case client.Token != "" && shared:
			clientAt.key("token_file").errorf("holds the same token as that of %s", holder)
		}
		holders[client.Token] = client.Name
	}
}

// HTTPAddress is where the API listens.
type HTTPAddress struct{ transport.Endpoint }

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *HTTPAddress) UnmarshalText(text []byte) (err error) {
	switch scheme, rest, _ := strings.Cut(strings.TrimSuffix(string(text), "/"), "://"); strings.ToLower(scheme) {
	case "https", "tls":
		h.Endpoint, err = transport.ParseEndpoint(rest, transport.TLS, httpsPort)
	case "http", "tcp":
		if h.Endpoint, err = transport.ParseEndpoint(rest, transport.TCP, httpPort); err == nil && !isLoopback(h.Endpoint) {
			err = errors.New("plain HTTP is only for loopback, since it shows the tokens to the network: use https://")
		}
	default:
		err = fmt.Errorf("%q must start with https://, or with http:// on loopback", text)
	}
	return err
}

func (h HTTPAddress) String() string {
	if h.Scheme == transport.TLS {
		return "https://" + h.HostPort()
	}
	return "http://" + h.HostPort()
}

// APIClient is known by its token, or if it has none, by a certificate with its name.
type APIClient struct {
	Name      string `yaml:"name"`
	Role      Role   `yaml:"role"`
	TokenFile Path   `yaml:"token_file"`

	// Token is what the file holds.
	Token string
}

func (c *APIClient) defaults() { c.Role = RoleRead }

func (c *APIClient) check(at place) {
	if c.Name == "" {
		at.key("name").errorf("is required")
	}
	oneOf(at.key("role"), c.Role, RoleRead, RoleAdmin)
	if c.TokenFile != "" {
		var err error
		c.Token, err = readToken(c.TokenFile)
		at.key("token_file").report(err)
	}
}

func readToken(path Path) (string, error) {
	content, err := readAtMost(string(path), 2*maxToken)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(decodeText(content))
	if len(token) < minToken || len(token) > maxToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("must hold %d to %d ASCII characters and no space: make one with 'openssl rand -hex 32'", minToken, maxToken)
	}
	return token, nil
}
