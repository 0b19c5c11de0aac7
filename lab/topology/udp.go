package topology

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
)

// Path leads from one namespace to an address in another.
type Path struct {
	From, To *Namespace
	Address  netip.Addr
}

// Ends names a connection's addresses. Seen is the source as the far end sees it, after any NAT.
type Ends struct{ Source, Destination, Seen netip.AddrPort }

// UDPFlow is a pair of UDP sockets.
type UDPFlow struct {
	Ends
	t         T
	near, far *net.UDPConn
}

// DialUDP opens a flow on new ports, and sends nothing. It stays open until cleanup.
func (p Path) DialUDP() *UDPFlow {
	f := &UDPFlow{t: p.From.t}
	f.t.Helper()
	var err error
	p.To.Do(func() { f.far, err = net.ListenUDP("udp", &net.UDPAddr{IP: p.Address.AsSlice()}) })
	check(f.t, "listen on UDP", err)
	f.t.Cleanup(func() { _ = f.far.Close() })
	f.Destination = addrPort(f.far.LocalAddr())
	p.From.Do(func() { f.near, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(f.Destination)) })
	check(f.t, "dial UDP", err)
	f.t.Cleanup(func() { _ = f.near.Close() })
	f.Source = addrPort(f.near.LocalAddr())
	return f
}

func addrPort(address net.Addr) netip.AddrPort { return netip.MustParseAddrPort(address.String()) }

// UDP sends datagrams with size bytes of payload on a new flow, and waits until they have arrived.
func (p Path) UDP(count, size int) *UDPFlow {
	p.From.t.Helper()
	f := p.DialUDP()
	f.Send(count, size)
	return f
}

// Send sends datagrams, each after the one before it has arrived.
func (f *UDPFlow) Send(count, size int) {
	f.t.Helper()
	payload := make([]byte, size)
	for range count {
		_, err := f.near.Write(payload)
		check(f.t, "send a datagram", err)
		f.Seen = f.receive(f.far)
	}
}

// Reply is Send in the other direction. Something must have been sent first.
func (f *UDPFlow) Reply(count, size int) {
	f.t.Helper()
	payload := make([]byte, size)
	for range count {
		_, err := f.far.WriteToUDPAddrPort(payload, f.Seen)
		check(f.t, "send a reply", err)
		f.receive(f.near)
	}
}

func (f *UDPFlow) receive(conn *net.UDPConn) netip.AddrPort {
	f.t.Helper()
	check(f.t, "set a deadline", conn.SetReadDeadline(time.Now().Add(rig.Patience)))
	_, from, err := conn.ReadFromUDPAddrPort(make([]byte, 1))
	check(f.t, "receive a datagram", err)
	return from
}

// Burst sends one datagram from each of count source ports, from 10000 up, without waiting for them.
func (p Path) Burst(count, size int) {
	const firstPort = 10000
	t := p.From.t
	t.Helper()
	sink, payload := net.UDPAddrFromAddrPort(p.DialUDP().Destination), make([]byte, size)
	p.From.Do(func() {
		// A child that another test forks meanwhile would hold a port until its exec, against the next burst.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
		for i := range count {
			conn, err := net.DialUDP("udp", &net.UDPAddr{Port: firstPort + i}, sink)
			check(t, "dial UDP", err)
			_, err = conn.Write(payload)
			check(t, "send a datagram", errors.Join(err, conn.Close()))
		}
	})
}

// Load describes background traffic.
type Load struct {
	// Size is each datagram's payload.
	Size int
	// CPU picks among the processors that this process may use, wrapping around. Over veth,
	// the whole path runs on the sender's.
	CPU int
	// Pause separates datagrams. Zero sends as fast as possible.
	Pause time.Duration
}

// Flood sends datagrams, which nothing reads, until stop is called. That returns how many were
// sent. Several floods may share a flow.
func (f *UDPFlow) Flood(load Load) (stop func() uint64) {
	var (
		stopping atomic.Bool
		running  sync.WaitGroup
		sent     uint64
		failed   error
	)
	running.Go(func() {
		payload := make([]byte, load.Size)
		failed = onCPU(load.CPU, func() error {
			for ; !stopping.Load(); sent++ {
				if _, err := f.near.Write(payload); err != nil {
					return err
				}
				time.Sleep(load.Pause)
			}
			return nil
		})
	})
	halt := func() {
		stopping.Store(true)
		running.Wait()
	}
	f.t.Cleanup(halt)
	return func() uint64 {
		f.t.Helper()
		halt()
		check(f.t, "send background traffic", failed)
		return sent
	}
}

func onCPU(nth int, work func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed, chosen unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return err
	}
	var cpus []int
	for cpu := 0; len(cpus) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	chosen.Set(cpus[nth%len(cpus)])
	if err := unix.SchedSetaffinity(0, &chosen); err != nil {
		return err
	}
	return errors.Join(work(), unix.SchedSetaffinity(0, &allowed))
}
