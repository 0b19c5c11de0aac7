package datapath

import (
	"fmt"

	"github.com/cilium/ebpf"

	"tallygate/platform/filter"
)

// filterID is a filter's number in the kernel. 0 is no filter.
type filterID uint32

// filterIDs has each bucket's filter, and then the whole subscriber's.
type filterIDs [MaxBuckets + 1]filterID

// filterKey is the key of credit_filters in bpf/filters.h.
type filterKey struct {
	Place, Direction uint16
	ID               filterID
}

// filterTable keeps one copy of each filter in the kernel for as long as any account names it.
type filterTable struct {
	rules  *ebpf.Map
	byID   map[filterID]*installedFilter
	byText map[string]filterID
	lastID filterID
}

type installedFilter struct {
	// text is empty for an earlier process's filter, which goes when its accounts have new terms.
	text  string
	users int
	keys  []filterKey
}

func newFilterTable(rules *ebpf.Map) *filterTable {
	return &filterTable{rules: rules, byID: make(map[filterID]*installedFilter), byText: make(map[string]filterID)}
}

// retain counts the filters of an account that was found in the kernel.
func (t *filterTable) retain(ids *filterIDs) {
	for _, id := range ids {
		if id == 0 {
			continue
		}
		if t.byID[id] == nil {
			t.byID[id] = new(installedFilter)
		}
		t.byID[id].users++
		t.lastID = max(t.lastID, id)
	}
}

// adopt finds the rules of the filters that were retained, and removes all others.
func (t *filterTable) adopt() error {
	return deleteKeys(t.rules, func(key filterKey) bool {
		installed := t.byID[key.ID]
		if installed != nil {
			installed.keys = append(installed.keys, key)
		}
		return installed != nil
	})
}

func (t *filterTable) acquire(terms *Terms) (*filterIDs, error) {
	lists := [MaxBuckets + 1]*filter.List{MaxBuckets: terms.Filter}
	for i := range terms.Buckets {
		if b := &terms.Buckets[i]; b.Mode != Off && (b.Action == Restrict || b.Action == Redirect) {
			lists[i] = b.Filter
		}
	}
	var ids filterIDs
	for i, list := range lists {
		if list == nil {
			continue
		}
		if ids[i] = t.byText[list.String()]; ids[i] != 0 {
			t.byID[ids[i]].users++
			continue
		}
		ids[i] = t.unusedID()
		if err := t.install(ids[i], list); err != nil {
			t.release(&ids)
			return nil, fmt.Errorf("install a filter: %w", explainFull(err, t.rules.MaxEntries(), "filter rules"))
		}
	}
	return &ids, nil
}

// unusedID counts upwards, so that a packet in flight never finds other rules under its filter's number.
func (t *filterTable) unusedID() filterID {
	for {
		if t.lastID = t.lastID%(redirectDeniedBit-1) + 1; t.byID[t.lastID] == nil {
			return t.lastID
		}
	}
}

func (t *filterTable) install(id filterID, list *filter.List) error {
	installed := &installedFilter{text: list.String(), users: 1}
	t.byID[id], t.byText[installed.text] = installed, id
	for _, direction := range directions {
		for place, rule := range compileFilter(list, direction) {
			key := filterKey{uint16(place), uint16(direction), id}
			if err := t.rules.Put(&key, &rule); err != nil {
				return err
			}
			installed.keys = append(installed.keys, key)
		}
	}
	return nil
}

func (t *filterTable) release(ids *filterIDs) {
	for _, id := range ids {
		installed := t.byID[id]
		if installed == nil {
			continue
		}
		if installed.users--; installed.users > 0 {
			continue
		}
		for _, key := range installed.keys {
			_ = t.rules.Delete(&key) // a rule that stays is harmless, and the next start removes it
		}
		delete(t.byID, id)
		delete(t.byText, installed.text)
	}
}
