package system_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/lab/daemon"
	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/spool"
	"tallygate/spool/record"
)

const (
	blockRecords = 1024
	backlogFlow  = 100 // octets
)

// storeBacklog leaves blocks of flows in a stopped agent's spool, and returns the file.
func storeBacklog(t *testing.T, s *daemon.Site, blocks int) []byte {
	opened := s.OpenSpool()
	var update spool.Update
	for range blocks * blockRecords {
		update.Records.AddFlow(&record.Flow{
			Octets: backlogFlow, Packets: 1, Source: netip.MustParseAddr("198.18.0.1"), Destination: netip.MustParseAddr("198.19.0.1"),
		})
	}
	rig.Check(t, opened.Commit(&update))
	rig.Check(t, opened.Close())
	file, err := os.ReadFile(spool.Path(s.Path("state")))
	rig.Check(t, err)
	return file
}

func TestAgentStartsWithEitherHeaderPageTorn(t *testing.T) {
	t.Parallel()
	const pageSize = 4096
	for page := range 2 {
		s := daemon.NewSite(t, nil)
		s.Configure(s.Billing())
		file := storeBacklog(t, s, 2)
		clear(file[page*pageSize+40 : (page+1)*pageSize])
		s.Write("state/spool.db", file)
		s.Launch("spool", "check", "-c", s.Config()).Succeed()
		agent := s.StartAgent()
		s.Collect(1, "bills.jsonl")
		agent.Until("every record is acknowledged", func() bool { return s.Status().Spool.Records == 0 })
		agent.Stop()
		billed := s.Records("bills.jsonl").Traffic().Octets
		if billed != 2*blockRecords*backlogFlow || !strings.Contains(agent.Stderr(), "torn") {
			t.Errorf("page %d: %d octets are billed, and the agent said:\n%s", page, billed, agent.Stderr())
		}
	}
}

func TestEveryStartOnABadBlockEndsWithTheMessage(t *testing.T) {
	t.Parallel()
	const blocks = 10
	s := newPostpaidSite(t, "unknown: drop").Site // its start is long enough for the damage to be found meanwhile
	sound := storeBacklog(t, s, blocks)
	for start := range 12 {
		if start == 6 { // until now, no server has asked for any block
			s.Collect(1, "bills.jsonl")
		}
		file := bytes.Clone(sound)
		bytes.Split(file, []byte("TGBLOCK1"))[1+start%blocks][start*start*start] ^= 1 << (start % 8)
		s.Write("state/spool.db", file)
		agent := s.Launch("run", "-c", s.Config())
		status := agent.Wait()
		if status != 1 || !strings.Contains(agent.Stderr(), "is damaged") || strings.Contains(agent.Stderr(), "goroutine") {
			t.Fatalf("start %d ended with %d:\n%s", start, status, agent.Stderr())
		}
	}
}

// stateDisk puts a site's state on an ext4 file system of its own.
type stateDisk struct {
	t          *testing.T
	image, dir string
}

func newStateDisk(t *testing.T, s *daemon.Site) stateDisk {
	rig.NeedTools(t, "mkfs.ext4", "mount")
	d := stateDisk{t, s.Path("disk"), s.Path("state")}
	rig.Check(t, os.Mkdir(d.dir, 0o700))
	d.run("mkfs.ext4", "-q", d.image, "32M")
	d.run("mount", "-o", "loop", d.image, d.dir)
	t.Cleanup(func() { rig.Check(t, unix.Unmount(d.dir, unix.MNT_DETACH)) })
	return d
}

func (d stateDisk) run(name string, args ...string) {
	daemon.Start(d.t, exec.Command(name, args...)).Succeed()
}

// refuseWrites makes the open spool take no write, or take them again.
func (d stateDisk) refuseWrites(refuse bool) {
	const immutable = 0x10 // FS_IMMUTABLE_FL
	file, err := os.Open(spool.Path(d.dir))
	rig.Check(d.t, err)
	defer file.Close()
	flags, err := unix.IoctlGetUint32(int(file.Fd()), unix.FS_IOC_GETFLAGS)
	rig.Check(d.t, err)
	flags &^= immutable
	if refuse {
		flags |= immutable
	}
	rig.Check(d.t, unix.IoctlSetPointerInt(int(file.Fd()), unix.FS_IOC_SETFLAGS, int(flags)))
}

// Every component here has something to commit when it stops, and so has the reload.
func TestSIGTERMEndsTheAgentOnADiskThatTakesNoWrite(t *testing.T) {
	t.Parallel()
	s := newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 1 << 30, Grant: 100_000})
	disk := newStateDisk(t, s.Site.Site)
	sections := []string{gyPolicy, gyPatient, gysite.Diameter(s.StartOCS("ocs.example.net")), s.Billing()}
	const collectors = "collectors: {active_timeout: %ds, idle_timeout: 1s, kernel: {interfaces: [lan0]}}"
	s.admit(append(sections, fmt.Sprintf(collectors, 1))...)
	s.Collect(1, "bills.jsonl")
	disk.refuseWrites(true)
	s.Gateway.Up(topology.IPv4).UDP(20, gyDatagram)
	s.agent.Until("the alarm is raised", func() bool { return strings.Contains(s.agent.Stderr(), "spool_write_failed") })
	s.Charge(append(sections, fmt.Sprintf(collectors, 2))...)
	s.agent.Signal(syscall.SIGHUP)

	began := time.Now()
	s.agent.Signal(syscall.SIGTERM)
	status, log := s.agent.Wait(), s.agent.Stderr()
	if status != 1 || !strings.Contains(log, "the disk takes no write") || strings.Contains(log, "did not stop") {
		t.Fatalf("after %v it ended with %d:\n%s", time.Since(began), status, log)
	}
	t.Logf("it ended after %v", time.Since(began))

	disk.refuseWrites(false)
	s.agent = s.StartAgent()
	s.Ask("subscriber", "del", gysite.Subscriber).Succeed()
	delivered := s.expectExact()
	s.agent.Until("the flows are billed once", func() bool { return s.Records("bills.jsonl").Traffic().Octets == delivered })
}

// makeFlows sends one datagram of each of many flows, and waits until the gateway has forwarded them.
func makeFlows(t *testing.T, g *topology.Gateway, flows int) {
	const ports, batch = 50_000, 500
	g.Up(topology.IPv4).UDP(1, 10) // so that no datagram waits for ARP
	before := g.Uplink().Packets
	var socket int
	var err error
	g.Client.Namespace.Do(func() { socket, err = unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_UDP) })
	rig.Check(t, err)
	defer func() { rig.Check(t, unix.Close(socket)) }()
	server := &unix.SockaddrInet4{Addr: g.Server.Address(topology.IPv4).As4()}
	header := rig.Hex("0000 0000 0008 0000")
	for flow := range flows {
		binary.BigEndian.PutUint16(header, uint16(10_000+flow%ports))
		binary.BigEndian.PutUint16(header[2:], uint16(10_000+flow/ports))
		rig.Check(t, unix.Sendto(socket, header, 0, server))
		sent := flow + 1
		if sent%batch == 0 || sent == flows {
			rig.Eventually(t, "the datagrams arrive", func() bool { return g.Uplink().Packets >= before+uint64(sent) })
		}
	}
}

// launchLimited starts tallygate under a limit, given as prlimit takes it.
func launchLimited(t *testing.T, s *daemon.Site, limit string, args ...string) *daemon.Process {
	rig.NeedTools(t, "prlimit")
	inner := s.Command(args...)
	limited := exec.Command("prlimit", append([]string{limit, "--"}, inner.Args...)...)
	limited.SysProcAttr = inner.SysProcAttr
	return daemon.Start(t, limited)
}

func TestHugeFlowTableIsBilledUnderADataLimit(t *testing.T) {
	t.Parallel()
	const flows, dataLimit = 480_000, "--data=268435456"
	s := newKernelSite(t, topology.OffloadsOff, "auto", 1_000_000)
	s.StartAgent().Kill()
	makeFlows(t, s.gateway, flows)

	agent := launchLimited(t, s.Site, dataLimit, "run", "-c", s.Config())
	agent.Until("some of the table is billed", func() bool {
		status, err := s.Client().Status(t.Context())
		return err == nil && status.Spool.MeteredPackets > 0
	})
	agent.Kill()
	launchLimited(t, s.Site, dataLimit, "detach", "-c", s.Config()).Succeed()

	report, err := spool.Inspect(s.Path("state"), nil)
	rig.Check(t, err)
	billed := topology.Count{Octets: report.Octets, Packets: report.Packets}
	if billed != s.gateway.Total() || report.Records < flows {
		t.Errorf("billed %+v of %+v, in %d records", billed, s.gateway.Total(), report.Records)
	}
}
