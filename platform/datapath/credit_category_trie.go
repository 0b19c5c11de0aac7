package datapath

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"math/bits"
	"slices"

	"golang.org/x/sys/unix"

	"tallygate/platform/filter"
)

// As in bpf/categories.h.
const (
	categoryEntries   = 1 << 19
	categoryFree      = 0xfe
	categoryNone      = 0xff
	categoryThrottled = 0x100
	kindService       = 1
	kindDSCP          = 2
	kindRule          = 3
)

// portProtocols are those whose ports the programs read.
var portProtocols = []uint8{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_UDPLITE, unix.IPPROTO_DCCP, unix.IPPROTO_SCTP}

// ruleSet is struct rule_set.
type ruleSet struct {
	Rules    [MaxCategoryRules / 64]uint64
	Category uint64
}

func (s *ruleSet) add(rule int)      { s.Rules[rule/64] |= 1 << (rule % 64) }
func (s *ruleSet) has(rule int) bool { return s.Rules[rule/64]>>(rule%64)&1 != 0 }

// compileCategories returns the trie's entries.
func compileCategories(rules []CategoryRule) map[prefixKey]*ruleSet {
	entries := make(map[prefixKey]*ruleSet)
	for i, rule := range rules {
		for _, key := range slices.Concat(rule.serviceKeys(), rule.remoteKeys(), rule.dscpKeys()) {
			if entries[key] == nil {
				entries[key] = new(ruleSet)
			}
			entries[key].add(i)
		}
	}
	inheritRules(entries)
	for key, set := range entries {
		if key.Kind == kindService {
			set.cutAtFirstCertain(rules)
		}
	}
	for i, rule := range rules {
		entries[numberKey(kindRule, uint32(i), 32)] = &ruleSet{Category: rule.category()}
	}
	return entries
}

func (r *CategoryRule) category() uint64 {
	category := uint64(r.Bucket)
	if r.Bucket == Free {
		category = categoryFree
	}
	if r.Throttled {
		category |= categoryThrottled
	}
	return category
}

// numberKey matches the values that start with the same bits as this one.
func numberKey(kind, value uint32, length int) prefixKey {
	key := prefixKey{Length: kindBits + uint32(length), Kind: kind}
	binary.BigEndian.PutUint32(key.Address[:], value)
	return key
}

func (r *CategoryRule) serviceKeys() (keys []prefixKey) {
	protocols := r.Protocols
	if len(r.Ports) > 0 {
		protocols = slices.DeleteFunc(slices.Clone(portProtocols), func(protocol uint8) bool {
			return len(r.Protocols) > 0 && !slices.Contains(r.Protocols, protocol)
		})
	}
	for direction, wanted := range [...]bool{ingress: r.Uplink || !r.Downlink, egress: r.Downlink || !r.Uplink} {
		if !wanted {
			continue
		}
		if len(r.Protocols)+len(r.Ports) == 0 {
			keys = append(keys, numberKey(kindService, uint32(direction)<<24, 8))
		}
		for _, protocol := range protocols {
			keys = append(keys, portKeys(uint32(direction)<<24|uint32(protocol)<<16, r.Ports)...)
		}
	}
	return keys
}

// portKeys cuts ranges into blocks that each are a prefix.
func portKeys(service uint32, ranges []filter.Range) (keys []prefixKey) {
	if len(ranges) == 0 {
		return []prefixKey{numberKey(kindService, service, 16)}
	}
	for _, ports := range ranges {
		for port, end := uint32(ports.First), uint32(ports.Last)+1; port < end; {
			free := min(bits.TrailingZeros32(port), bits.Len32(end-port)-1)
			keys = append(keys, numberKey(kindService, service|port, 32-free))
			port += 1 << free
		}
	}
	return keys
}

func (r *CategoryRule) remoteKeys() (keys []prefixKey) {
	remote := r.Remote
	if len(remote) == 0 {
		remote = everywhere
	}
	for _, prefix := range remote {
		keys = append(keys, keyOf(prefix))
	}
	return keys
}

func (r *CategoryRule) dscpKeys() (keys []prefixKey) {
	if len(r.DSCP) == 0 {
		return []prefixKey{numberKey(kindDSCP, 0, 0)}
	}
	for _, dscp := range r.DSCP {
		keys = append(keys, numberKey(kindDSCP, uint32(dscp)<<24, 8))
	}
	return keys
}

// inheritRules gives each prefix the rules of those that contain it, since a trie finds only the longest.
func inheritRules(entries map[prefixKey]*ruleSet) {
	inOrder := slices.SortedFunc(maps.Keys(entries), func(a, b prefixKey) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), bytes.Compare(a.Address[:], b.Address[:]), cmp.Compare(a.Length, b.Length))
	})
	var around []prefixKey
	for _, key := range inOrder {
		for len(around) > 0 && !around[len(around)-1].contains(key) {
			around = around[:len(around)-1]
		}
		if len(around) > 0 {
			for i, word := range entries[around[len(around)-1]].Rules {
				entries[key].Rules[i] |= word
			}
		}
		around = append(around, key)
	}
}

func (k prefixKey) contains(other prefixKey) bool {
	return k.Kind == other.Kind && k.prefix().Contains(other.prefix().Addr())
}

// cutAtFirstCertain ends a service's rules at the first that asks for nothing else, which most
// packets then get with one lookup.
func (s *ruleSet) cutAtFirstCertain(rules []CategoryRule) {
	cut := ruleSet{Category: categoryNone}
	for i := range rules {
		if !s.has(i) {
			continue
		}
		if len(rules[i].Remote)+len(rules[i].DSCP) == 0 {
			cut.Category = rules[i].category()
			break
		}
		cut.add(i)
	}
	*s = cut
}
