package datapath

import (
	"math"

	"tallygate/platform/filter"
)

// As in bpf/filters.h.
const (
	factTCP = 1 << (iota + 6)
	factEstablished
	factPorts
	factICMP
	factLaterFragment
	factIPv4
	factRemoteAssigned
	factImpossible // no packet has it

	factSYN, factACK                = 0x02, 0x10
	ipOptionsShift, tcpOptionsShift = 16, 32
	anyProtocol                     = 256
)

const (
	rulingPermit = iota + 1
	rulingDeny
	rulingUncovered
)

type endEntry struct {
	Address  [16]byte
	Ports    [filter.MaxRanges]filter.Range
	Bits     [2]uint8
	Inverted uint8
	Unused   [5]uint8
}

type ruleEntry struct {
	Present, Absent     uint64
	Source, Destination endEntry
	Protocol, Ruling    uint32
}

// compileFilter returns a direction's rules, and after them one for the packets that match none.
func compileFilter(list *filter.List, direction direction) (entries []ruleEntry) {
	var last *filter.Rule
	for _, rule := range list.Rules() {
		if rule.Out == (direction == egress) {
			entries, last = append(entries, compileRule(&rule)), &rule
		}
	}
	rest := compileRule(&filter.Rule{AnyProtocol: true, Permit: last != nil && !last.Permit})
	if last == nil {
		rest.Ruling = rulingUncovered
	}
	return append(entries, rest)
}

func compileRule(rule *filter.Rule) ruleEntry {
	e := ruleEntry{Protocol: uint32(rule.Protocol), Ruling: rulingDeny}
	if rule.AnyProtocol {
		e.Protocol = anyProtocol
	}
	if rule.Permit {
		e.Ruling = rulingPermit
	}
	e.Source, e.Destination = e.compileEnd(&rule.Source, rule.Out), e.compileEnd(&rule.Destination, !rule.Out)
	// The programs have an ICMP type and code where a destination port would be.
	for i, types := range rule.ICMPTypes {
		e.Destination.Ports[i] = filter.Range{First: types.First << 8, Last: types.Last<<8 | 0xff}
	}

	for fact, wanted := range map[uint64]bool{
		factTCP: rule.NeedsTCP(), factEstablished: rule.Established, factPorts: rule.NeedsPorts(),
		factICMP: len(rule.ICMPTypes) > 0, factLaterFragment: rule.Fragment,
	} {
		if wanted {
			e.Present |= fact
		}
	}
	if rule.Setup {
		e.demand(filter.Bits{Present: factSYN, Absent: factACK}, 0)
	}
	e.demand(rule.TCPFlags, 0)
	e.demand(rule.IPOptions, ipOptionsShift)
	e.demand(rule.TCPOptions, tcpOptionsShift)
	return e
}

func (e *ruleEntry) demand(bits filter.Bits, shift int) {
	e.Present |= uint64(bits.Present) << shift
	e.Absent |= uint64(bits.Absent) << shift
}

// compileEnd also adds the facts that the end asks for to the rule.
func (e *ruleEntry) compileEnd(end *filter.Endpoint, remote bool) (entry endEntry) {
	for i := range entry.Ports {
		entry.Ports[i] = filter.Range{First: 1} // empty
	}
	if copy(entry.Ports[:], end.Ports) == 0 {
		entry.Ports[0] = filter.Range{Last: math.MaxUint16}
	}
	switch {
	case end.Prefix.IsValid():
		e.require(factIPv4, end.Prefix.Addr().Is4())
		copy(entry.Address[:], end.Prefix.Addr().AsSlice())
		entry.Bits = [2]uint8{uint8(min(end.Prefix.Bits(), 64)), uint8(max(end.Prefix.Bits()-64, 0))}
		if end.Not {
			entry.Inverted = 1
		}
	case end.Assigned && remote:
		e.require(factRemoteAssigned, !end.Not)
	case end.Not: // not any, or not assigned at the subscriber's own end
		e.Present |= factImpossible
	}
	return entry
}

func (e *ruleEntry) require(fact uint64, present bool) {
	if present {
		e.Present |= fact
	} else {
		e.Absent |= fact
	}
}
