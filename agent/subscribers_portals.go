package agent

import (
	"context"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"time"

	"tallygate/platform/datapath"
	"tallygate/platform/logs"
)

const (
	maxPortalHosts     = 64
	maxPortalAddresses = 8 // of one host
	portalRefresh      = time.Minute
	portalLookupTime   = 5 * time.Second
)

// portals keeps the hosts that subscribers are redirected to reachable for them.
type portals struct {
	settings  datapath.CreditSettings
	configure func(datapath.CreditSettings) error
	log       *slog.Logger
	changed   chan struct{}

	mu    sync.Mutex
	hosts map[string][]netip.Addr
}

func newPortals(settings datapath.CreditSettings, configure func(datapath.CreditSettings) error, log *slog.Logger) *portals {
	return &portals{
		settings: settings, configure: configure, log: logs.Throttled(log),
		changed: make(chan struct{}, 1), hosts: make(map[string][]netip.Addr),
	}
}

// expect makes the host of a portal's URL reachable.
func (p *portals) expect(template string) {
	parsed, err := url.Parse(template)
	if err != nil || parsed.Hostname() == "" {
		return
	}
	host := parsed.Hostname()
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, known := p.hosts[host]; known {
		return
	}
	if len(p.hosts) >= maxPortalHosts {
		p.log.Warn("there are too many portals to keep track of; list this one's addresses in subscribers.redirect.portals", "host", host)
		return
	}
	if address, err := netip.ParseAddr(host); err == nil {
		p.hosts[host] = []netip.Addr{address}
		p.applyLocked()
		return
	}
	p.hosts[host] = nil
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

func (p *portals) run(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-p.changed:
		case <-time.After(portalRefresh):
		}
		p.mu.Lock()
		hosts := slices.Collect(maps.Keys(p.hosts))
		p.mu.Unlock()
		var lookups sync.WaitGroup
		for _, host := range hosts {
			lookups.Go(func() { p.resolve(ctx, host) })
		}
		lookups.Wait()
	}
}

// resolve keeps a host's last addresses if the lookup fails, and the latest few if they rotate.
func (p *portals) resolve(ctx context.Context, host string) {
	ctx, cancel := context.WithTimeout(ctx, portalLookupTime)
	defer cancel()
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		p.log.Warn("cannot resolve a portal; list its addresses in subscribers.redirect.portals", "host", host, "error", err)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	known := p.hosts[host]
	if fresh := slices.DeleteFunc(addresses, func(a netip.Addr) bool { return slices.Contains(known, a) }); len(fresh) > 0 {
		all := slices.Concat(fresh, known)
		p.hosts[host] = all[:min(len(all), maxPortalAddresses)]
		p.applyLocked()
	}
}

func (p *portals) applyLocked() {
	settings := p.settings
	settings.Portals = slices.Clone(settings.Portals)
	for _, addresses := range p.hosts {
		for _, address := range addresses {
			address = address.Unmap()
			settings.Portals = append(settings.Portals, netip.PrefixFrom(address, address.BitLen()))
		}
	}
	if err := p.configure(settings); err != nil {
		p.log.Warn("cannot make the portals reachable", "error", err)
	}
}
