package memory

import (
	"math"
	"os"
	"path"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// heapPercent of the limit is where collections become more frequent, since passing the limit ends the process.
	heapPercent = 65
	// flowsPercent of the limit is the most that one source's open flows may take.
	flowsPercent = 25
	// runtimeData is mapped beside the heap and hardly touched, so only a data limit counts it.
	runtimeData = 64 << 20
)

// limit is the most memory that the process can have: the least of the machine's, its control group's and its data limit.
var limit = sync.OnceValue(func() uint64 {
	least := groupLimit("/")
	var data unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_DATA, &data) == nil {
		least = min(least, data.Cur-min(runtimeData, data.Cur/2))
	}
	var machine unix.Sysinfo_t
	if unix.Sysinfo(&machine) == nil {
		least = min(least, machine.Totalram*uint64(machine.Unit))
	}
	return least
})

// groupLimit is the least limit of the process's control groups and those above them, in either version.
func groupLimit(root string) uint64 {
	least := uint64(math.MaxInt64)
	groups, _ := os.ReadFile(path.Join(root, "proc/self/cgroup")) // without the file there is no limit to know of
	for line := range strings.Lines(string(groups)) {
		_, rest, _ := strings.Cut(strings.TrimSpace(line), ":")
		controller, group, _ := strings.Cut(rest, ":")
		file, known := map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}[controller]
		for group = path.Join("/", group); known; group = path.Dir(group) {
			text, _ := os.ReadFile(path.Join(root, "sys/fs/cgroup", controller, group, file))
			size, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
			if err == nil {
				least = min(least, size)
			}
			if group == "/" {
				break
			}
		}
	}
	return least
}

// keepWithinLimit leaves an operator's GOMEMLIMIT alone.
func keepWithinLimit() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(limit() / 100 * heapPercent))
	}
}

// FlowsThatFit returns how many open flows of a size, in bytes, a source may hold.
func FlowsThatFit(size uint64) int { return int(limit() / 100 * flowsPercent / size) }
