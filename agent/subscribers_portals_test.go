package agent

import (
	"fmt"
	"log/slog"
	"net/netip"
	"testing"

	"tallygate/platform/datapath"
)

func TestPortalsJoinTheConfiguredOnesUpToALimit(t *testing.T) {
	var given []string
	configured := datapath.CreditSettings{Portals: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/28")}}
	p := newPortals(configured, func(settings datapath.CreditSettings) error {
		given = append(given, fmt.Sprint(settings.Portals))
		return nil
	}, slog.New(slog.DiscardHandler))
	p.expect("http://[2001:db8::80]:8080/?ip=$IP&from=$URL")
	p.expect("https://[2001:db8::80]/")
	if len(given) != 1 || given[0] != "[192.0.2.0/28 2001:db8::80/128]" {
		t.Errorf("the kernel got %q", given)
	}
	for i := range 2 * maxPortalHosts {
		p.expect(fmt.Sprintf("http://198.18.0.%d/", i))
	}
	if len(given) != maxPortalHosts {
		t.Errorf("%d portals were taken", len(given))
	}
}
