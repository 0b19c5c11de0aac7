package memory

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"tallygate/lab/rig"
)

func TestGroupLimit(t *testing.T) {
	type file struct{ name, text string }
	for name, c := range map[string]struct {
		files []file
		want  uint64
	}{
		"no control groups": {nil, math.MaxInt64},
		"a slice above the unit": {[]file{
			{"proc/self/cgroup", "0::/system.slice/tallygate.service\n"},
			{"sys/fs/cgroup/system.slice/tallygate.service/memory.max", "max\n"},
			{"sys/fs/cgroup/system.slice/memory.max", "268435456\n"},
		}, 256 << 20},
		"a container": {[]file{{"proc/self/cgroup", "0::/\n"}, {"sys/fs/cgroup/memory.max", "1048576\n"}}, 1 << 20},
		"version 1, whose container sees its own group as the root": {[]file{
			{"proc/self/cgroup", "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n"},
			{"sys/fs/cgroup/memory/memory.limit_in_bytes", "2097152\n"},
		}, 2 << 20},
	} {
		root := t.TempDir()
		for _, f := range c.files {
			rig.Check(t, os.MkdirAll(filepath.Dir(filepath.Join(root, f.name)), 0o700))
			rig.Check(t, os.WriteFile(filepath.Join(root, f.name), []byte(f.text), 0o600))
		}
		got := groupLimit(root)
		if got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
