package client

import (
	"hash/fnv"
	"slices"

	"tallygate/exporter/crane/wire"
	"tallygate/spool/record"
)

// templateMask is a set of templates.
type templateMask uint64

func maskOf(id record.TemplateID) templateMask { return 1 << (id - record.Flow4ID) }

func (m templateMask) has(id record.TemplateID) bool { return m&maskOf(id) != 0 }

// templateSet is a session's templates with the state of every key. It does not change once in use.
type templateSet struct {
	configID  uint8
	declined  keySet
	announced []wire.Template // in TMPL DATA
	described []wire.Template // in GET TMPL RSP
	disabled  templateMask    // templates with no key enabled
	layouts   []layout        // in the order of record.Templates
	// fingerprint differs between sets that a server could tell apart.
	fingerprint uint64
}

// newTemplateSet disables the keys that the operator has barred and those that servers have declined.
func newTemplateSet(dialect wire.Dialect, barred, declined keySet) *templateSet {
	set := &templateSet{declined: declined}
	for _, template := range record.Templates {
		off := func(key record.Key) bool {
			return barred.has(keyRef{template.ID, key.ID}) || declined.has(keyRef{template.ID, key.ID})
		}
		if !slices.ContainsFunc(template.BodyKeys(), func(key record.Key) bool { return !off(key) }) {
			set.disabled |= maskOf(template.ID)
		}
		described := wire.Template{
			ID: uint16(template.ID), Status: template.ID == record.StatusID,
			Description: template.Name + ": " + template.Description, // CRANE has no field for the name
		}
		for _, key := range template.Keys {
			// The XACCT collector makes its configuration from this, so it need not hear of a key that it can never get.
			if dialect == wire.XACCT && barred.has(keyRef{template.ID, key.ID}) {
				continue
			}
			described.Keys = append(described.Keys, wire.Key{
				ID: key.ID, Type: keyType(dialect, key.Kind), Disabled: off(key) || set.disabled.has(template.ID),
				Name: key.Name, Label: key.Name, Help: key.Help, // that collector takes the label for the name
			})
		}
		set.described = append(set.described, described)
		set.layouts = append(set.layouts, newLayout(dialect, template, off))
	}
	set.announced = set.described
	if dialect == wire.XACCT {
		set.announced = enabledOnly(set.described)
	}
	hash := fnv.New64a()
	hash.Write(dialect.Append([]byte(dialect.String()), 0, set.data()))
	set.fingerprint = hash.Sum64()
	return set
}

// enabledOnly is for the XACCT collector, which ignores the K bit and would read a disabled key from every record.
func enabledOnly(templates []wire.Template) (enabled []wire.Template) {
	for _, template := range templates {
		template.Keys = slices.DeleteFunc(slices.Clone(template.Keys), func(key wire.Key) bool { return key.Disabled })
		if len(template.Keys) > 0 {
			enabled = append(enabled, template)
		}
	}
	return enabled
}

func (s *templateSet) data() wire.TemplateData {
	return wire.TemplateData{ConfigID: s.configID, BigEndian: true, Templates: s.announced}
}

// layout returns nil for a template that this version does not know.
func (s *templateSet) layout(id record.TemplateID) layout {
	if index := int(id - record.Flow4ID); index < len(s.layouts) {
		return s.layouts[index]
	}
	return nil
}

var keyTypes = [...]wire.KeyType{
	record.Uint8: wire.Uint8, record.Uint16: wire.Uint16, record.Uint32: wire.Uint32, record.Uint64: wire.Uint64,
	record.Float64: wire.Double, record.IPv4: wire.IPv4, record.IPv6: wire.IPv6,
	record.Milliseconds: wire.TimeMsec64, record.Text: wire.UTF8String,
}

// keyType keeps the xacct dialect to the types that its collector can decode.
func keyType(dialect wire.Dialect, kind record.Kind) wire.KeyType {
	if dialect == wire.XACCT && (kind == record.Text || kind == record.IPv6) {
		return wire.String
	}
	return keyTypes[kind]
}
