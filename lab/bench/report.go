package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// rounds is how often a timing is repeated. Peers take turns within each round, and the median counts.
// The long timings have fewRounds.
const rounds, fewRounds = 5, 3

// figure prints one line of results.
func figure(name, format string, args ...any) {
	fmt.Printf("  %-46s %s\n", name, fmt.Sprintf(format, args...))
}

// verdict says whether a target holds.
func verdict(target string, met bool) string {
	if met {
		return "(target " + target + ": met)"
	}
	return "(target " + target + ": MISSED)"
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

func must(t topology.T, err error) {
	t.Helper()
	rig.Check(t, err)
}

// watchMemory gives, once a process has ended, the most anonymous memory that it was seen with, in megabytes.
func watchMemory(process *daemon.Process) <-chan float64 {
	result := make(chan float64, 1)
	go func() {
		var peak float64
		for ; !process.Exited(); time.Sleep(2 * time.Millisecond) {
			peak = max(peak, process.Megabytes("RssAnon"))
		}
		result <- peak
	}()
	return result
}

// peakAnonymous waits for a process to succeed, and returns the peak of its memory.
func peakAnonymous(process *daemon.Process) float64 {
	peak := <-watchMemory(process)
	process.Succeed()
	return peak
}
