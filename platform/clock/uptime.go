// Package clock measures time in ways that neither a step of the wall clock nor a container changes.
package clock

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Uptime is the time since the kernel booted, suspensions included, as eBPF programs see it.
// It does not come from /proc/uptime or sysinfo, which containers rewrite.
func Uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // every kernel with eBPF has this clock
	return time.Duration(now.Nano()) - namespaceOffset()
}

// namespaceOffset is what a time namespace adds to the clock. It cannot change once a process is inside.
var namespaceOffset = sync.OnceValue(func() time.Duration {
	// The file describes the namespace of the process's children. A kernel without time namespaces has none of these.
	own, _ := os.Readlink("/proc/self/ns/time")
	children, _ := os.Readlink("/proc/self/ns/time_for_children")
	offsets, _ := os.ReadFile("/proc/self/timens_offsets")
	if own != children {
		return 0
	}
	return bootOffset(string(offsets))
})

// bootOffset reads timens_offsets, whose first kernels gave the clock's number for its name: see time_namespaces(7).
func bootOffset(offsets string) time.Duration {
	for line := range strings.Lines(offsets) {
		var (
			name                 string
			seconds, nanoseconds time.Duration
		)
		_, err := fmt.Sscan(line, &name, &seconds, &nanoseconds)
		if err == nil && (name == "boottime" || name == "7") {
			return seconds*time.Second + nanoseconds
		}
	}
	return 0
}
