package flat

import "testing"

func TestOnlyLastingGrowthAfterTheWarmUpCounts(t *testing.T) {
	const samples, window = 603, 100
	step := func(from, to, height int) func(int) int {
		return func(i int) int {
			if from <= i && i < to {
				return height
			}
			return 0
		}
	}
	for name, c := range map[string]struct {
		at   func(i int) int
		flat bool
	}{
		"a warm-up":                   {func(i int) int { return min(i, window) }, true},
		"a sawtooth":                  {func(i int) int { return i % 7 * 10 }, true},
		"a burst at the end":          {step(samples-window/3, samples, 1000), true},
		"a step as high as the slack": {step(3*window, samples, 10), true},
		"a fall":                      {func(i int) int { return samples - i }, true},
		"a step above the slack":      {step(3*window, samples, 11), false},
		"a step in the last window":   {step(samples-window*2/3, samples, 11), false},
		"a slow leak":                 {func(i int) int { return i / 30 }, false},
		"a leak under a sawtooth":     {func(i int) int { return i%5*100 + i/20 }, false},
		"a leak after a costly start": {func(i int) int { return step(0, window, 1000)(i) + i/30 }, false},
	} {
		s := Series{Slack: 10}
		for i := range samples {
			s.Samples = append(s.Samples, float64(c.at(i)))
		}
		if s.Flat() != c.flat {
			t.Errorf("%s grows by %v: flat is %t", name, s.Growth(), s.Flat())
		}
	}
}
