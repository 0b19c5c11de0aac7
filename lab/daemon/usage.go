package daemon

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// Value reads a number from one of the process's "name: value" files in /proc, or 0 once it has ended.
func (p *Process) Value(file, name string) uint64 {
	text, _ := os.ReadFile(p.proc(file))
	_, rest, _ := strings.Cut(string(text), "\n"+name+":")
	fields := append(strings.Fields(rest), "")
	value, _ := strconv.ParseUint(fields[0], 10, 64)
	return value
}

// Megabytes reads a size from the process's status, such as RssAnon or VmRSS.
func (p *Process) Megabytes(name string) float64 {
	return float64(p.Value("status", name)) * 1024 / 1e6
}

// KernelMaps returns the megabytes of the eBPF maps that the process holds.
func (p *Process) KernelMaps() (total float64) {
	descriptors, _ := os.ReadDir(p.proc("fdinfo"))
	seen := map[uint64]bool{0: true}
	for _, descriptor := range descriptors {
		info := "fdinfo/" + descriptor.Name()
		if id := p.Value(info, "map_id"); !seen[id] {
			seen[id] = true
			total += float64(p.Value(info, "memlock")) / 1e6
		}
	}
	return total
}

func (p *Process) proc(file string) string { return fmt.Sprintf("/proc/%d/%s", p.PID(), file) }
