package datapath

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"tallygate/platform/filter"
)

// MaxCategoryMaps bounds the maps, and the others what each one holds.
const (
	MaxCategoryMaps     = 1024
	MaxCategoryRules    = 512
	MaxCategoryPrefixes = 65536
	MaxCategoryPorts    = 1024 // ports and ranges
)

// Free is the bucket of traffic that passes uncharged.
const Free = -1

// CategoryRule sorts the packets that meet all its conditions. An empty list is no condition.
type CategoryRule struct {
	// Bucket is below MaxBuckets, or Free.
	Bucket int
	// Remote and Ports are of the end that is not the subscriber's. Only protocols that have ports match Ports.
	Remote    []netip.Prefix
	Ports     []filter.Range
	Protocols []uint8
	DSCP      []uint8
	// With neither or both of these, the rule is for both directions.
	Uplink, Downlink bool
	// Throttled puts the packets under the limit of Credit.Throttle, while that is on.
	Throttled bool
}

const (
	categoriesMap = "credit_categories"
	maxDSCP       = 63
)

// categoryMapID is the same in every process, and 0 for no map.
func categoryMapID(name string) uint32 {
	if name == "" {
		return 0
	}
	return max(crc32.ChecksumIEEE([]byte(name)), 1)
}

// SetCategoryMap makes a category map, or replaces it for all its subscribers in one step. The
// first rule that matches decides, and a packet that matches none is dropped and counted. It takes
// some milliseconds.
func (c *Credit) SetCategoryMap(name string, rules []CategoryRule) error {
	if err := c.setCategoryMap(name, rules); err != nil {
		return fmt.Errorf("category map %q: %w", name, err)
	}
	return nil
}

func (c *Credit) setCategoryMap(name string, rules []CategoryRule) error {
	if err := errors.Join(validateCategories(rules), c.nameCategoryMap(name)); err != nil {
		return err
	}
	trie, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "categories", Type: ebpf.LPMTrie, Flags: unix.BPF_F_NO_PREALLOC, MaxEntries: categoryEntries,
		KeySize: uint32(binary.Size(prefixKey{})), ValueSize: uint32(binary.Size(ruleSet{})),
	})
	if err != nil {
		return err
	}
	defer trie.Close()
	for key, set := range compileCategories(rules) {
		if err := trie.Put(&key, set); err != nil {
			return err
		}
	}
	return explainFull(c.categories.Put(categoryMapID(name), trie), MaxCategoryMaps, "category maps")
}

func (c *Credit) nameCategoryMap(name string) error {
	if name == "" {
		return errors.New("it needs a name")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if other, taken := c.categoryNames[categoryMapID(name)]; taken && other != name {
		return fmt.Errorf("its name has the same hash as %q; rename one", other)
	}
	c.categoryNames[categoryMapID(name)] = name
	return nil
}

// KeepCategoryMaps removes all category maps but these. A subscriber whose map is gone has no service.
func (c *Credit) KeepCategoryMaps(names []string) error {
	kept := make(map[uint32]bool)
	for _, name := range names {
		kept[categoryMapID(name)] = true
	}
	c.mu.Lock()
	maps.DeleteFunc(c.categoryNames, func(id uint32, _ string) bool { return !kept[id] })
	c.mu.Unlock()
	if err := deleteKeys(c.categories, func(id uint32) bool { return kept[id] }); err != nil {
		return fmt.Errorf("remove the unused category maps: %w", err)
	}
	return nil
}

func validateCategories(rules []CategoryRule) error {
	var prefixes, ports int
	for i, rule := range rules {
		prefixes, ports = prefixes+len(rule.Remote), ports+len(rule.Ports)
		if err := rule.validate(); err != nil {
			return fmt.Errorf("rule %d: %w", i+1, err)
		}
	}
	if len(rules) > MaxCategoryRules || prefixes > MaxCategoryPrefixes || ports > MaxCategoryPorts {
		return fmt.Errorf("it has %d rules, %d prefixes and %d ports or ranges, and the limits are %d, %d and %d",
			len(rules), prefixes, ports, MaxCategoryRules, MaxCategoryPrefixes, MaxCategoryPorts)
	}
	return nil
}

func (r *CategoryRule) validate() (err error) {
	switch {
	case r.Bucket < Free || r.Bucket >= MaxBuckets:
		return fmt.Errorf("there is no bucket %d", r.Bucket)
	case slices.ContainsFunc(r.DSCP, func(dscp uint8) bool { return dscp > maxDSCP }):
		return fmt.Errorf("a DSCP is at most %d", maxDSCP)
	case slices.ContainsFunc(r.Ports, func(ports filter.Range) bool { return ports.First > ports.Last }):
		return errors.New("a range of ports ends before it starts")
	}
	for _, prefix := range r.Remote {
		err = cmp.Or(err, checkPrefix(prefix))
	}
	return err
}
