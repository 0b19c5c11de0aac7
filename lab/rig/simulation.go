package rig

import (
	"flag"
	"iter"
	"maps"
	"slices"
	"testing"
)

// Seeds are the schedules that a simulation runs.
type Seeds struct{ first, count int }

// SeedFlags gives a test binary the flags -schedules and -seed.
func SeedFlags(usualCount int) *Seeds {
	var s Seeds
	flag.IntVar(&s.count, "schedules", usualCount, "how many seeded schedules TestSimulation runs")
	flag.IntVar(&s.first, "seed", 0, "the seed of the first, to repeat a failure or to split a long run")
	return &s
}

// Each yields the seeds in order, until the test has failed.
func (s *Seeds) Each(t testing.TB) iter.Seq[int] {
	return func(yield func(int) bool) {
		for seed := s.first; seed < s.first+s.count && !t.Failed(); seed++ {
			if !yield(seed) {
				return
			}
		}
	}
}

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
