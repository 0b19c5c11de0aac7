package rig

import (
	"maps"
	"slices"
	"testing"
)

// Events counts what happened in the schedules of a simulation, by name.
type Events map[string]int

// Add counts one.
func (e Events) Add(name string) { e[name]++ }

// Require logs the counts, and fails the test if one of the named events never happened.
func (e Events) Require(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range slices.Sorted(maps.Keys(e)) {
		t.Logf("%10d %s", e[name], name)
	}
	for _, name := range names {
		if e[name] == 0 && !t.Failed() {
			t.Errorf("no schedule had %s", name)
		}
	}
}
