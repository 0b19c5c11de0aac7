package audit

import (
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"tallygate/platform/conntrack"
	"tallygate/platform/links"
)

func TestWhichLinksAFlowtableSkips(t *testing.T) {
	present := []links.Link{
		{Index: 1, Name: "eth0", Kind: "device"},
		{Index: 2, Name: "eth0.7", Kind: "vlan", Parent: 1, Master: 3},
		{Index: 3, Name: "br0", Kind: "bridge"},
		{Index: 4, Name: "br0.9", Kind: "vlan", Parent: 3},
		{Index: 5, Name: "eth1", Kind: "device", Master: 6},
		{Index: 6, Name: "bond0", Kind: "bond"},
		{Index: 7, Name: "eth2", Kind: "device"},
		{Index: 8, Name: "ppp0", Kind: "ppp", Hardware: unix.ARPHRD_PPP},
	}
	view := newView(Scope{}, present, conntrack.Ruleset{})
	view.stack.carriers = present[6:7]
	for _, c := range []struct {
		metered, device string
		want            []string
	}{
		{"br0.9", "eth0", []string{"eth0"}},
		{"br0", "eth*", []string{"eth0"}},
		{"ppp*", "eth2", []string{"eth2"}},
		{"br0.9", "br0", nil},
		{"br0", "br0", nil},
		{"eth0", "eth0", nil},
		{"bond0", "eth1", nil},
		{"br0", "eth2", nil},
	} {
		_, got := view.skippedBy(conntrack.Flowtable{Devices: []string{c.device}}, links.Patterns{c.metered})
		if !slices.Equal(got, c.want) {
			t.Errorf("%s under a flowtable on %s is skipped by way of %v, want %v", c.metered, c.device, got, c.want)
		}
	}
}
