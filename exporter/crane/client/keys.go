package client

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"tallygate/spool/record"
)

// keyRef names one key of one template.
type keyRef struct {
	Template record.TemplateID `json:"template"`
	Key      uint32            `json:"key"`
}

// keySet is a set of keys, in order.
type keySet []keyRef

func (s keySet) find(key keyRef) (int, bool) {
	return slices.BinarySearchFunc(s, key, func(a, b keyRef) int {
		return cmp.Or(cmp.Compare(a.Template, b.Template), cmp.Compare(a.Key, b.Key))
	})
}

func (s keySet) has(key keyRef) bool {
	_, found := s.find(key)
	return found
}

func (s *keySet) add(keys ...keyRef) {
	for _, key := range keys {
		if index, found := s.find(key); !found {
			*s = slices.Insert(*s, index, key)
		}
	}
}

// sharedWith returns the keys that are in both sets.
func (s keySet) sharedWith(other keySet) keySet {
	return slices.DeleteFunc(slices.Clone(s), func(key keyRef) bool { return !other.has(key) })
}

// optional reports whether the key exists and can be disabled.
func (k keyRef) optional() bool {
	template := k.Template.Template()
	return template != nil && slices.ContainsFunc(template.BodyKeys(), func(key record.Key) bool { return key.ID == k.Key })
}

// CheckKeySelector checks one entry of Session.DisabledKeys: "template" for all of its keys,
// "template.key" for one, or "key" for that key in every template.
func CheckKeySelector(selector string) error {
	_, err := selectKeys(selector)
	return err
}

func selectKeys(selector string) (keys keySet, err error) {
	var names []string
	for _, template := range record.Templates {
		names = append(names, template.Name)
		for _, key := range template.Keys {
			named := selector == key.Name || selector == template.Name+"."+key.Name
			if named && key.ID == record.KeyRecordID {
				return nil, errors.New("recordId cannot be disabled")
			}
			if named || selector == template.Name && key.ID != record.KeyRecordID {
				keys.add(keyRef{template.ID, key.ID})
			}
		}
	}
	if len(keys) == 0 {
		return nil, fmt.Errorf("%q names no template or key: write TEMPLATE, TEMPLATE.KEY or KEY; the templates are %s",
			selector, strings.Join(names, ", "))
	}
	return keys, nil
}
