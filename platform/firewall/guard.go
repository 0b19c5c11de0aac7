package firewall

import (
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"tallygate/platform/links"
)

const (
	// elementBatch keeps a message within the 64 KiB of a netlink attribute.
	elementBatch = 1024
	// spareLinks is how many a set has room for at least.
	spareLinks = 256
)

// safeLinks are those that the guard lets through.
type safeLinks struct {
	// named has an index for each plain name among the patterns, which costs a packet less than a set does.
	named map[string]int
	// listed is for the patterns with wildcards.
	listed map[listedLink]struct{}
}

// listedLink has both index and name. While no agent runs, a link may be renamed into a pattern,
// and one that comes from another namespace may bring the index of a link that has gone.
type listedLink struct {
	index int
	name  string
}

func pickSafe(patterns links.Patterns, candidates []links.Link) safeLinks {
	safe := safeLinks{make(map[string]int), make(map[listedLink]struct{})}
	for _, link := range candidates {
		for _, pattern := range patterns {
			if start, whole := stem(pattern); whole && link.Name == pattern {
				safe.named[pattern] = max(safe.named[pattern], link.Index) // two may have it while a rename is half reported
			} else if !whole && strings.HasPrefix(link.Name, start) {
				safe.listed[listedLink{link.Index, link.Name}] = struct{}{}
			}
		}
	}
	return safe
}

// stem is how every name that matches a pattern starts, which is all that nftables can test.
// Other links with the same stem are among the safe ones.
func stem(pattern string) (start string, whole bool) {
	if wildcard := strings.IndexAny(pattern, `*?[\`); wildcard >= 0 {
		return pattern[:wildcard], false
	}
	return pattern, true
}

// newSet states a size, which gets the set a quicker hash.
func (s safeLinks) newSet(in *nftables.Table) *nftables.Set {
	return &nftables.Set{
		Table: in, Name: "safe_links", KeyType: nftables.MustConcatSetType(nftables.TypeIFIndex, nftables.TypeIFName),
		Size: uint32(4*len(s.listed) + spareLinks),
	}
}

// padded is a whole name as nft writes it, so that it also lists it as one.
func padded(name string) []byte {
	whole := make([]byte, unix.IFNAMSIZ)
	copy(whole, name)
	return whole
}

// beyond returns the listed links that other lacks, in batches.
func (s safeLinks) beyond(other safeLinks) [][]nftables.SetElement {
	var elements []nftables.SetElement
	for link := range s.listed {
		_, both := other.listed[link]
		if !both {
			elements = append(elements, nftables.SetElement{Key: append(native(uint32(link.index)), padded(link.name)...)})
		}
	}
	return slices.Collect(slices.Chunk(elements, elementBatch))
}

// guard is what a table's rules are made from.
type guard struct {
	patterns links.Patterns
	safe     safeLinks
	set      *nftables.Set
}

// side is the link by which a packet arrives, or the one by which it leaves.
type side struct{ name, index expr.MetaKey }

var (
	arriving = side{expr.MetaKeyIIFNAME, expr.MetaKeyIIF}
	leaving  = side{expr.MetaKeyOIFNAME, expr.MetaKeyOIF}
	// Under a VRF, the link of arrival is the VRF, and these name its member: NFT_META_SDIFNAME and NFT_META_SDIF.
	arrivingInVRF = side{34, 33}
)

// rules act on a packet whose link matches a pattern and is not safe.
func (g guard) rules(s side, action rule) (rules []rule) {
	name := &expr.Meta{Key: s.name, Register: 1}
	index := &expr.Meta{Key: s.index, Register: 1}
	nameAfterIndex := &expr.Meta{Key: s.name, Register: unix.NFT_REG32_01}
	unlisted := rule{index, nameAfterIndex, &expr.Lookup{SourceRegister: 1, SetName: g.set.Name, Invert: true}}
	for _, pattern := range g.patterns {
		start, whole := stem(pattern)
		switch {
		case whole:
			another := rule{index, &expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: native(uint32(g.safe.named[pattern]))}}
			rules = append(rules, slices.Concat(another, rule{name, &expr.Cmp{Register: 1, Data: padded(pattern)}}, action))
		case start == "":
			rules = append(rules, slices.Concat(unlisted, action))
		default:
			rules = append(rules, slices.Concat(rule{name, &expr.Cmp{Register: 1, Data: []byte(start)}}, unlisted, action))
		}
	}
	return rules
}

func (g guard) forwardChain() *chain {
	rules := append(g.rules(arriving, drop), g.rules(leaving, drop)...)
	return newChain(guardChainName, nftables.ChainTypeFilter, nftables.ChainHookForward, filterPriority, rules...)
}

func routingChains(g guard) []*chain {
	members := &chain{nftables.Chain{Name: "guard_vrf"}, g.rules(arrivingInVRF, drop)}
	inVRF := rule{&expr.Meta{Key: arrivingInVRF.index, Register: 1}, &expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: native(0)}}
	forward := g.forwardChain()
	forward.rules = append(forward.rules, slices.Concat(inVRF, goTo(members)))
	return []*chain{members, forward}
}
