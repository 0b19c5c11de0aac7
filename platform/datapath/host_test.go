package datapath

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
	"tallygate/platform/links"
)

func expectError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v, want an error with %q", err, part)
		}
	}
}

func TestRefusals(t *testing.T) {
	s := newSite(t, topology.NewNamespace(t), Auto)
	a := s.claim()
	_, err := s.open()
	expectError(t, err, "a running agent is using", s.pinDir)
	_, _, err = a.CountFlows(links.Patterns{"lo"}, 0)
	expectError(t, err, "max_flows")
	_, _, err = a.CountFlows(links.Patterns{"a["}, 1)
	expectError(t, err, `"a["`)

	rig.Check(t, a.pins.held[identityMap].Put(uint32(0), identity{Layout: layoutVersion + 1}))
	a.stop()
	_, err = s.open()
	expectError(t, err, "layout 2", "tallygate detach")
	rig.Check(t, s.detach())

	s.method = "xdp"
	_, err = s.open()
	expectError(t, err, "auto, tcx or clsact")

	s.pinDir = filepath.Join(t.TempDir(), "pins")
	_, err = s.open()
	expectError(t, err, "not on a BPF file system", "mount -t bpf bpf "+s.pinDir)
	if exists(s.pinDir) {
		t.Error("the refused folder was made")
	}
}

const (
	nobody = 65534
	// childMethod makes the test binary act as an unprivileged agent, with a BPF file system on descriptor 3.
	childMethod = "TALLYGATE_TEST_ATTACH"
)

func TestMain(m *testing.M) {
	if method := os.Getenv(childMethod); method != "" {
		if err := meterLoopback(Method(method)); err != nil {
			fmt.Println(err)
			refusal, refused := errors.AsType[*ebpf.VerifierError](err)
			if refused {
				fmt.Printf("%-30v\n", refusal) // the last lines of its log
			}
			os.Exit(1)
		}
		return
	}
	os.Exit(m.Run())
}

// meterLoopback starts, restarts and detaches, and prints what it counted.
func meterLoopback(method Method) error {
	const pinDir = "/proc/self/fd/3/tallygate"
	log := slog.New(slog.DiscardHandler)
	for _, subscribers := range []bool{false, true} {
		d, err := Open(Options{PinDir: pinDir, Attach: method, Subscribers: subscribers, PCN: subscribers, Alarms: alarm.NewSet(log), Log: log})
		if err != nil {
			return err
		}
		if _, _, err := d.CountFlows(links.Patterns{"lo"}, 10); err != nil {
			return err
		}
		if subscribers {
			credit, err := d.Enforce(links.Patterns{"lo"}, CreditSettings{Unknown: DropUnknown})
			if err != nil {
				return err
			}
			_, err = d.MarkPCN(edgeSettings("lo"))
			if err := errors.Join(err, credit.SetCategoryMap("none", nil), credit.Add(alice, &Terms{})); err != nil {
				return err
			}
		}
		conn, err := net.ListenPacket("udp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		_, err = conn.WriteTo(zeros(72), conn.LocalAddr())
		if err := errors.Join(err, conn.Close(), d.Close()); err != nil {
			return err
		}
	}
	return Detach(pinDir, "", func(remains Remains) error {
		return errors.Join(remains.Tables.Peek(func(flow *Flow) { fmt.Println(flow.Octets, "octets") }), remains.Tables.Swap())
	})
}

func TestUnprivileged(t *testing.T) {
	eachMethod(t, func(t *testing.T, method Method) {
		s := newSite(t, topology.NewNamespace(t), method)
		bpffs, err := os.Open(filepath.Dir(s.pinDir))
		rig.Check(t, err)
		defer bpffs.Close()
		run := func(capabilities ...uintptr) (output string, err error) {
			child := exec.CommandContext(t.Context(), "/proc/self/exe")
			child.Env, child.ExtraFiles, child.Dir = []string{childMethod + "=" + string(method)}, []*os.File{bpffs}, "/"
			child.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}, AmbientCaps: capabilities}
			s.Do(func() {
				var printed []byte
				printed, err = child.CombinedOutput()
				output = string(printed)
			})
			if err != nil {
				err = errors.New(output)
			}
			return output, err
		}

		_, err = run(unix.CAP_NET_ADMIN)
		expectError(t, err, "needs CAP_BPF:", "setcap")
		rig.Check(t, os.Mkdir(s.pinDir, 0o700))
		_, err = run(unix.CAP_NET_ADMIN, unix.CAP_BPF)
		expectError(t, err, "chown -R 65534")

		rig.Check(t, os.Chown(s.pinDir, nobody, nobody))
		output, err := run(unix.CAP_NET_ADMIN, unix.CAP_BPF)
		rig.Check(t, err)
		if output != strings.Repeat("100 octets\n", 4) {
			t.Errorf("two datagrams, each sent and received, gave %q", output)
		}
		s.expectBare("lo")
	})
}
