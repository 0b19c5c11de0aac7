package audit

import (
	"slices"
	"testing"
	"time"
)

func TestBalance(t *testing.T) {
	type sample struct{ counted, seen int64 }
	repeat := func(count int, samples ...sample) []sample { return slices.Repeat(samples, count) }
	for name, c := range map[string]struct {
		queue   int64
		samples []sample
		// foundAt and clearAt number the samples from 1. They are 0 for never.
		foundAt, clearAt int
	}{
		"equal":                         {samples: repeat(100, sample{5000, 5000})},
		"offloaded buffers":             {samples: repeat(100, sample{1000, 44_000})},
		"a few strays":                  {samples: repeat(1000, sample{5, 0})},
		"counters that are read seldom": {samples: repeat(50, sample{0, 1e6}, sample{0, 1e6}, sample{3e6, 1e6})},
		"a first reading that was old":  {samples: append([]sample{{2e6, 1e6}}, repeat(10, sample{1e6, 1e6})...)},
		"one late sample":               {samples: []sample{{0, 0}, {500, 0}, {0, 500}, {0, 0}}},
		"a queue that stands and then drains": {
			queue: deepestQueue, samples: slices.Concat([]sample{{0, 0}, {0, 10_000}}, repeat(500, sample{900, 900}), repeat(10, sample{1000, 0})),
		},
		"one burst":              {samples: append([]sample{{0, 0}, {400, 0}}, repeat(40, sample{})...), foundAt: 3, clearAt: 32},
		"a share of the traffic": {samples: append([]sample{{0, 0}}, repeat(100, sample{1100, 1000})...), foundAt: 4},
		"after offloaded traffic": {
			samples: slices.Concat(repeat(10, sample{1000, 44_000}), repeat(3, sample{}), repeat(5, sample{400, 0})), foundAt: 15,
		},
	} {
		b := balance{queue: c.queue}
		var foundAt, clearAt int
		for i, s := range c.samples {
			b.add(s.counted, s.seen, time.Duration(i)*interval, time.Duration(i+1)*interval)
			if b.found() && foundAt == 0 {
				foundAt = i + 1
			}
			if !b.found() && foundAt != 0 && clearAt == 0 {
				clearAt = i + 1
			}
		}
		if foundAt != c.foundAt || clearAt != c.clearAt {
			t.Errorf("%s: found at sample %d and clear at %d, want %d and %d", name, foundAt, clearAt, c.foundAt, c.clearAt)
		}
	}
}
