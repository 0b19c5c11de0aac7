package config

import (
	"net/netip"
	"slices"
	"time"

	"tallygate/agent/radius"
	"tallygate/platform/transport"
)

// CoA serves Disconnect and CoA requests.
type CoA struct {
	Listen                      CoAAddress    `yaml:"listen"`
	Clients                     []CoAClient   `yaml:"clients"`
	ReplayWindow                time.Duration `yaml:"replay_window"`
	RequireTimestamp            bool          `yaml:"require_timestamp"`
	RequireMessageAuthenticator bool          `yaml:"require_message_authenticator"`
}

func (c *CoA) defaults() {
	c.Listen.Endpoint = transport.Endpoint{Scheme: transport.UDP, Host: "127.0.0.1", Port: coaPort}
	c.ReplayWindow = radius.DefaultWindow
}

func (c *CoA) check(at place) {
	within(at.key("replay_window"), c.ReplayWindow, time.Second, time.Hour)
	limitItems(at.key("clients"), c.Clients, maxCoAClients)
}

func (c *CoA) checkClients(at place, servers []RADIUSServer) {
	peers := c.Peers(servers)
	if len(peers) == 0 && at.key("listen").given() {
		at.key("clients").warnf("nobody may use the listener: list clients, since a server over TLS has no secret for UDP")
	}
	local := func(p radius.Peer) bool { return p.Prefix.Addr().IsLoopback() || p.Host == "localhost" }
	if isLoopback(c.Listen.Endpoint) && len(peers) > 0 && !slices.ContainsFunc(peers, local) {
		at.key("listen").warnf("the agent listens only on loopback, which no client can reach: use udp://0.0.0.0:%d", coaPort)
	}
}

// Peers returns the clients, which by default are the servers that have a secret.
func (c *CoA) Peers(servers []RADIUSServer) (peers []radius.Peer) {
	for _, client := range c.Clients {
		peers = append(peers, radius.Peer{Prefix: client.Address, Secret: client.Secret.Bytes()})
	}
	if len(peers) > 0 {
		return peers
	}
	for _, server := range servers {
		for _, endpoint := range []transport.Endpoint{server.Address.Endpoint, server.Accounting.Endpoint} {
			if endpoint.Scheme != transport.UDP {
				continue
			}
			peer := radius.Peer{Host: endpoint.Host, Secret: server.Secret.Bytes()}
			if address, err := netip.ParseAddr(endpoint.Host); err == nil {
				peer.Host, peer.Prefix = "", netip.PrefixFrom(address.Unmap(), address.Unmap().BitLen())
			}
			peers = append(peers, peer)
		}
	}
	return peers
}

// CoAAddress is the UDP port of the listener.
type CoAAddress struct{ transport.Endpoint }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *CoAAddress) UnmarshalText(text []byte) (err error) {
	a.Endpoint, err = parseEndpoint(text, coaPort, transport.UDP)
	return err
}

// CoAClient may send Disconnect and CoA requests.
type CoAClient struct {
	Address    netip.Prefix `yaml:"address"`
	SecretFile Path         `yaml:"secret_file"`
	Secret     Secret
}

func (c *CoAClient) check(at place) {
	at.require("address", "secret_file")
	c.Secret = loadSecret(at.key("secret_file"), c.SecretFile, maxSharedSecret)
}
