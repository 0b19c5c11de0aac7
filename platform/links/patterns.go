package links

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode"

	"tallygate/platform/alarm"
)

// AlarmAbsent is raised, with the name as its subject, while an interface that is given by a plain name does not exist.
const AlarmAbsent alarm.Name = "interface_absent"

const (
	maxName    = 15 // IFNAMSIZ, less the terminator
	maxPattern = 64
)

// Patterns selects links by name. Each is a plain name, or a glob with *, ? and [a-z].
type Patterns []string

// IsGlob tells a glob from a plain name.
func IsGlob(pattern string) bool { return strings.ContainsAny(pattern, `*?[\`) }

// Validate reports every pattern that no interface could match.
func (p Patterns) Validate() error {
	var problems []error
	for _, pattern := range p {
		problems = append(problems, validate(pattern))
	}
	return errors.Join(problems...)
}

func validate(pattern string) error {
	forbidden := func(r rune) bool { return r == '/' || r == ':' || unicode.IsSpace(r) || unicode.IsControl(r) }
	switch {
	case pattern == "":
		return errors.New("an interface name is empty")
	case len(pattern) > maxPattern:
		return fmt.Errorf("interface pattern %.20q... is longer than %d bytes", pattern, maxPattern)
	case strings.ContainsFunc(pattern, forbidden):
		return fmt.Errorf("interface %q: a name has no slash, colon, space or control character", pattern)
	case !IsGlob(pattern) && len(pattern) > maxName:
		return fmt.Errorf("interface %q: a name has at most %d bytes", pattern, maxName)
	}
	if _, err := path.Match(pattern, ""); err != nil {
		return fmt.Errorf("interface pattern %q is malformed: use *, ? and [a-z]", pattern)
	}
	return nil
}

// Match reports whether any pattern selects the name.
func (p Patterns) Match(name string) bool {
	return slices.ContainsFunc(p, func(pattern string) bool {
		matched, _ := path.Match(pattern, name) // a malformed pattern matches nothing
		return matched
	})
}

// Select returns the links that match.
func (p Patterns) Select(present []Link) []Link {
	return slices.DeleteFunc(slices.Clone(present), func(link Link) bool { return !p.Match(link.Name) })
}

// Absent returns the plain names that no link has. A glob may match nothing.
func (p Patterns) Absent(present []Link) []string {
	return slices.DeleteFunc(slices.Clone(p), func(pattern string) bool {
		return IsGlob(pattern) || slices.ContainsFunc(present, func(link Link) bool { return link.Name == pattern })
	})
}
