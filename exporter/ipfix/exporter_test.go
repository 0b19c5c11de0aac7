package ipfix

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"tallygate/lab/certs"
	"tallygate/lab/rig"
	"tallygate/lab/vm"
	"tallygate/platform/alarm"
	"tallygate/platform/transport"
	"tallygate/spool"
	"tallygate/spool/record"
)

// site is a spool and its exporter. The nth flow has n octets.
type site struct {
	*Exporter
	t       *testing.T
	options Options
	flows   uint64
	stop    func()
}

func newSite(t *testing.T, maxSize uint64, collectors ...Collector) *site {
	log := slog.New(slog.NewTextHandler(t.Output(), nil))
	s := &site{t: t, options: Options{Collectors: collectors, Alarms: alarm.NewSet(log), Log: log}}
	stored := spool.Options{Dir: t.TempDir(), MaxSize: maxSize, Alarms: s.options.Alarms, Log: log}
	for _, collector := range collectors {
		stored.Consumers = append(stored.Consumers, spool.Consumer{Name: CursorName(collector.Address)})
	}
	var err error
	s.options.Spool, err = spool.Open(stored)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, s.options.Spool.Close()) })
	return s
}

func (s *site) start() {
	var err error
	s.Exporter, err = Open(s.options)
	rig.Check(s.t, err)
	s.stop = rig.Background(s.t, s.Run)
}

func (s *site) add(count int) {
	var update spool.Update
	for range count {
		s.flows++
		update.Records.AddFlow(flowOf(s.flows))
	}
	rig.Check(s.t, s.options.Spool.Commit(&update))
}

func (s *site) drain() {
	ctx, cancel := context.WithTimeout(s.t.Context(), rig.Patience)
	defer cancel()
	rig.Check(s.t, s.Drained(ctx))
}

func (s *site) waitFor(what string, condition func(CollectorStatus) bool) {
	s.t.Helper()
	rig.Eventually(s.t, what, func() bool { return condition(s.Status().Collectors[0]) })
}

func isDown(status CollectorStatus) bool { return status.State == Down }

func settingsFor(scheme transport.Scheme, address net.Addr) Collector {
	at := transport.AddrPort(address)
	settings := Defaults(transport.Endpoint{Scheme: scheme, Host: at.Addr().String(), Port: at.Port()})
	settings.ReconnectMin, settings.ReconnectMax = 10*time.Millisecond, 50*time.Millisecond
	return settings
}

func listen(t *testing.T, scheme transport.Scheme, config *tls.Config) (net.Listener, Collector) {
	listener, err := transport.Listen(transport.Endpoint{Scheme: scheme, Host: "127.0.0.1"}, config)
	rig.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener, settingsFor(scheme, listener.Addr())
}

// peer is the collector's end of one session.
type peer struct {
	net.Conn
	*decoder
	last uint64 // the octets of the last flow
}

func newPeer(t *testing.T, conn net.Conn, sequence uint32, last uint64) *peer {
	t.Cleanup(func() { _ = conn.Close() })
	rig.Check(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
	return &peer{conn, newDecoder(t, sequence), last}
}

func accept(t *testing.T, listener net.Listener, last uint64) *peer {
	conn, err := listener.Accept()
	rig.Check(t, err)
	return newPeer(t, conn, 0, last)
}

// receive requires each flow once and in order, up to a given one or the end of the connection.
func (p *peer) receive(upTo uint64) (err error) {
	p.t.Helper()
	buffer := make([]byte, MaxMessageSize)
	for p.last < upTo {
		if _, datagrams := p.Conn.(*net.UDPConn); datagrams {
			_, err = p.Read(buffer)
		} else if _, err = io.ReadFull(p, buffer[:headerSize]); err == nil {
			_, err = io.ReadFull(p, buffer[headerSize:be.Uint16(buffer[2:])])
		}
		if err != nil {
			return err
		}
		for _, fields := range p.decode(buffer[:be.Uint16(buffer[2:])]) {
			if p.last++; be.Uint64(fields[octetsElement]) != p.last || len(fields[idElement]) != 8 {
				p.t.Fatalf("flow %d arrived in place of %d", be.Uint64(fields[octetsElement]), p.last)
			}
		}
	}
	return nil
}

func testReconnection(t *testing.T, listener net.Listener, settings Collector) {
	s := newSite(t, 1<<30, settings)
	s.add(3000)
	s.start()
	first := accept(t, listener, 0)
	rig.Check(t, first.receive(s.flows))
	s.drain()
	rig.Check(t, first.Close())
	s.waitFor("the close is noticed", func(c CollectorStatus) bool { return c.Failures > 0 })
	s.add(500)
	rig.Check(t, accept(t, listener, first.last).receive(s.flows))
	s.drain()
	if status := s.Status().Collectors[0]; status.Sent != 3500 || status.Pending != 0 || s.options.Alarms.Raised(AlarmCollectorDown) {
		t.Errorf("%+v with the alarms %v", status, s.options.Alarms.List())
	}
}

func TestReconnectionOverTCP(t *testing.T) {
	t.Parallel()
	listener, settings := listen(t, transport.TCP, nil)
	testReconnection(t, listener, settings)
}

func listenTLS(t *testing.T) (net.Listener, Collector, transport.TLSFiles) {
	authority := certs.New(t)
	server, err := authority.Issue(t, "127.0.0.1").Server()
	rig.Check(t, err)
	listener, settings := listen(t, transport.TLS, server)
	files := authority.Issue(t, "gw1")
	settings.TLS, err = files.Client()
	rig.Check(t, err)
	return listener, settings, files
}

func TestReconnectionOverTLS(t *testing.T) {
	t.Parallel()
	listener, settings, _ := listenTLS(t)
	testReconnection(t, listener, settings)
}

func TestOverSCTP(t *testing.T) {
	t.Parallel()
	if !vm.Inside() {
		vm.Rerun(t, vm.Options{Modules: []string{"sctp"}})
		return
	}
	listener, settings := listen(t, transport.SCTP, nil)
	testReconnection(t, listener, settings)

	// What an aborted association never took must stay in the spool.
	listener, settings = listen(t, transport.SCTP, nil)
	settings.ReconnectMin, settings.ReconnectMax = time.Hour, time.Hour
	s := newSite(t, 1<<30, settings)
	s.add(30_000)
	s.start()
	stalled := accept(t, listener, 0)
	s.waitForBackPressure()
	rig.Check(t, stalled.Close())
	s.waitFor("the abort is noticed", isDown)
	if status := s.Status().Collectors[0]; status.Resent == 0 || status.Pending != s.flows-status.Sent+status.Resent {
		t.Errorf("%+v", status)
	}
}

// waitForBackPressure waits until records are sent that stay unsettled, and no more follow.
func (s *site) waitForBackPressure() {
	var before CollectorStatus
	since := time.Now()
	s.waitFor("the collector's window is full", func(c CollectorStatus) bool {
		if c != before {
			before, since = c, time.Now()
		}
		return c.Sent > s.flows-c.Pending && time.Since(since) > 5*saveInterval
	})
}

// With TLS 1.3 the refusal comes after our handshake has ended.
func TestRefusedCertificateIsNamed(t *testing.T) {
	t.Parallel()
	listener, settings, files := listenTLS(t)
	var err error
	settings.TLS, err = transport.TLSFiles{CA: files.CA}.Client()
	rig.Check(t, err)
	s := newSite(t, 1<<30, settings)
	s.start()
	if accept(t, listener, 0).receive(1) == nil {
		t.Fatal("the listener took no certificate")
	}
	s.waitFor("the refusal is noticed", isDown)
	if alarms := s.options.Alarms.List(); !strings.Contains(alarms[0].Detail, "certificate") {
		t.Errorf("the alarms are %v", alarms)
	}
}

func TestStalledCollectorHoldsUpNoOtherAndGetsEachRecordOnce(t *testing.T) {
	t.Parallel()
	slowListener, slowSettings := listen(t, transport.TCP, nil)
	listener, settings := listen(t, transport.TCP, nil)
	s := newSite(t, 1<<30, slowSettings, settings)
	s.add(10_000)
	s.start()
	slow := accept(t, slowListener, 0)
	rig.Check(t, accept(t, listener, 0).receive(s.flows))
	s.waitForBackPressure()
	before := s.Status().Collectors
	s.stop()

	if slow.receive(s.flows) == nil { // what its kernel had acknowledged, and then the reset
		t.Fatal("the collector was never stalled")
	}
	s.start()
	rig.Check(t, accept(t, slowListener, slow.last).receive(s.flows))
	s.drain()
	if after := s.Status().Collectors; before[0].Domain == before[1].Domain || after[0].Domain != before[0].Domain {
		t.Errorf("the domains are not distinct and lasting: %+v, then %+v", before, after)
	}
}

func TestRecordOfALaterReleaseIsAnError(t *testing.T) {
	t.Parallel()
	_, settings := listen(t, transport.TCP, nil)
	s := newSite(t, 1<<30, settings)
	var update spool.Update
	update.Records.Add(record.Record{Template: 300})
	rig.Check(t, s.options.Spool.Commit(&update))
	exporter, err := Open(s.options)
	rig.Check(t, err)
	if err := exporter.Run(t.Context()); err == nil || !strings.Contains(err.Error(), "unknown template 300") {
		t.Errorf("got %v", err)
	}
}

func listenUDP(t *testing.T, address string) *net.UDPConn {
	conn, err := net.ListenPacket("udp", address)
	rig.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn.(*net.UDPConn)
}

// It runs alone, since a process that another test starts would hold the closed socket open for a moment.
func TestUDPCollectorRestartLosesAndRepeatsNothing(t *testing.T) {
	conn := listenUDP(t, "127.47.39.1:0")
	s := newSite(t, 1<<30, settingsFor(transport.UDP, conn.LocalAddr()))
	s.add(300)
	s.start()
	rig.Check(t, newPeer(t, conn, 0, 0).receive(s.flows))
	rig.Check(t, conn.Close()) // while those are still in flight
	s.add(300)
	s.waitFor("the closed port is noticed", isDown)
	if status := s.Status().Collectors[0]; status.Pending != 300 || !s.options.Alarms.Raised(AlarmCollectorDown) {
		t.Errorf("%+v with the alarms %v", status, s.options.Alarms.List())
	}
	rig.Check(t, newPeer(t, listenUDP(t, conn.LocalAddr().String()), 300, 300).receive(s.flows))
	s.drain()
}

func TestOptionalCollectorIsSkippedAtTheCap(t *testing.T) {
	t.Parallel()
	listener, settings := listen(t, transport.TCP, nil)
	s := newSite(t, 32<<10, settings)
	for range 10 {
		s.add(100)
	}
	s.start()
	skipped := s.Status().Collectors[0].Skipped
	rig.Check(t, accept(t, listener, skipped).receive(s.flows))
	s.drain()
	if alarms := s.options.Alarms.List(); skipped == 0 || slices.ContainsFunc(alarms, func(a alarm.Alarm) bool { return a.Name == spool.AlarmFull }) {
		t.Errorf("%d skipped, with the alarms %v", skipped, alarms)
	}
}
