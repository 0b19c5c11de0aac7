package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"tallygate/agent/access"
	"tallygate/agent/api"
	"tallygate/lab/campaign/audit"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// guestAddresses is the size of a subscriber's IPv4 prefix for guests, which outlasts the longest soak.
const guestAddresses = 1 << 13

// guest is online once, under an ID and addresses that nobody had before, at a subscriber's expense.
type guest struct {
	host   subscriber
	number int
}

func (g guest) id() string { return fmt.Sprint(g.host.id, audit.GuestMark, g.number) }

func (g guest) address(family topology.Family) netip.Addr {
	address := g.host.guestPrefix(family).Addr().AsSlice()
	address[len(address)-2] |= byte(g.number % guestAddresses >> 8)
	address[len(address)-1] = byte(g.number)
	parsed, _ := netip.AddrFromSlice(address)
	return parsed
}

func (s subscriber) guestPrefix(family topology.Family) netip.Prefix {
	if family == topology.IPv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, s.host % 8 << 5, 0}), 19)
	}
	return netip.MustParsePrefix(fmt.Sprintf("2001:db8:100:%x::/64", s.host))
}

// startGuests has one guest follow another for each subscriber who has credit.
func (w *world) startGuests() (stop func()) {
	client := w.gateway.Client.Namespace
	client.Sysctl("net.ipv6.ip_nonlocal_bind", "1")
	var visitors []func(context.Context)
	for _, s := range subscribers {
		if s.balance == little {
			continue
		}
		for _, family := range topology.Families {
			client.Run("ip", "route", "add", "local", s.guestPrefix(family).String(), "dev", "lo")
		}
		next := guest{host: s}
		visitors = append(visitors, func(context.Context) {
			next.number++
			w.visit(next)
		})
	}
	return w.repeat(visitors...)
}

// visit lasts about a second. A fault may have the guest refused, who then sends all the same.
func (w *world) visit(g guest) {
	arrive, leave := w.byAPI(g)
	if g.host.balance == 0 {
		arrive, leave = w.byHook(g)
	}
	if arrive() == nil {
		w.tally.add("guests admitted, "+g.host.policy, 1)
	}
	for range 5 {
		for _, family := range topology.Families {
			w.exchangeDatagrams(g.address(family), w.gateway.Server.Address(family))
		}
		time.Sleep(200 * time.Millisecond)
	}
	within(rig.Patience, func() bool { return leave() == nil }) // one who stays shows in the audit
}

func (w *world) byAPI(g guest) (arrive, leave func() error) {
	admission := &api.Admission{
		ID: g.id(), Policy: g.host.policy, Password: password,
		Addresses: []string{g.address(topology.IPv4).String(), g.address(topology.IPv6).String()},
	}
	admission.User = g.host.id
	arrive = func() error {
		_, err := w.site.Client().AddSubscriber(context.Background(), admission)
		return err
	}
	return arrive, func() error {
		_, err := w.site.Client().DeleteSubscriber(context.Background(), g.id(), nil)
		return err
	}
}

func (w *world) byHook(g guest) (arrive, leave func() error) {
	event := access.Event{Server: access.AccelPPP, ID: g.id(), Policy: g.host.policy}
	for _, family := range topology.Families {
		address := g.address(family)
		event.Addresses = append(event.Addresses, netip.PrefixFrom(address, address.BitLen()))
	}
	tell := func(down bool) func() error {
		return func() error {
			event.Down, event.Seen = down, time.Now()
			return w.site.Client().Hook(context.Background(), []access.Event{event})
		}
	}
	return tell(false), tell(true)
}

// exchangeDatagrams makes a new flow in each direction.
func (w *world) exchangeDatagrams(near, far netip.Addr) {
	w.sending.Lock()
	defer w.sending.Unlock()
	sendOne(w.gateway.Client.Namespace, near, far)
	sendOne(w.gateway.Server.Namespace, far, near)
}

// sendOne ignores a failure, since only what arrives is counted.
func sendOne(n *topology.Namespace, from, to netip.Addr) {
	n.Do(func() {
		conn, err := net.DialUDP("udp", &net.UDPAddr{IP: from.AsSlice()}, &net.UDPAddr{IP: to.AsSlice(), Port: 9000})
		if err == nil {
			_, _ = conn.Write(make([]byte, rand.IntN(1400)))
			_ = conn.Close()
		}
	})
}
