// Package access turns what access servers say into subscribers.
//
// A hook parses its server's arguments and environment into events, and sends them to the agent,
// whose Keeper applies them to the ledger. Hooks are lost while the agent is stopped, so the
// Keeper also compares the ledger with the links and the lease files.
package access

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"tallygate/agent/subscriber"
)

// maxEvents is the most that one call of a hook may bring.
const maxEvents = 2 * subscriber.MaxAddresses

// Server is a kind of access server.
type Server string

// The servers.
const (
	PPPD     Server = "pppd"
	AccelPPP Server = "accel-ppp"
	Dnsmasq  Server = "dnsmasq"
	Kea      Server = "kea"
)

// ownsLinks tells the servers that give each subscriber an interface from those that lease addresses.
func (s Server) ownsLinks() bool { return s == PPPD || s == AccelPPP }

// Event says that a client has some addresses, or has them no longer.
type Event struct {
	Server    Server         `json:"server"`
	Down      bool           `json:"down,omitempty"`
	ID        string         `json:"id"`
	Addresses []netip.Prefix `json:"addresses"`
	// Delegated has those of the addresses that are delegated prefixes.
	Delegated []netip.Prefix `json:"delegated,omitempty"`
	Policy    string         `json:"policy,omitempty"`
	subscriber.Identity
	// Unsure means that the server no longer knows what the client was called. The event is then
	// about whichever of its subscribers has the address.
	Unsure bool `json:"unsure,omitempty"`
	Stamp
}

// Stamp puts the events of one address in order.
type Stamp struct {
	// Seen is when the hook started, or the lease file was read.
	Seen time.Time `json:"seen"`
	// Leased is the Unix time at which Kea last granted the lease.
	Leased int64 `json:"leased,omitempty"`
	// Process is pppd's process ID.
	Process int `json:"process,omitempty"`
}

func (e *Event) check() error {
	if !slices.Contains([]Server{PPPD, AccelPPP, Dnsmasq, Kea}, e.Server) {
		return fmt.Errorf("%.32q is not an access server", e.Server)
	}
	described := subscriber.Subscriber{ID: e.ID, Addresses: e.Addresses, Policy: e.Policy, Identity: e.Identity}
	err := described.Normalize()
	e.Addresses = described.Addresses
	return err
}

// Environment looks up a hook's variables, as os.Getenv does.
type Environment func(name string) string

// asText makes any octets fit for an ID or an identity, and keeps different values apart.
func asText(raw string) string {
	text := raw
	if !utf8.ValidString(raw) || strings.ContainsFunc(raw, unicode.IsControl) {
		text = "0x" + hex.EncodeToString([]byte(raw))
	}
	if len(text) <= subscriber.MaxText {
		return text
	}
	sum := sha256.Sum256([]byte(raw))
	tail := "~" + hex.EncodeToString(sum[:16])
	return strings.ToValidUTF8(text[:subscriber.MaxText-len(tail)], "") + tail
}

// asMAC returns an Ethernet address in its usual form, or nothing.
func asMAC(text string) string {
	mac, err := net.ParseMAC(text)
	if err != nil || len(mac) != 6 || !strings.ContainsAny(text, ":-") || [6]byte(mac) == [6]byte{} {
		return ""
	}
	return mac.String()
}

// asInterface returns the name of an interface, or nothing.
func asInterface(name string) string {
	if len(name) > 15 || asText(name) != name || strings.ContainsAny(name, "/: ") || name == "." || name == ".." {
		return ""
	}
	return name
}

// macInDUID returns the Ethernet address in a DUID-LLT or DUID-LL (RFC 8415, 11.2 and 11.4), or nothing.
func macInDUID(duid string) string {
	if rest, ok := strings.CutPrefix(duid, "00:01:00:01:"); ok {
		return asMAC(rest[min(len(rest), len("tt:tt:tt:tt:")):])
	}
	if rest, ok := strings.CutPrefix(duid, "00:03:00:01:"); ok {
		return asMAC(rest)
	}
	return ""
}

// leaseEvent names a DHCP client by its MAC address, which both families share, or else by its identifier.
func leaseEvent(server Server, address netip.Prefix, hardware, client string) Event {
	event := Event{Server: server, Addresses: []netip.Prefix{address}}
	event.MAC = asMAC(hardware)
	if event.MAC == "" && address.Addr().Is6() {
		event.MAC = macInDUID(client)
	}
	switch {
	case event.MAC != "":
		event.ID = event.MAC
	case client != "":
		event.ID = asText("client-" + client)
	default:
		event.ID = asText("lease-" + address.Addr().String())
	}
	return event
}
