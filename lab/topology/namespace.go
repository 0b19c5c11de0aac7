package topology

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
)

// Namespace is a network namespace with its loopback up, which sends nothing of its own accord.
type Namespace struct {
	// Netlink changes the namespace's links, addresses and routes from any goroutine.
	// Its conntrack and XFRM methods act on the calling thread's namespace: use them inside Do.
	Netlink *netlink.Handle

	t      T
	handle netns.NsHandle
	quiet  sync.Once
}

// NewNamespace makes an empty namespace. A test that is not root is skipped.
func NewNamespace(t T) *Namespace {
	t.Helper()
	needRoot(t)
	n := &Namespace{t: t}
	var err error
	onThread(func() { n.handle, err = netns.New() })
	check(t, "make a network namespace", err)
	t.Cleanup(func() { _ = n.handle.Close() })
	n.Do(func() { n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE) })
	check(t, "open netlink", err)
	t.Cleanup(n.Netlink.Close)
	n.Sysctl("net.ipv6.conf.default.addr_gen_mode", "1") // no link-local address
	n.Sysctl("net.ipv6.conf.default.accept_dad", "0")
	n.Sysctl("net.ipv6.conf.default.router_solicitations", "0")
	check(t, "bring lo up", n.Netlink.LinkSetUp(n.Link("lo")))
	return n
}

func needRoot(t T) {
	t.Helper()
	if test, ok := t.(testing.TB); ok {
		rig.NeedRoot(test)
	} else if os.Geteuid() != 0 {
		t.Fatalf("network namespaces need root")
	}
}

// Do runs work inside the namespace, on the calling goroutine. Sockets that it opens stay
// there; goroutines that it starts are outside.
func (n *Namespace) Do(work func()) {
	onThread(func() {
		if err := netns.Set(n.handle); err != nil {
			panic(fmt.Errorf("enter a network namespace: %w", err))
		}
		work()
	})
}

// onThread lets work change the thread's namespace. The thread is put back and not thrown away,
// since its death would kill every child process that it ever started.
func onThread(work func()) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		panic(fmt.Errorf("open this thread's network namespace: %w", err))
	}
	defer home.Close()
	defer func() {
		if err := netns.Set(home); err != nil {
			panic(fmt.Errorf("leave a network namespace: %w", err))
		}
		runtime.UnlockOSThread()
	}()
	work()
}

// Path names the namespace to other programs.
func (n *Namespace) Path() string { return descriptorPath(int(n.handle)) }

func descriptorPath(fd int) string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd) }

// Command prepares a program that enters only the network namespace, and dies with this process.
// It needs nsenter, which becomes the program: signals reach it directly.
func (n *Namespace) Command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command("nsenter", append([]string{"--net=" + n.Path(), "--", name}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// Run runs a program inside the namespace to its end, and returns what it printed.
func (n *Namespace) Run(name string, args ...string) string {
	n.t.Helper()
	if test, ok := n.t.(testing.TB); ok {
		rig.NeedTools(test, name)
	}
	cmd := exec.Command(name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	var (
		output []byte
		err    error
	)
	n.Do(func() { output, err = cmd.CombinedOutput() })
	check(n.t, fmt.Sprintf("%v printed %q", cmd, output), err)
	return string(output)
}

// Sysctl changes one of the namespace's own settings, such as net.ipv4.ip_forward.
func (n *Namespace) Sysctl(name, value string) {
	n.t.Helper()
	var err error
	n.Do(func() { err = os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0) })
	check(n.t, "set "+name, err)
}
