package datapath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/platform/clock"
	"tallygate/platform/host"
)

// Now returns the time since boot, suspensions included. It is the programs' clock.
func Now() time.Duration { return clock.Uptime() }

// checkCapabilities names what the process lacks, which the kernel's EPERM would not.
func checkCapabilities() error { return host.Require("the eBPF datapath", host.BPF, host.NetAdmin) }

// checkBPFFS makes sure that the folder is on a BPF file system, or will be once it is made.
func checkBPFFS(path string) error {
	var system unix.Statfs_t
	existing := path
	err := unix.Statfs(existing, &system)
	for errors.Is(err, fs.ErrNotExist) {
		existing = filepath.Dir(existing)
		err = unix.Statfs(existing, &system)
	}
	if err != nil {
		return explainPinDir(path, err)
	}
	if system.Type == unix.BPF_FS_MAGIC {
		return nil
	}
	mend := fmt.Sprintf("mkdir -p %s && mount -t bpf bpf %[1]s", host.Quote(path))
	if strings.HasPrefix(path, "/sys/fs/bpf/") {
		mend = "mount -t bpf bpf /sys/fs/bpf"
	}
	return fmt.Errorf("datapath.pin_dir %s is not on a BPF file system; run: %s", path, mend)
}

func explainPinDir(path string, err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("user %d may not use datapath.pin_dir %s; run: mkdir -p %[2]s && chown -R %[1]d %[2]s && chmod o+x %s",
			os.Geteuid(), host.Quote(path), host.Quote(filepath.Dir(path)))
	}
	return fmt.Errorf("datapath.pin_dir %s: %w", path, err)
}
