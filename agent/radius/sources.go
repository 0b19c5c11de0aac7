package radius

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"sync"
	"time"

	"tallygate/platform/transport"
)

const (
	// sourceLifetime lets a burst of logins share one look at the routes.
	sourceLifetime = 100 * time.Millisecond
	lookUpLimit    = 2 * time.Second
	lookUpInterval = time.Minute
)

// Sources tells which addresses the packets to some servers leave from. It is safe for concurrent use.
type Sources struct {
	servers []transport.Endpoint
	bind    netip.Addr

	mu sync.Mutex
	// targets has each server's address, or none while its name has never been resolved.
	targets    []netip.Addr
	ipv4, ipv6 netip.Addr
	found      time.Time
}

// NewSources takes the servers in the order of preference, and waits briefly for those that have names.
func NewSources(ctx context.Context, servers []transport.Endpoint, bind netip.Addr) *Sources {
	s := &Sources{servers: servers, bind: bind, targets: make([]netip.Addr, len(servers))}
	s.lookUp(ctx)
	return s
}

// Run follows the servers' names until the context ends.
func (s *Sources) Run(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(s.pause()):
			s.lookUp(ctx)
		}
	}
}

func (s *Sources) pause() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, target := range s.targets {
		if !target.IsValid() {
			return lookUpLimit
		}
	}
	return lookUpInterval
}

func (s *Sources) lookUp(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lookUpLimit)
	defer cancel()
	var lookUps sync.WaitGroup
	for i, server := range s.servers {
		lookUps.Go(func() {
			target, err := s.resolve(ctx, server.Host)
			if err != nil {
				return // the client raises the alarm, and the last address stands
			}
			s.mu.Lock()
			defer s.mu.Unlock()
			s.targets[i] = target
		})
	}
	lookUps.Wait()
}

// resolve returns the address that a dial would try first.
func (s *Sources) resolve(ctx context.Context, host string) (netip.Addr, error) {
	literal, err := netip.ParseAddr(host)
	if err == nil {
		return literal.Unmap(), nil
	}
	family := "ip"
	if s.bind.Is4() {
		family = "ip4"
	} else if s.bind.Is6() {
		family = "ip6"
	}
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, family, host)
	if err != nil {
		return netip.Addr{}, err
	}
	return addresses[0].Unmap(), nil
}

// Now returns the source of each family that a server uses, which is the unspecified address if no
// such server has a route. It does not block.
func (s *Sources) Now() (ipv4, ipv6 netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.found) < sourceLifetime {
		return s.ipv4, s.ipv6
	}
	s.ipv4, s.ipv6, s.found = netip.Addr{}, netip.Addr{}, time.Now()
	for _, target := range s.targets {
		source := &s.ipv4
		if target.Is6() || s.bind.Is6() {
			source = &s.ipv6
		}
		if !source.IsValid() || source.IsUnspecified() {
			*source = s.towards(target)
		}
	}
	return s.ipv4, s.ipv6
}

func (s *Sources) towards(target netip.Addr) netip.Addr {
	if s.bind.IsValid() && !s.bind.IsUnspecified() {
		return s.bind.WithZone("")
	}
	none := netip.IPv4Unspecified()
	if target.Is6() || s.bind.Is6() {
		none = netip.IPv6Unspecified()
	}
	return cmp.Or(routedSource(target), none)
}

// routedSource has the kernel choose a source, and returns none if there is no route. No packet is sent.
func routedSource(target netip.Addr) netip.Addr {
	if !target.IsValid() {
		return netip.Addr{}
	}
	const accountingPort = 1813
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(target, accountingPort)))
	if err != nil {
		return netip.Addr{}
	}
	source := transport.AddrPort(conn.LocalAddr()).Addr()
	_ = conn.Close() // nothing was written
	return source.Unmap().WithZone("")
}
