package conntrack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"tallygate/platform/internal/nlsock"
)

// From linux/netfilter/nf_tables.h.
const (
	getRules      = unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETRULE
	getFlowtables = unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETFLOWTABLE

	flowtableTable, flowtableName, flowtableHook, flowtableFlags = 1, 2, 3, 7
	flowtablePriority, flowtableDevices                          = 2, 3
	devicePrefix                                                 = 2
	offloadTableName                                             = 1
	flowtableHardware, flowtableCounter                          = 1, 2
)

var familyNames = map[byte]string{
	unix.NFPROTO_INET: "inet", unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6", unix.NFPROTO_BRIDGE: "bridge",
}

// trackers are the nftables expressions and iptables extensions that turn tracking on.
var trackers = []string{
	"ct", "nat", "masq", "redir", "connlimit", "flow_offload", "synproxy",
	"conntrack", "state", "connmark", "connbytes", "connlabel", "helper",
	"CT", "CONNMARK", "MASQUERADE", "SNAT", "DNAT", "REDIRECT", "NETMAP", "SYNPROXY",
}

// Ruleset is what the nftables rules, including those of iptables-nft, mean for metering.
type Ruleset struct {
	tracksIPv4, tracksIPv6 bool
	// untracking names the chains that exempt traffic.
	untracking []object
	Flowtables []Flowtable
	offloading []offloadRule
}

// object names a chain or a flowtable.
type object struct{ family, table, name string }

func (o object) String() string { return o.family + " " + o.table + " " + o.name }

// ReadRuleset decodes the rules itself, because google/nftables needs a query for each chain and
// leaves out the expressions that it does not know.
func ReadRuleset() (Ruleset, error) {
	var r Ruleset
	socket, err := nlsock.Open(unix.NETLINK_NETFILTER)
	if err != nil {
		return r, fmt.Errorf("read the nftables rules: %w", err)
	}
	defer socket.Close()
	err = socket.Dump(getRules, allFamilies, r.addRule)
	if err == nil {
		err = socket.Dump(getFlowtables, allFamilies, r.addFlowtable)
	}
	if err != nil && !errors.Is(err, unix.EINVAL) { // which a kernel without nftables answers
		return r, fmt.Errorf("read the nftables rules: %w", err)
	}
	return r, nil
}

func (r *Ruleset) addRule(_ uint16, payload []byte) error {
	family, rule, err := splitMessage(payload)
	if err != nil {
		return err
	}
	chain := object{familyNames[family], rule.text(unix.NFTA_RULE_TABLE), rule.text(unix.NFTA_RULE_CHAIN)}
	for _, expression := range rule.find(unix.NFTA_RULE_EXPRESSIONS).all() {
		name := expressionName(expression.Data)
		if name == "flow_offload" {
			target := attributes(expression.Data).find(unix.NFTA_EXPR_DATA).text(offloadTableName)
			r.offloading = append(r.offloading, offloadRule{chain, rule.wideNumber(unix.NFTA_RULE_HANDLE), object{chain.family, chain.table, target}})
		}
		switch {
		case name == "notrack" || name == "NOTRACK":
			if !slices.Contains(r.untracking, chain) {
				r.untracking = append(r.untracking, chain)
			}
		case slices.Contains(trackers, name) && chain.table != holdTable:
			r.tracksIPv4 = r.tracksIPv4 || family != unix.NFPROTO_IPV6
			r.tracksIPv6 = r.tracksIPv6 || family != unix.NFPROTO_IPV4
		}
	}
	return nil
}

func expressionName(expression attributes) string {
	const noTrackFlag = 1 // XT_CT_NOTRACK
	name := expression.text(unix.NFTA_EXPR_NAME)
	if name != "match" && name != "target" {
		return name
	}
	extension := expression.find(unix.NFTA_EXPR_DATA)
	name, info := extension.text(unix.NFTA_TARGET_NAME), extension.find(unix.NFTA_TARGET_INFO)
	if name == "CT" && len(info) >= 2 && binary.NativeEndian.Uint16(info)&noTrackFlag != 0 {
		return "NOTRACK"
	}
	return name
}

func (r *Ruleset) addFlowtable(_ uint16, payload []byte) error {
	family, found, err := splitMessage(payload)
	if err != nil {
		return err
	}
	r.Flowtables = append(r.Flowtables, Flowtable{
		object:   object{familyNames[family], found.text(flowtableTable), found.text(flowtableName)},
		priority: int32(found.find(flowtableHook).number(flowtablePriority)),
		flags:    found.number(flowtableFlags),
		Devices:  deviceNames(found.find(flowtableHook).find(flowtableDevices)),
	})
	return nil
}

// splitMessage takes the struct nfgenmsg off the front of a message.
func splitMessage(payload []byte) (family byte, rest attributes, err error) {
	if len(payload) < len(allFamilies) {
		return 0, nil, fmt.Errorf("a message of %d bytes has no header", len(payload))
	}
	return payload[0], payload[len(allFamilies):], nil
}

// attributes is a run of netlink attributes from the kernel. One that is absent reads as empty.
type attributes []byte

func (a attributes) all() []netlink.Attribute {
	list, _ := netlink.UnmarshalAttributes(a)
	return list
}

func (a attributes) find(kind uint16) attributes {
	for _, attribute := range a.all() {
		if attribute.Type&^unix.NLA_F_NESTED == kind {
			return attribute.Data
		}
	}
	return nil
}

func (a attributes) text(kind uint16) string { return unix.ByteSliceToString(a.find(kind)) }

func (a attributes) number(kind uint16) uint32 {
	if value := a.find(kind); len(value) == 4 {
		return binary.BigEndian.Uint32(value)
	}
	return 0
}

func (a attributes) wideNumber(kind uint16) uint64 {
	value := a.find(kind)
	if len(value) != 8 {
		return 0
	}
	return binary.BigEndian.Uint64(value)
}
