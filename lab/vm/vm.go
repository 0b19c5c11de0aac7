// Package vm runs tests on Debian's own kernel under QEMU. That kernel has what a build
// machine often lacks (SCTP, VLANs, PPP), and it is the one that gateways run.
//
//	func TestOverSCTP(t *testing.T) {
//		if !vm.Inside() {
//			vm.Rerun(t, vm.Options{Modules: []string{"sctp"}})
//			return
//		}
//		...
//	}
//
// It needs the Debian packages qemu-system-x86 and busybox-static, and a run of fetch-kernel.sh.
package vm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"tallygate/lab/rig"
)

const (
	kernelDir  = "/var/cache/tallygate-lab/kernel"
	qemu       = "qemu-system-x86_64"
	insideFlag = "TALLYGATE_VM"
	exitMarker = "tallygate-vm: exit status "

	// guestLimit ends the tests with a stack dump; hostLimit ends a machine that hangs.
	guestLimit = 8 * time.Minute
	hostLimit  = guestLimit + time.Minute
)

// Options say what to run in the machine and what it needs there.
type Options struct {
	Run      string   // which of the calling package's tests, as for -run; by default the calling test
	Skip     string   // which of those to leave out, as for -skip
	Modules  []string // kernel modules to load, with those that they depend on; none loads by itself
	Programs []string // host programs, by name or path, put on the PATH with their shared libraries
	Files    []string // host files or folders, copied to the same paths
	Env      []string // NAME=value, for the tests
	Disks    []string // raw images, as /dev/vda and so on; they need the modules virtio_pci and virtio_blk
}

// Inside reports whether this process runs in the virtual machine.
func Inside() bool {
	return os.Getenv(insideFlag) != ""
}

// Rerun builds the calling package's tests and runs them as root in a new machine, in the same
// working directory, with /proc, /sys, /dev, /run, /tmp, /sys/fs/bpf, lo and BusyBox's programs.
// It fails with the machine's output if a test there fails or skips, or if none runs.
func Rerun(t *testing.T, options Options) {
	t.Helper()
	output, err := run(t, options)
	if err != nil {
		t.Fatalf("in the virtual machine: %v\n%s", err, output)
	}
	t.Log(output)
}

func run(t *testing.T, options Options) (output string, err error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), hostLimit)
	defer cancel()
	printed, err := prepare(ctx, t, options).CombinedOutput()
	output = strings.ReplaceAll(string(printed), "\r", "")
	if err != nil {
		return output, fmt.Errorf("%s: %w", qemu, errors.Join(err, ctx.Err()))
	}
	return output, verdict(output)
}

// prepare builds the machine's image, and returns the command that boots it.
func prepare(ctx context.Context, t *testing.T, options Options) *exec.Cmd {
	t.Helper()
	needMachine(t)
	rig.NeedTools(t, options.Programs...)
	if options.Run == "" {
		top, _, _ := strings.Cut(t.Name(), "/")
		options.Run = "^" + regexp.QuoteMeta(top) + "$"
	}
	image := filepath.Join(t.TempDir(), "initramfs")
	rig.Check(t, os.WriteFile(image, buildImage(t, buildTests(t), options), 0o600))
	machine := exec.CommandContext(ctx, qemu,
		"-accel", "tcg", "-smp", "2", "-m", "768", "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", filepath.Join(kernelDir, "vmlinuz"), "-initrd", image,
		// Emulated timers fail the kernel's check on a busy host, and the self-tests only cost time.
		"-append", "console=ttyS0 quiet panic=-1 no_timer_check cryptomgr.notests mitigations=off")
	for _, disk := range options.Disks {
		// The host keeps its power, so it need not sync.
		machine.Args = append(machine.Args, "-drive", "if=virtio,format=raw,cache=unsafe,file="+strings.ReplaceAll(disk, ",", ",,"))
	}
	machine.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return machine
}

func needMachine(t *testing.T) {
	t.Helper()
	if Inside() {
		t.Fatal("vm.Rerun was called inside the virtual machine; check vm.Inside first")
	}
	if runtime.GOARCH != "amd64" {
		rig.Missing(t, "an amd64 host")
	}
	rig.NeedTools(t, "go", "ldd", "busybox", qemu)
	if _, err := os.Stat(filepath.Join(kernelDir, "vmlinuz")); err != nil {
		rig.Missing(t, "Debian's kernel (run lab/vm/fetch-kernel.sh as root)")
	}
}

func buildTests(t *testing.T) string {
	t.Helper()
	binary := filepath.Join(t.TempDir(), "tests")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-race=false", "-vet=off", "-ldflags=-s -w", "-o", binary, ".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the tests for the virtual machine: %v\n%s", err, output)
	}
	return binary
}

func verdict(output string) error {
	switch {
	case !strings.Contains(output, exitMarker):
		return errors.New("it stopped before the tests ended")
	case !strings.Contains(output, exitMarker+"0\n"):
		return errors.New("the tests failed")
	case strings.Contains(output, "--- SKIP"):
		return errors.New("a test was skipped")
	case !strings.Contains(output, "--- PASS"):
		return errors.New("no test ran")
	default:
		return nil
	}
}
