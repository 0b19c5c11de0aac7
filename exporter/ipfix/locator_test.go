package ipfix

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

// nameServer answers for any name with what it was last told, and fails if that is nothing.
type nameServer struct {
	answer  atomic.Pointer[[]netip.Addr]
	lookups atomic.Int64
}

func (n *nameServer) set(addresses ...string) {
	var answer []netip.Addr
	for _, address := range addresses {
		answer = append(answer, netip.MustParseAddr(address))
	}
	n.answer.Store(&answer)
}

func (n *nameServer) lookup(context.Context, string, string) ([]netip.Addr, error) {
	n.lookups.Add(1)
	answer := *n.answer.Load()
	if len(answer) == 0 {
		return nil, errors.New("the name server is away")
	}
	return answer, nil
}

func startNamed(t *testing.T, at net.Addr, names *nameServer) *site {
	settings := settingsFor(transport.UDP, at)
	settings.Address.Host, settings.TemplateInterval = "flows.test", 20*time.Millisecond
	s := newSite(t, 1<<30, settings)
	var err error
	s.Exporter, err = Open(s.options)
	rig.Check(t, err)
	s.drivers[0].locator.lookup = names.lookup
	s.stop = rig.Background(t, s.Run)
	return s
}

func TestNamedCollectorIsFollowedWhileItsOldAddressStaysSilent(t *testing.T) {
	t.Parallel()
	old := listenUDP(t, "127.47.39.2:0")
	moved := listenUDP(t, fmt.Sprint("127.47.39.3:", transport.AddrPort(old.LocalAddr()).Port()))
	names := new(nameServer)
	names.set("127.47.39.2")
	s := startNamed(t, old.LocalAddr(), names)
	first := newPeer(t, old, 0, 0)
	s.add(30)
	rig.Check(t, first.receive(s.flows))

	names.set()
	before := names.lookups.Load()
	rig.Eventually(t, "lookups have failed", func() bool { return names.lookups.Load() > before+2 })
	s.add(30)
	rig.Check(t, first.receive(s.flows))

	names.set("127.47.39.3")
	second := newPeer(t, moved, 60, 60)
	_, err := moved.Read(make([]byte, MaxMessageSize))
	rig.Check(t, err)
	s.add(30)
	rig.Check(t, second.receive(s.flows))
	s.drain()
	status := s.Status().Collectors[0]
	if status.Sent != 90 || status.Failures != 0 {
		t.Errorf("%+v", status)
	}
}

func TestNamedCollectorIsFoundAtItsSecondAddress(t *testing.T) {
	t.Parallel()
	conn := listenUDP(t, "127.47.39.5:0")
	names := new(nameServer)
	names.set("127.47.39.4", "127.47.39.5")
	s := startNamed(t, conn.LocalAddr(), names)
	s.add(30)
	rig.Check(t, newPeer(t, conn, 0, 0).receive(s.flows))
}
