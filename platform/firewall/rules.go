package firewall

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

const (
	httpPort = 80
	// The table always has one of these chains.
	responderChainName, guardChainName = "responder_in", "guard"
	redirectChainName                  = "to_responder"
	// The chains run a little ahead of an operator's own at the usual priorities.
	natPriority, filterPriority = -110, -10

	// Offsets and flags in the TCP header.
	sourcePort, destinationPort, flagsOctet = 0, 2, 13
	syn, ack                                = 0x02, 0x10
	statusDNAT                              = 1 << 5
)

// rule is a rule, or a part of one.
type rule = []expr.Any

type chain struct {
	nftables.Chain
	rules []rule
}

func newChain(name string, kind nftables.ChainType, hook *nftables.ChainHook, priority nftables.ChainPriority, rules ...rule) *chain {
	return &chain{nftables.Chain{Name: name, Type: kind, Hooknum: hook, Priority: &priority}, rules}
}

var (
	loadMark = &expr.Meta{Key: expr.MetaKeyMARK, Register: 1}

	isTCP  = rule{&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, &expr.Cmp{Register: 1, Data: []byte{unix.IPPROTO_TCP}}}
	accept = rule{&expr.Verdict{Kind: expr.VerdictAccept}}
	drop   = rule{&expr.Verdict{Kind: expr.VerdictDrop}}
	reset  = rule{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}}
)

func native(value uint32) []byte { return binaryutil.NativeEndian.PutUint32(value) }

// bits compares some bits of what load yields.
func bits(load expr.Any, mask []byte, op expr.CmpOp, value []byte) rule {
	return rule{
		load, &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))},
		&expr.Cmp{Op: op, Register: 1, Data: value},
	}
}

func tcpField(offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: length}
}

func tcpPort(offset uint32, port uint16) rule {
	return slices.Concat(isTCP, rule{tcpField(offset, 2), &expr.Cmp{Register: 1, Data: binaryutil.BigEndian.PutUint16(port)}})
}

// responderChain lets nothing but the redirect reach the responder.
func responderChain(mark uint32, port uint16) *chain {
	unmarked := bits(loadMark, native(mark), expr.CmpOpNeq, native(mark))
	opening := bits(tcpField(flagsOctet, 1), []byte{syn | ack}, expr.CmpOpEq, []byte{syn})
	return newChain(responderChainName, nftables.ChainTypeFilter, nftables.ChainHookInput, filterPriority,
		slices.Concat(tcpPort(destinationPort, port), opening, unmarked, drop))
}

// redirectChains turn connection tracking on for all of the gateway's traffic.
func redirectChains(mark uint32, port uint16) []*chain {
	marked := bits(loadMark, native(mark), expr.CmpOpEq, native(mark))
	translated := bits(&expr.Ct{Key: expr.CtKeySTATUS, Register: 1}, native(statusDNAT), expr.CmpOpNeq, native(0))
	toResponder := rule{
		&expr.Immediate{Register: 1, Data: binaryutil.BigEndian.PutUint16(port)},
		&expr.Redir{RegisterProtoMin: 1, Flags: unix.NF_NAT_RANGE_PROTO_SPECIFIED},
	}
	setMark := rule{
		loadMark, &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: native(^mark), Xor: native(mark)},
		&expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1},
	}
	return []*chain{
		newChain(redirectChainName, nftables.ChainTypeNAT, nftables.ChainHookPrerouting, natPriority,
			slices.Concat(marked, tcpPort(destinationPort, httpPort), toResponder)),
		// A connection that began while it was paid for is reset, so that the browser makes a new one.
		// That goes for one to a transparent proxy too. The datapath has left these packets no hop, so they
		// would not get as far as the forward hook.
		newChain("unpaid", nftables.ChainTypeFilter, nftables.ChainHookPrerouting, filterPriority,
			slices.Concat(marked, tcpPort(destinationPort, port), translated, accept),
			slices.Concat(marked, isTCP, reset)),
		// The mark gets the replies past the datapath.
		newChain("responder_out", nftables.ChainTypeFilter, nftables.ChainHookOutput, filterPriority,
			slices.Concat(tcpPort(sourcePort, port), translated, setMark)),
	}
}
