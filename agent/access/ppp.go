package access

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"tallygate/agent/subscriber"
)

// ParsePPPD reads a call of pppd's ip-pre-up, ip-up or ip-down. The reply is what the radattr
// plugin wrote for the link, if anything: pppd itself knows no IPv6 address but the link-local ones.
func ParsePPPD(down bool, args []string, env Environment, reply string) ([]Event, error) {
	var prefixes, delegated []string
	for line := range strings.Lines(reply) {
		switch name, value, _ := strings.Cut(strings.TrimSpace(line), " "); name {
		case "Framed-IPv6-Address", "Framed-IPv6-Prefix":
			prefixes = append(prefixes, value)
		case "Delegated-IPv6-Prefix":
			delegated = append(delegated, value)
		}
	}
	event := Event{Server: PPPD, Down: down}
	event.Process, _ = strconv.Atoi(env("PPPD_PID")) // 0 is unknown
	// Before 2.5.2, the PPPoE plugin sets only MACREMOTE.
	event.MAC = cmp.Or(asMAC(env("REMOTENUMBER")), asMAC(env("MACREMOTE")))
	return linkEvents(event, args, env("PEERNAME"), prefixes, delegated)
}

// ParseAccelPPP reads a call of the ip-pre-up, ip-up or ip-down of accel-ppp's pppd_compat module.
func ParseAccelPPP(down bool, args []string, env Environment) ([]Event, error) {
	event := Event{Server: AccelPPP, Down: down}
	event.MAC = asMAC(env("CALLING_SID"))
	if event.MAC == "" && len(args) > 5 {
		event.MAC = asMAC(args[5])
	}
	user := env("PEERNAME")
	if user == "(null)" { // C's rendering of a session with no user
		user = ""
	}
	return linkEvents(event, args, user, []string{env("IPV6_PREFIX")}, []string{env("IPV6_DELEGATED_PREFIX")})
}

// linkEvents completes an event from the arguments that both servers pass.
func linkEvents(event Event, args []string, user string, prefixes, delegated []string) ([]Event, error) {
	if len(args) < 5 {
		return nil, fmt.Errorf("%s passes INTERFACE TTY SPEED LOCAL-IP REMOTE-IP, but there are %d arguments", event.Server, len(args))
	}
	if event.Interface = asInterface(args[0]); event.Interface == "" {
		return nil, fmt.Errorf("%.64q is not the name of an interface", args[0])
	}
	event.ID, event.User = event.Interface, asText(user)
	if user != "" {
		event.ID = asText(event.Interface + ":" + event.User)
	}
	if len(prefixes)+len(delegated) >= subscriber.MaxAddresses {
		return nil, fmt.Errorf("%s has more than %d addresses", event.Interface, subscriber.MaxAddresses)
	}
	for _, text := range slices.Concat(prefixes, delegated, args[4:5]) {
		if text == "" || text == "0.0.0.0" { // the session lacks that family
			continue
		}
		prefix, err := parseNetwork(text)
		if err != nil {
			return nil, err
		}
		if !prefix.Addr().Is6() || !prefix.Addr().IsLinkLocalUnicast() {
			event.Addresses = withPrefix(event.Addresses, prefix)
		}
		if slices.Contains(delegated, text) {
			event.Delegated = append(event.Delegated, prefix)
		}
	}
	if len(event.Addresses) == 0 {
		return nil, nil
	}
	return []Event{event}, nil
}

// parseNetwork accepts host bits, which accel-ppp leaves in a link's prefix.
func parseNetwork(text string) (netip.Prefix, error) {
	if prefix, err := netip.ParsePrefix(text); err == nil {
		text = prefix.Masked().String()
	}
	return subscriber.ParseAddress(text)
}

// withPrefix adds a prefix to a copy of a list. Of two that overlap it keeps the wider.
func withPrefix(list []netip.Prefix, prefix netip.Prefix) []netip.Prefix {
	if i := slices.IndexFunc(list, prefix.Overlaps); i >= 0 && list[i].Bits() <= prefix.Bits() {
		return list
	}
	return append(slices.DeleteFunc(slices.Clone(list), prefix.Overlaps), prefix)
}
