package main

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/ipv4"

	"tallygate/lab/decision"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// repeat runs work in the background until stop is called, or cleanup.
func (w *world) repeat(work ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, round := range work {
		running.Go(func() {
			for ctx.Err() == nil {
				round(ctx)
			}
		})
	}
	stop = func() {
		cancel()
		running.Wait()
	}
	w.t.Cleanup(stop)
	return stop
}

func (w *world) listenUDP(n *topology.Namespace, address netip.AddrPort) (conn *net.UDPConn) {
	var err error
	rig.Eventually(w.t, "an address can be bound", func() bool { // a new IPv6 address is tentative for a moment
		n.Do(func() { conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(address)) })
		return err == nil
	})
	w.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// startTraffic sends datagrams both ways for every subscriber, whether it has credit or not.
// In IPv4 they are PCN traffic, and the downlink is marked in every other second.
func (w *world) startTraffic() (stop func()) {
	type lane struct {
		near, far         *net.UDPConn
		subscriber, world netip.Addr
	}
	var lanes []lane
	g := w.gateway
	for _, family := range topology.Families {
		remote := g.Server.Address(family)
		far := w.listenUDP(g.Server.Namespace, netip.AddrPortFrom(remote, 0))
		for _, s := range subscribers {
			near := w.listenUDP(g.Client.Namespace, netip.AddrPortFrom(s.address(family), 0))
			if family == topology.IPv4 {
				w.must(ipv4.NewConn(near).SetTOS(decision.NotPCN))
			}
			lanes = append(lanes, lane{near, far, s.address(family), remote})
		}
	}
	random, payload := rand.New(rand.NewPCG(w.seed, 1)), make([]byte, 1400)
	send := func(from *net.UDPConn, to netip.Addr) {
		// Only what arrives is counted, so a failure is of no account.
		_, _ = from.WriteToUDPAddrPort(payload[:random.IntN(len(payload))], netip.AddrPortFrom(to, uint16(9000+random.IntN(4))))
	}
	return w.repeat(func(context.Context) {
		time.Sleep(20 * time.Millisecond)
		w.sending.Lock()
		defer w.sending.Unlock()
		_ = ipv4.NewConn(lanes[0].far).SetTOS([]int{decision.Unmarked, decision.ExcessMarked}[time.Now().Unix()%2]) // the tally of reports would show a failure
		for _, l := range lanes {
			send(l.near, l.world)
			send(l.far, l.subscriber)
		}
	})
}
