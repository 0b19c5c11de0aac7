package config

import (
	"errors"
	"os"
	"strings"
	"testing"

	"tallygate/lab/rig"
)

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("? [a]\n: &b !!str c\n<<: [*b, {d: |\n  e\n}]"))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, _, err := Parse("a.yaml", data)
		if problems, _ := errors.AsType[Problems](err); (c == nil) != (len(problems) > 0) {
			t.Errorf("got %v with the error %v", c, err)
		}
	})
}

// FuzzFromAPI takes its input as a request's body and as the stored file. Whatever is accepted must
// mean the same in the form in which it is stored.
func FuzzFromAPI(f *testing.F) {
	f.Add([]byte(granting))
	f.Add([]byte(`crane: {listen: , sessions: [&a {id: 0x10, name: "a\"b\\c\n<é😀> # \t", servers: [{address: "::1"}]}, {<<: *a, id: 2, name: b}]}`))
	f.Add([]byte("subscribers: {interfaces: [a*]}\npolicies: {a: {credit: none, category_map: b}}\n" +
		"category_maps:\n  b:\n  - {name: c, free: yes, match: {protocol: tcp, ports: [1-2], remote: [192.0.2.0/24]}}\n  - name: d\n"))
	f.Add([]byte(`{"version": 1, "by": "a", "at": "2026-01-02T03:04:05Z", "config": {"spool": {"max_size": "1.5GiB"}}}`))
	local := localFile(f, f.TempDir(), granting)
	rig.Check(f, os.Mkdir(string(local.StateDir), 0o700))
	f.Fuzz(func(t *testing.T, data []byte) {
		accepted, err := local.Propose(data, Author{})
		if err != nil {
			rig.Check(t, os.WriteFile(local.StoredPath(), data, 0o600))
			accepted, err = local.InForce()
			rig.Check(t, os.Remove(local.StoredPath()))
		}
		if err != nil {
			return
		}
		again, err := local.Propose(accepted.Document, Author{})
		rig.Check(t, err)
		if changed := accepted.Differences(again); len(changed) > 0 || again.ETag() != accepted.ETag() {
			t.Errorf("%s came back as %s, which differs in %v", accepted.Document, again.Document, changed)
		}
	})
}

// FuzzQuantities requires that a size or rate is never negative, and is printed as it can be read.
func FuzzQuantities(f *testing.F) {
	for _, seed := range []string{"1.5 GiB", "1_000", "100Mbit/s", ".5kbps", "18446744073709551615B"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var size, sizeAgain Size
		if size.UnmarshalText([]byte(text)) == nil {
			if err := sizeAgain.UnmarshalText([]byte(size.String())); err != nil || sizeAgain != size || strings.Contains(text, "-") {
				t.Errorf("%q is %v, and then %v, %v", text, size, sizeAgain, err)
			}
		}
		var rate, rateAgain Rate
		if rate.UnmarshalText([]byte(text)) == nil {
			if err := rateAgain.UnmarshalText([]byte(rate.String())); err != nil || rateAgain != rate || strings.Contains(text, "-") {
				t.Errorf("%q is %v, and then %v, %v", text, rate, rateAgain, err)
			}
		}
	})
}
