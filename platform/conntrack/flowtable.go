package conntrack

import (
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"tallygate/platform/host"
)

// Flowtable is a shortcut from one device to another, for the connections that a rule adds to it.
type Flowtable struct {
	object
	// Devices has names, and patterns that end in a star.
	Devices  []string
	priority int32
	flags    uint32
}

// InHardware reports whether the flowtable hands its connections to the network card.
func (f Flowtable) InHardware() bool { return f.flags&flowtableHardware != 0 }

// offloadRule is a rule that adds connections to a flowtable.
type offloadRule struct {
	chain     object
	handle    uint64
	flowtable object
}

func deviceNames(list attributes) (names []string) {
	for _, device := range list.all() {
		name := unix.ByteSliceToString(device.Data)
		if device.Type == devicePrefix {
			name += "*"
		}
		names = append(names, name)
	}
	return names
}

// identifier is a name that nft reads as one word.
var identifier = regexp.MustCompile(`^[A-Za-z_.][\w./-]*$`)

func (o object) plain() bool {
	return identifier.MatchString(o.table) && identifier.MatchString(o.name)
}

func (f Flowtable) counterCommand() string {
	if !f.plain() {
		return ""
	}
	return "nft " + host.Quote(fmt.Sprintf("add flowtable %s { hook ingress priority %d; counter; }", f.object, f.priority))
}

// RemoveCommand returns a command that deletes a flowtable and the rules that fill it, or "".
// Taking only a device out would leave the shortcuts of the connections that are open.
func (r Ruleset) RemoveCommand(f Flowtable) string {
	if !f.plain() {
		return ""
	}
	var steps []string
	for _, rule := range r.offloading {
		if rule.flowtable != f.object {
			continue
		}
		if !rule.chain.plain() {
			return ""
		}
		steps = append(steps, fmt.Sprintf("delete rule %s handle %d", rule.chain, rule.handle))
	}
	steps = append(steps, "delete flowtable "+f.String())
	return "nft " + host.Quote(strings.Join(steps, "; "))
}
