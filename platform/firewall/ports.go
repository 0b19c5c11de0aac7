package firewall

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// The guard of a bridge's ports needs a table of the bridge family: the inet table is not shown
// what a bridge switches, and for what is routed it knows the bridge and not the port.
var portsTable = &nftables.Table{Family: nftables.TableFamilyBridge, Name: tableName}

const (
	// Offsets in the IP headers. The type of ICMPv6 is there when no extension header comes first.
	ttlOffset, checksumOffset        = 8, 10
	nextHeaderOffset, hopLimitOffset = 6, 7
	icmpv6TypeOffset                 = 40
	// Neighbour discovery has these types, and a hop limit that no forwarded packet has (RFC 4861).
	routerSolicitation, redirectMessage, onLinkHopLimit = 133, 137, 255
)

func etherType(op expr.CmpOp, value uint16) rule {
	return rule{&expr.Meta{Key: expr.MetaKeyPROTOCOL, Register: 1}, &expr.Cmp{Op: op, Register: 1, Data: binaryutil.BigEndian.PutUint16(value)}}
}

func ipField(offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: length}
}

// portChains let a port that the datapath is not on reach the gateway itself, and nothing beyond it.
func portChains(g guard) []*chain {
	isIPv4, isIPv6 := etherType(expr.CmpOpEq, unix.ETH_P_IP), etherType(expr.CmpOpEq, unix.ETH_P_IPV6)
	discovery := slices.Concat(isIPv6, rule{
		ipField(nextHeaderOffset, 2), &expr.Cmp{Register: 1, Data: []byte{unix.IPPROTO_ICMPV6, onLinkHopLimit}},
		ipField(icmpv6TypeOffset, 1), &expr.Range{Register: 1, FromData: []byte{routerSolicitation}, ToData: []byte{redirectMessage}},
	})
	// With one hop left, a packet can be received and cannot be routed. The checksum goes by 16-bit words.
	lastHopIPv4 := rule{
		ipField(ttlOffset, 2), &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: []byte{0, 0xff}, Xor: []byte{1, 0}},
		&expr.Payload{
			OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: ttlOffset, Len: 2,
			CsumType: expr.CsumTypeInet, CsumOffset: checksumOffset,
		},
	}
	lastHopIPv6 := rule{
		&expr.Immediate{Register: 1, Data: []byte{1}},
		&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: hopLimitOffset, Len: 1},
	}
	// Only what a program on the gateway sends has a socket with an owner.
	hasOwner := rule{&expr.Meta{Key: expr.MetaKeySKUID, Register: 1}, &expr.Cmp{Op: expr.CmpOpGte, Register: 1, Data: native(0)}}

	toGateway := &chain{nftables.Chain{Name: "to_gateway"}, []rule{
		slices.Concat(etherType(expr.CmpOpEq, unix.ETH_P_ARP), accept),
		slices.Concat(etherType(expr.CmpOpEq, unix.ETH_P_PAE), accept),
		slices.Concat(discovery, accept),
		slices.Concat(isIPv4, lastHopIPv4, accept),
		slices.Concat(isIPv6, lastHopIPv6, accept),
		drop,
	}}
	fromGateway := &chain{nftables.Chain{Name: "from_gateway"}, []rule{
		slices.Concat(etherType(expr.CmpOpNeq, unix.ETH_P_IP), etherType(expr.CmpOpNeq, unix.ETH_P_IPV6), accept),
		slices.Concat(discovery, accept),
		slices.Concat(hasOwner, accept),
		drop,
	}}
	// The bridge's hooks have the numbers of IP's.
	return []*chain{
		g.forwardChain(), toGateway, fromGateway,
		newChain("guard_in", nftables.ChainTypeFilter, nftables.ChainHookInput, filterPriority, g.rules(arriving, goTo(toGateway))...),
		newChain("guard_out", nftables.ChainTypeFilter, nftables.ChainHookOutput, filterPriority, g.rules(leaving, goTo(fromGateway))...),
	}
}

func goTo(target *chain) rule { return rule{&expr.Verdict{Kind: expr.VerdictGoto, Chain: target.Name}} }
