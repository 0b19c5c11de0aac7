package server

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"tallygate/exporter/crane/wire"
	"tallygate/spool/record"
)

// ErrUnknownName is wrapped by the error for a key or template to disable or enable that the agent lacks.
var ErrUnknownName = errors.New("the agent has no such template or key")

// maxName bounds what is repeated on every line. A key with a longer name goes by its ID.
const maxName = 128

// Template is one of the agent's templates, under the names that the output uses.
type Template struct {
	wire.Template
	Name string
}

// names is what the agent's answers to queries say that its templates do not.
type names struct {
	vendor    string
	keys      map[keyOf]string
	described []wire.Template
}

type keyOf struct {
	template uint16
	key      uint32
}

func (n *names) learn(described []wire.Template) {
	n.described = described
	n.keys = make(map[keyOf]string)
	for _, template := range described {
		for _, key := range template.Keys {
			n.keys[keyOf{template.ID, key.ID}] = key.Name
		}
	}
}

func (n *names) cover(templates []wire.Template) bool {
	for _, template := range templates {
		for _, key := range template.Keys {
			if _, known := n.keys[keyOf{template.ID, key.ID}]; !known {
				return false
			}
		}
	}
	return true
}

// withAbsent adds, as disabled, the keys that the agent describes and does not offer. That is how the
// xacct dialect disables a key, and an operator must still be able to name it.
func (n *names) withAbsent(offered []wire.Template) []wire.Template {
	all := slices.Clone(offered)
	for _, described := range n.described {
		index := slices.IndexFunc(all, func(template wire.Template) bool { return template.ID == described.ID })
		if index < 0 {
			index = len(all)
			all = append(all, wire.Template{ID: described.ID, Description: described.Description})
		}
		keys := slices.Clone(all[index].Keys)
		present := make(map[uint32]bool, len(keys))
		for _, key := range keys {
			present[key.ID] = true
		}
		for _, key := range described.Keys {
			if !present[key.ID] {
				key.Disabled = true
				keys = append(keys, key)
			}
		}
		all[index].Keys = keys
	}
	return all
}

// apply names every template and key. No key gets the name of another member of its line.
func (n *names) apply(templates []wire.Template) []Template {
	named := make([]Template, len(templates))
	for i, template := range templates {
		template.Keys = slices.Clone(template.Keys)
		taken := map[string]bool{"": true, "template": true, "agent": true, "session": true, "bootTime": true, "dsn": true}
		for k, key := range template.Keys {
			name := strings.ToValidUTF8(n.keys[keyOf{template.ID, key.ID}], "\uFFFD")
			if taken[name] || len(name) > maxName {
				name = fmt.Sprintf("key%d", key.ID)
			}
			for taken[name] {
				name += "_" + strconv.Itoa(k)
			}
			taken[name], template.Keys[k].Name = true, name
		}
		named[i] = Template{template, n.templateName(template)}
	}
	return named
}

var leadingName = regexp.MustCompile(`^([A-Za-z][\w-]{0,63})(:|$)`)

// templateName makes up for CRANE, which gives a template only an ID and a description.
func (n *names) templateName(template wire.Template) string {
	if own := record.TemplateID(template.ID).Template(); own != nil && strings.HasPrefix(strings.ToLower(n.vendor), "tallygate") {
		return own.Name
	}
	if match := leadingName.FindStringSubmatch(template.Description); match != nil {
		return match[1]
	}
	return strconv.Itoa(int(template.ID))
}

// wishes are the keys that the operator wants off or on, each as template, template.key or key.
type wishes struct {
	disable, enable []string
}

func selects(selector string, template *Template, key *wire.Key) bool {
	return selector == template.Name || selector == key.Name || selector == template.Name+"."+key.Name
}

func (w wishes) check(templates []Template) error {
	for _, selector := range slices.Concat(w.disable, w.enable) {
		if !slices.ContainsFunc(templates, func(template Template) bool {
			return slices.ContainsFunc(template.Keys, func(key wire.Key) bool { return selects(selector, &template, &key) })
		}) {
			return fmt.Errorf("%q: %w", selector, ErrUnknownName)
		}
	}
	return nil
}

// changes lists the keys that are not as wished, in the state wished for. Enabling wins, so that a
// template can be cut down to a few keys. A key of unknown type would make its records unreadable.
func (w wishes) changes(templates []Template) (changes []wire.TemplateChange) {
	for _, template := range templates {
		change := wire.TemplateChange{ID: template.ID}
		for _, key := range template.Keys {
			chosen := func(selector string) bool { return selects(selector, &template, &key) }
			off := (key.Disabled || slices.ContainsFunc(w.disable, chosen)) && !slices.ContainsFunc(w.enable, chosen)
			if off = off || !key.Type.Known(); off != key.Disabled {
				key.Disabled = off
				change.Keys = append(change.Keys, key)
			}
		}
		if len(change.Keys) > 0 {
			changes = append(changes, change)
		}
	}
	return changes
}
