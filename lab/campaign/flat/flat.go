// Package flat judges whether a process's use of a resource has stayed level through a long run.
package flat

import "slices"

// Windows is the number of equal parts that a run is cut into. The first is the warm-up.
const Windows = 6

// Series is one resource, sampled at a steady pace and at least once in each window.
type Series struct {
	Name string
	// Slack is the growth that is put down to chance.
	Slack   float64
	Samples []float64
}

// Level is a window's median, which a passing burst does not move.
func (s Series) Level(window int) float64 {
	part := s.Samples[len(s.Samples)*window/Windows : len(s.Samples)*(window+1)/Windows]
	return slices.Sorted(slices.Values(part))[len(part)/2]
}

// Growth is how far the last window lies above the first after the warm-up.
func (s Series) Growth() float64 { return s.Level(Windows-1) - s.Level(1) }

// Flat reports whether the growth is within the slack.
func (s Series) Flat() bool { return s.Growth() <= s.Slack }
