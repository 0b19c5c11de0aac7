package ipfix

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"tallygate/platform/transport"
)

// lookupInterval is the longest time between two lookups of a UDP collector's name.
const lookupInterval = 5 * time.Second

// locator finds a collector that is named. A connection tells when its peer has gone, and the dialer
// tries each address. UDP does neither, so the locator does both.
type locator struct {
	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	chosen netip.Addr   // of the latest session; not valid if there was nothing to choose
	failed []netip.Addr // since every address was last tried
}

func newLocator() locator { return locator{lookup: net.DefaultResolver.LookupNetIP} }

// choose returns what to dial: for a name over UDP, its first address that has not failed.
func (l *locator) choose(ctx context.Context, endpoint transport.Endpoint) (transport.Endpoint, error) {
	l.chosen = netip.Addr{}
	_, err := netip.ParseAddr(endpoint.Host)
	if err == nil || endpoint.Scheme != transport.UDP {
		return endpoint, nil
	}
	addresses, err := l.resolve(ctx, endpoint.Host)
	if err != nil {
		return endpoint, fmt.Errorf("connect to %s: %w", endpoint, err)
	}
	l.failed = slices.DeleteFunc(l.failed, func(address netip.Addr) bool { return !slices.Contains(addresses, address) })
	index := slices.IndexFunc(addresses, func(address netip.Addr) bool { return !slices.Contains(l.failed, address) })
	if index < 0 {
		index, l.failed = 0, nil
	}
	l.chosen = addresses[index]
	endpoint.Host = l.chosen.Unmap().String()
	return endpoint, nil
}

// reject has the next session try another address, if there is one.
func (l *locator) reject() {
	if l.chosen.IsValid() {
		l.failed = append(l.failed, l.chosen)
	}
}

func (l *locator) resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	return l.lookup(ctx, "ip", host)
}

// awaitMove reports whether the name lost the chosen address before the context ended.
// A lookup that fails says nothing about the collector, which stays where it is.
func (l *locator) awaitMove(ctx context.Context, settings *Collector) bool {
	if !l.chosen.IsValid() {
		return false
	}
	ticker := time.NewTicker(min(lookupInterval, settings.TemplateInterval))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return false
		case <-ticker.C:
		}
		addresses, err := l.resolve(ctx, settings.Address.Host)
		if err == nil && !slices.Contains(addresses, l.chosen) {
			return true
		}
	}
}
