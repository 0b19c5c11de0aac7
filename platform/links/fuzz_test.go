package links

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzNames holds Overlap to any name that both patterns match, and has the counters of that name read.
// It also reads any text as the table of counters.
func FuzzNames(f *testing.F) {
	f.Add("ppp*", "*[0-9]", "ppp7")
	f.Add(`eth?.\1`, "e[^a]h0.*", "eth0.1")
	f.Add("wan[éa]", "wan[éb]", "wané")
	f.Add("Inter-| Receive\n  wan0: 5 1 0 0 0 0 0 0 7 1 0 0 0 0 0 0\n", "", "")
	f.Fuzz(func(t *testing.T, a, b, name string) {
		if octets := (&Meter{Interfaces: Patterns{"*"}}).take(a); octets != 0 {
			t.Errorf("a first reading of %q counts %d octets", a, octets)
		}
		// After a star, path.Match may start within a character.
		if !utf8.ValidString(a+" "+b+" "+name) || utf8.RuneCountInString(name) < len(name) && strings.Contains(a+b, "*") {
			return
		}
		if (Patterns{a, b, name}).Validate() != nil || IsGlob(name) || !(Patterns{a}).Match(name) {
			return
		}
		if (Patterns{b}).Match(name) && !Overlap(a, b) {
			t.Errorf("%q and %q both match %q, but do not overlap", a, b, name)
		}
		meter := Meter{Interfaces: Patterns{a}}
		line := func(octets int) string {
			return fmt.Sprintf("%6s:%s\n", name, strings.Repeat(fmt.Sprint(" ", octets), 16))
		}
		if first, second := meter.take(line(5)), meter.take(line(8)); first != 0 || second != 6 {
			t.Errorf("%q counted %d and then %d octets", name, first, second)
		}
	})
}
