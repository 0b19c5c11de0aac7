package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"tallygate/lab/daemon"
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
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// procValue reads a number from one of a process's "name: value" files, or 0 once it has ended.
func procValue(process *daemon.Process, file, name string) uint64 {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", process.PID(), file))
	_, rest, _ := strings.Cut(string(text), "\n"+name+":")
	fields := append(strings.Fields(rest), "")
	value, _ := strconv.ParseUint(fields[0], 10, 64)
	return value
}

// megabytes reads a size from a process's status, such as RssAnon or VmRSS.
func megabytes(process *daemon.Process, name string) float64 {
	return float64(procValue(process, "status", name)) * 1024 / 1e6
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
