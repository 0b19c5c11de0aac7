package access

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"tallygate/agent/subscriber"
)

// ParseKea reads a call from Kea's run_script library. Hook points that change no lease give no event.
func ParseKea(args []string, env Environment) ([]Event, error) {
	if len(args) == 0 {
		return nil, errors.New("the name of Kea's hook point is missing")
	}
	switch args[0] {
	case "leases4_committed":
		return keaCommitted(env, "4")
	case "leases6_committed":
		return keaCommitted(env, "6")
	case "lease4_release", "lease4_expire", "lease4_decline":
		return keaLease(env, "LEASE4", true)
	case "lease6_release", "lease6_expire", "lease6_decline":
		return keaLease(env, "LEASE6", true)
	}
	return nil, nil
}

// keaCommitted puts new leases first, so that a client that changes its address stays online.
func keaCommitted(env Environment, family string) ([]Event, error) {
	events, err := keaLeases(env, "LEASES"+family, false)
	if err != nil {
		return nil, err
	}
	circuit := keaOption(cmp.Or(env("QUERY4_OPTION_82_SUB_OPTION_1"), env("QUERY4_OPTION_82_SUB_OPTION_2")))
	for i := range events {
		events[i].Circuit, events[i].Interface = circuit, asInterface(env("QUERY"+family+"_IFACE_NAME"))
	}
	deleted, err := keaLeases(env, "DELETED_LEASES"+family, true)
	deleted = slices.DeleteFunc(deleted, func(old Event) bool {
		return slices.ContainsFunc(events, func(granted Event) bool { return granted.Addresses[0] == old.Addresses[0] })
	})
	return append(events, deleted...), err
}

func keaLeases(env Environment, list string, down bool) (events []Event, err error) {
	size, err := strconv.Atoi(cmp.Or(env(list+"_SIZE"), "0"))
	if err != nil || size < 0 || size > subscriber.MaxAddresses {
		return nil, fmt.Errorf("%s_SIZE must be a number from 0 to %d", list, subscriber.MaxAddresses)
	}
	for i := range size {
		lease, err := keaLease(env, list+"_AT"+strconv.Itoa(i), down)
		if err != nil {
			return nil, err
		}
		events = append(events, lease...)
	}
	return events, nil
}

func keaLease(env Environment, name string, down bool) ([]Event, error) {
	field := func(suffix string) string { return env(name + "_" + suffix) }
	if field("ADDRESS") == "" { // how Kea writes no lease
		return nil, nil
	}
	delegated := field("TYPE") == "IA_PD"
	address, err := keaAddress(field("ADDRESS"), field("PREFIX_LEN"), delegated)
	if err != nil {
		return nil, fmt.Errorf("%s_ADDRESS: %w", name, err)
	}
	event := leaseEvent(Kea, address, field("HWADDR"), cmp.Or(field("DUID"), field("CLIENT_ID")))
	if delegated {
		event.Delegated = event.Addresses
	}
	event.Down = down || field("VALID_LIFETIME") == "0" || cmp.Or(field("STATE"), "default") != "default"
	// Kea wipes the client from a declined lease.
	event.Unsure = event.Down && field("HWADDR")+field("DUID")+field("CLIENT_ID") == ""
	event.Leased, _ = strconv.ParseInt(field("CLTT"), 10, 64) // 0 is unknown
	return []Event{event}, nil
}

func keaAddress(address, bits string, delegated bool) (netip.Prefix, error) {
	if delegated {
		address += "/" + bits
	}
	return subscriber.ParseAddress(address)
}

// keaOption decodes an option's value, which Kea passes in hexadecimal.
func keaOption(text string) string {
	if digits, ok := strings.CutPrefix(text, "0x"); ok {
		if raw, err := hex.DecodeString(digits); err == nil {
			text = string(raw)
		}
	}
	return asText(text)
}

// keaColumns is the header of a lease file, whose columns vary by version and family.
type keaColumns []string

// line reads the header, and then rows, each of which replaces any earlier one for its address.
// Kea escapes commas, and quotes nothing.
func (c *keaColumns) line(line string, into leases, now time.Time) error {
	row := strings.Split(line, ",")
	if row[0] == "address" {
		*c = row
		return nil
	}
	field := func(name string) string {
		if i := slices.Index(*c, name); i >= 0 && i < len(row) {
			return row[i]
		}
		return ""
	}
	expiry, err := strconv.ParseInt(field("expire"), 10, 64)
	if err != nil {
		return errors.New("it is not a Kea lease")
	}
	const delegatedPrefix = "2"
	delegated := field("lease_type") == delegatedPrefix
	address, err := keaAddress(field("address"), field("prefix_len"), delegated)
	if err != nil {
		return err
	}
	if expiry <= now.Unix() || field("valid_lifetime") == "0" || cmp.Or(field("state"), "0") != "0" {
		delete(into, address)
		return nil
	}
	event := leaseEvent(Kea, address, field("hwaddr"), cmp.Or(field("duid"), field("client_id")))
	if delegated {
		event.Delegated = event.Addresses
	}
	into[address] = event
	return nil
}
