package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

func within[T cmp.Ordered](at place, value, low, high T) {
	if value < low || value > high {
		at.errorf("%v is out of range: use %v to %v", value, low, high)
	}
}

func oneOf[T ~string](at place, value T, choices ...T) {
	if !slices.Contains(choices, value) {
		at.errorf("%q is not known: %s", value, suggest(value, choices))
	}
}

func oneOfIfGiven[T ~string](at place, value T, choices ...T) {
	if at.given() {
		oneOf(at, value, choices...)
	}
}

func namesOf[T any](sections map[string]T) []string { return slices.Sorted(maps.Keys(sections)) }

func refersTo[T any](at place, name string, sections map[string]T, section string) {
	if _, found := sections[name]; found {
		return
	}
	advice := fmt.Sprintf("add it under %s", section)
	if len(sections) > 0 {
		advice = suggest(name, namesOf(sections))
	}
	at.errorf("%q is not in %s: %s", name, section, advice)
}

// suggest names the choice that a word is probably a misspelling of, or else all of them.
func suggest[T ~string](word T, choices []T) string {
	fold := strings.NewReplacer("_", "", "-", "", " ", "")
	typed := fold.Replace(strings.ToLower(string(word[:min(len(word), 64)])))
	names := make([]string, len(choices))
	best, bestDistance := "", len(typed)/3+2
	for i, choice := range choices {
		names[i] = string(choice)
		if distance := levenshtein.ComputeDistance(typed, fold.Replace(names[i])); distance < bestDistance {
			best, bestDistance = names[i], distance
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "use one of " + strings.Join(names, ", ")
}

// unique remembers the values in a list, to report one that repeats.
type unique[T comparable] map[T]place

func (u unique[T]) add(at place, value T) {
	if first, repeated := u[value]; repeated {
		at.errorf("%v is already used on line %d", value, first.line)
		return
	}
	u[value] = at
}

func requireItems[T any](at place, list []T, item string) {
	if len(list) == 0 {
		at.errorf("needs at least one %s", item)
	}
}

func limitItems[T any](at place, list []T, most int) { atMost(at, len(list), most, "entries") }

func atMost(at place, count, most int, unit string) {
	if count > most {
		at.errorf("has %d %s, and the limit is %d", count, unit, most)
	}
}
