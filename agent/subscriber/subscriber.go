// Package subscriber knows who is online, and holds the credit ledger.
//
// The ledger knows no protocol. It decides when a request is due and what an answer allows; a
// Protocol only translates Request and Answer to and from the wire.
//
// One rule makes it safe to kill: state is committed first, and only then does the kernel get the
// terms that follow from it, or a server the request. The kernel's counts only grow and its limits
// are positions on them, so both can be repeated after a restart.
package subscriber

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The limits on a subscriber.
const (
	MaxText      = 253 // octets, as in a RADIUS attribute
	maxPassword  = 128
	MaxAddresses = 32
	maxDigits    = 20
	maxInterface = 15
)

// The sources that the ledger gives its own subscribers.
const (
	SourceStatic = "static"
	SourcePacket = "packet"
)

// Subscriber is what an operator says about one subscriber. The ledger never changes one that it has handed out.
type Subscriber struct {
	ID        string         `json:"id"`
	Addresses []netip.Prefix `json:"addresses"`
	Policy    string         `json:"policy"`
	// Source says who added the subscriber, so that a hook can find its own.
	Source string `json:"source,omitempty"`
	Identity
	Password Password `json:"-"`
	// Delegated has those of the addresses that an access server is known to have delegated.
	Delegated []netip.Prefix `json:"-"`

	anchor anchor
}

// Identity is what a server may know a subscriber by. Every field is optional.
type Identity struct {
	User string `json:"user,omitempty"`
	// MAC is in lower case, with colons.
	MAC       string `json:"mac,omitempty"`
	Circuit   string `json:"circuit,omitempty"`
	IMSI      string `json:"imsi,omitempty"`
	MSISDN    string `json:"msisdn,omitempty"`
	IMEI      string `json:"imei,omitempty"`
	Interface string `json:"interface,omitempty"`
}

func (i *Identity) fields() [7]*string {
	return [...]*string{&i.User, &i.MAC, &i.Circuit, &i.IMSI, &i.MSISDN, &i.IMEI, &i.Interface}
}

// Password prints as a placeholder. Convert it to a string to use it.
type Password string

func (Password) String() string { return "(hidden)" }

// LogValue implements slog.LogValuer.
func (p Password) LogValue() slog.Value { return slog.StringValue(p.String()) }

// ReadPassword reads all of r. A line end at the end is not part of the password.
func ReadPassword(r io.Reader) (Password, error) {
	text, err := io.ReadAll(io.LimitReader(r, maxPassword+3))
	password := strings.TrimSuffix(strings.TrimSuffix(string(text), "\n"), "\r")
	if err == nil && (password == "" || len(password) > maxPassword) {
		err = fmt.Errorf("a password must have 1 to %d octets", maxPassword)
	}
	return Password(password), err
}

// ParseAddress reads an address, or a prefix with no host bits.
func ParseAddress(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if address, addressErr := netip.ParseAddr(text); addressErr == nil && address.Zone() == "" {
		prefix, err = hostPrefix(address), nil
	}
	if err != nil {
		return prefix, fmt.Errorf("%.64q is not an address or a prefix, such as 192.0.2.7 or 2001:db8:7::/56", text)
	}
	return prefix, checkAddress(prefix)
}

// FormatAddress is the inverse of ParseAddress.
func FormatAddress(prefix netip.Prefix) string {
	if prefix.IsSingleIP() {
		return prefix.Addr().String()
	}
	return prefix.String()
}

func hostPrefix(address netip.Addr) netip.Prefix {
	address = address.Unmap()
	return netip.PrefixFrom(address, address.BitLen())
}

func checkAddress(prefix netip.Prefix) error {
	switch address := prefix.Addr(); {
	case !prefix.IsValid():
		return errors.New("an address is empty")
	case prefix != prefix.Masked():
		return fmt.Errorf("%s has host bits: give %s or %s", prefix, address, prefix.Masked())
	case address.IsUnspecified(), address.IsMulticast(), address.IsLoopback(), address.Is4In6():
		return fmt.Errorf("%s cannot be a subscriber's address", FormatAddress(prefix))
	}
	return nil
}

// CheckID says why a text cannot be a subscriber's ID, or returns nil.
func CheckID(id string) error {
	if id == "" || id == "." || id == ".." {
		return fmt.Errorf("%q cannot be a subscriber's ID", id)
	}
	return checkText("the ID", id, MaxText)
}

// Normalize checks every field, and puts the addresses and the MAC address in their usual form.
func (s *Subscriber) Normalize() error {
	s.MSISDN = strings.TrimPrefix(s.MSISDN, "+")
	err := errors.Join(
		CheckID(s.ID), checkText("the policy", s.Policy, MaxText), checkText("the source", s.Source, MaxText),
		checkText("the user", s.User, MaxText), checkText("the circuit", s.Circuit, MaxText),
		checkText("the interface", s.Interface, maxInterface),
		checkDigits("the IMSI", s.IMSI), checkDigits("the MSISDN", s.MSISDN), checkDigits("the IMEI", s.IMEI),
		s.normalizeMAC(), s.normalizeAddresses(),
	)
	if err == nil && len(s.Password) > maxPassword {
		err = fmt.Errorf("the password is longer than %d octets", maxPassword)
	}
	return err
}

func (s *Subscriber) normalizeMAC() error {
	if s.MAC == "" {
		return nil
	}
	mac, err := net.ParseMAC(s.MAC)
	if err != nil {
		return fmt.Errorf("%.64q is not a MAC address, such as 02:00:5e:10:00:01", s.MAC)
	}
	s.MAC = mac.String()
	return nil
}

func (s *Subscriber) normalizeAddresses() error {
	s.Addresses = slices.Clone(s.Addresses)
	slices.SortFunc(s.Addresses, netip.Prefix.Compare)
	s.Addresses = slices.Compact(s.Addresses)
	if len(s.Addresses) == 0 || len(s.Addresses) > MaxAddresses {
		return fmt.Errorf("a subscriber needs 1 to %d addresses or prefixes", MaxAddresses)
	}
	s.Delegated = among(s.Addresses, s.Delegated)
	for i, prefix := range s.Addresses {
		if err := checkAddress(prefix); err != nil {
			return err
		}
		if j := slices.IndexFunc(s.Addresses[:i], prefix.Overlaps); j >= 0 {
			return fmt.Errorf("%s overlaps %s", FormatAddress(prefix), FormatAddress(s.Addresses[j]))
		}
	}
	return nil
}

// among returns those of the addresses that are in the other list too.
func among(addresses, other []netip.Prefix) (common []netip.Prefix) {
	for _, prefix := range addresses {
		if slices.Contains(other, prefix) {
			common = append(common, prefix)
		}
	}
	return common
}

func checkText(field, text string, most int) error {
	switch {
	case len(text) > most:
		return fmt.Errorf("%s is longer than %d octets", field, most)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return fmt.Errorf("%s %q has a control character, or is not UTF-8", field, text)
	}
	return nil
}

func checkDigits(field, text string) error {
	if len(text) > maxDigits || strings.Trim(text, "0123456789") != "" {
		return fmt.Errorf("%s %.32q must be at most %d digits", field, text, maxDigits)
	}
	return nil
}

func withoutPassword(subscriber *Subscriber) *Subscriber {
	if subscriber.Password == "" {
		return subscriber
	}
	bare := *subscriber
	bare.Password = ""
	return &bare
}
