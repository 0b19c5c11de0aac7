package firewall

import (
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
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
	// listed has the indexes for the patterns with wildcards.
	listed map[int]struct{}
}

func pickSafe(patterns links.Patterns, candidates []links.Link) safeLinks {
	safe := safeLinks{make(map[string]int), make(map[int]struct{})}
	for _, link := range candidates {
		for _, pattern := range patterns {
			if start, whole := stem(pattern); whole && link.Name == pattern {
				safe.named[pattern] = max(safe.named[pattern], link.Index) // two may have it while a rename is half reported
			} else if !whole && strings.HasPrefix(link.Name, start) {
				safe.listed[link.Index] = struct{}{}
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

// newSet states a size, which gets the set the kernel's quickest hash.
func (s safeLinks) newSet() *nftables.Set {
	return &nftables.Set{
		Table: ownTable, Name: "safe_links", KeyType: nftables.TypeIFIndex, KeyByteOrder: binaryutil.NativeEndian,
		Size: uint32(4*len(s.listed) + spareLinks),
	}
}

// beyond returns the listed links that other lacks, in batches.
func (s safeLinks) beyond(other safeLinks) [][]nftables.SetElement {
	var elements []nftables.SetElement
	for index := range s.listed {
		if _, both := other.listed[index]; !both {
			elements = append(elements, nftables.SetElement{Key: native(uint32(index))})
		}
	}
	return slices.Collect(slices.Chunk(elements, elementBatch))
}

func guardChain(patterns links.Patterns, safe safeLinks, set *nftables.Set) *chain {
	var rules []rule
	for _, pattern := range patterns {
		for _, side := range [][2]expr.MetaKey{{expr.MetaKeyIIFNAME, expr.MetaKeyIIF}, {expr.MetaKeyOIFNAME, expr.MetaKeyOIF}} {
			name, index := &expr.Meta{Key: side[0], Register: 1}, &expr.Meta{Key: side[1], Register: 1}
			start, whole := stem(pattern)
			unlisted := rule{index, &expr.Lookup{SourceRegister: 1, SetName: set.Name, Invert: true}}
			switch {
			case whole:
				another := rule{index, &expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: native(uint32(safe.named[pattern]))}}
				padded := make([]byte, unix.IFNAMSIZ) // as nft writes a whole name, so that it also lists it as one
				copy(padded, pattern)
				rules = append(rules, slices.Concat(another, rule{name, &expr.Cmp{Register: 1, Data: padded}}, drop))
			case start == "":
				rules = append(rules, slices.Concat(unlisted, drop))
			default:
				rules = append(rules, slices.Concat(rule{name, &expr.Cmp{Register: 1, Data: []byte(start)}}, unlisted, drop))
			}
		}
	}
	return newChain(guardChainName, nftables.ChainTypeFilter, nftables.ChainHookForward, filterPriority, rules...)
}
