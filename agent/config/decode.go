package config

import (
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/goccy/go-yaml/ast"
)

// aliasValues bounds the values that aliases can add to those that the file spells out.
const aliasValues = 100_000

type (
	defaulter interface{ defaults() }
	checker   interface{ check(at place) }
)

// decoder fills sections from YAML nodes. The library's own decoder stops at the first error;
// this one carries on, so that one run of check lists them all.
type decoder struct {
	dir     string
	anchors map[string]ast.Node
	budget  int // values that may still be decoded
	grants  *grants
	purpose string // of the key being decoded
}

func newDecoder(dir string, fileSize int, granted *grants) *decoder {
	return &decoder{dir: dir, anchors: make(map[string]ast.Node), budget: fileSize + aliasValues, grants: granted}
}

func (d *decoder) decode(node ast.Node, into reflect.Value, at place) {
	node, ok := d.resolve(node, at)
	if !ok {
		return
	}
	if into.Kind() == reflect.Pointer {
		into.Set(newValue(into.Type().Elem()).Addr())
		into = into.Elem()
	}
	switch {
	case isScalar(into):
		at.report(d.scalar(node, into))
	case into.Type() == reflect.TypeFor[Command]():
		d.command(node, into, at)
	case into.Kind() == reflect.Slice:
		d.list(node, into, at)
	case into.Kind() == reflect.Map:
		d.namedSections(node, into, at)
	default:
		d.section(node, into, at)
	}
}

func newValue(of reflect.Type) reflect.Value {
	value := reflect.New(of)
	if section, ok := reflect.TypeAssert[defaulter](value); ok {
		section.defaults()
	}
	return value.Elem()
}

// resolve looks through anchors, aliases and tags. A null becomes nil.
func (d *decoder) resolve(node ast.Node, at place) (resolved ast.Node, ok bool) {
	for d.budget--; d.budget >= 0; d.budget-- {
		switch n := node.(type) {
		case *ast.AnchorNode:
			d.anchors[n.Name.GetToken().Value], node = n.Value, n.Value
		case *ast.AliasNode:
			name := n.Value.GetToken().Value
			if node, ok = d.anchors[name]; !ok {
				at.errorf("there is no anchor of this name above; text that starts with * needs quotes") // it may be a secret
				return nil, false
			}
		case *ast.TagNode:
			if n.Start.Value != "!!str" {
				at.errorf("the tag %q is not supported; text that starts with ! needs quotes", n.Start.Value)
				return nil, false
			}
			node = n.Value
		case *ast.NullNode:
			return nil, true
		default:
			return node, true
		}
	}
	place{found: at.found, line: 1}.errorf("aliases repeat more than %d values", aliasValues)
	return nil, false
}

func (d *decoder) list(node ast.Node, into reflect.Value, at place) {
	sequence, ok := node.(*ast.SequenceNode)
	if !ok {
		if node != nil {
			at.errorf("must be a list: put it in [ ], or start each item with '- '")
		}
		return
	}
	into.Set(reflect.MakeSlice(into.Type(), len(sequence.Values), len(sequence.Values)))
	for i, item := range sequence.Values {
		if d.budget < 0 {
			return
		}
		into.Index(i).Set(newValue(into.Type().Elem()))
		d.decode(item, into.Index(i), at.index(i).foundOn(lineOf(item)))
	}
}

// command takes a program with a slash in its name as a path. Any other is for the PATH.
func (d *decoder) command(node ast.Node, into reflect.Value, at place) {
	d.list(node, into, at)
	command, _ := reflect.TypeAssert[Command](into)
	if len(command) > 0 && strings.Contains(command[0], "/") && !filepath.IsAbs(command[0]) {
		command[0] = filepath.Join(d.dir, command[0])
	}
	if d.grants != nil {
		granted, err := d.grants.command(d.purpose, command)
		at.report(err)
		into.Set(reflect.ValueOf(granted))
	}
}

type pair struct {
	name  string
	line  int
	value ast.Node
}

// pairs returns a mapping's entries, then those that it merges in with << and does not override.
func (d *decoder) pairs(node ast.Node, at place, depth int) (own []pair, ok bool) {
	mapping, ok := node.(*ast.MappingNode)
	if !ok || depth > maxNesting {
		if node != nil {
			at.errorf("must be a mapping of keys to values, as in {key: value}, with a space after each colon")
		}
		return nil, node == nil
	}
	var merged []pair
	lines := make(map[string]int, len(mapping.Values))
	for _, entry := range mapping.Values {
		next := pair{entry.Key.GetToken().Value, lineOf(entry.Key), entry.Value}
		if entry.Key.IsMergeKey() {
			merged = append(merged, d.merged(entry.Value, at, depth+1)...)
		} else if first, repeated := lines[next.name]; repeated {
			place{at.found, at.key(next.name).path, next.line}.errorf("is given twice; the first is on line %d", first)
		} else {
			own, lines[next.name] = append(own, next), next.line
		}
	}
	for _, next := range merged {
		if _, overridden := lines[next.name]; !overridden {
			own, lines[next.name] = append(own, next), next.line
		}
	}
	d.budget -= len(own)
	return own, true
}

func (d *decoder) merged(node ast.Node, at place, depth int) (all []pair) {
	node, _ = d.resolve(node, at)
	sequence, several := node.(*ast.SequenceNode)
	if !several || depth > maxNesting {
		all, _ = d.pairs(node, at, depth)
		return all
	}
	for _, item := range sequence.Values {
		all = append(all, d.merged(item, at, depth+1)...)
	}
	return all
}

func (d *decoder) namedSections(node ast.Node, into reflect.Value, at place) {
	pairs, _ := d.pairs(node, at, 0)
	into.Set(reflect.MakeMap(into.Type()))
	for _, entry := range pairs {
		section := newValue(into.Type().Elem())
		d.decode(entry.value, section, at.key(entry.name).foundOn(entry.line))
		into.SetMapIndex(reflect.ValueOf(entry.name), section)
	}
}

func (d *decoder) section(node ast.Node, into reflect.Value, at place) {
	pairs, ok := d.pairs(node, at, 0)
	if !ok {
		return
	}
	keys, fields := keysOf(into.Type())
	purpose := d.purpose
	for _, entry := range pairs {
		keyAt := at.key(entry.name).foundOn(entry.line)
		if index := slices.Index(keys, entry.name); index >= 0 {
			d.purpose = subkey(purpose, entry.name)
			d.decode(entry.value, into.FieldByIndex(fields[index]), keyAt)
			d.purpose = purpose
		} else if !at.found.full() {
			keyAt.errorf("unknown key: %s", suggestKey(entry.name, keys))
		}
	}
	if section, ok := reflect.TypeAssert[checker](into.Addr()); ok {
		section.check(at)
	}
}

// keysOf returns a section's keys, with the index of the field for each.
func keysOf(section reflect.Type) (keys []string, fields [][]int) {
	for _, field := range reflect.VisibleFields(section) {
		if key := field.Tag.Get("yaml"); key != "" {
			keys, fields = append(keys, key), append(fields, field.Index)
		}
	}
	return keys, fields
}

// suggestKey also recognises a real key at the wrong indentation.
func suggestKey(name string, keys []string) string {
	var homes []string
	findKey(reflect.TypeFor[Config](), "", name, &homes)
	if len(homes) == 1 {
		return "it belongs at " + homes[0] + "; check the indentation"
	}
	return suggest(name, keys)
}

func findKey(within reflect.Type, path, name string, homes *[]string) {
	switch within.Kind() {
	case reflect.Pointer:
		findKey(within.Elem(), path, name, homes)
	case reflect.Slice:
		findKey(within.Elem(), path+"[]", name, homes)
	case reflect.Map:
		findKey(within.Elem(), path+".NAME", name, homes)
	case reflect.Struct:
		keys, fields := keysOf(within)
		for i, key := range keys {
			home := subkey(path, key)
			if key == name && path == "" {
				*homes = append(*homes, "the top level")
			} else if key == name {
				*homes = append(*homes, home)
			}
			findKey(within.FieldByIndex(fields[i]).Type, home, name, homes)
		}
	default:
	}
}
