package audit

import (
	"net/netip"

	"tallygate/platform/datapath"
	"tallygate/platform/links"
)

// order is where conntrack and a capture meet a packet before the datapath decides about it.
type order struct {
	// carriers names the links beneath the subscribers'.
	carriers map[string]bool
	// trackingBridges has the subscribers' bridges on which br_netfilter runs conntrack ahead of the programs.
	trackingBridges map[int]bool
	// uplink and downlink say that some source counts that direction first.
	uplink, downlink bool
}

func (v *View) order() *order {
	o := &order{carriers: v.carriersOf(v.Subscribers), trackingBridges: make(map[int]bool), downlink: v.Conntrack}
	everyBridge := v.Conntrack && len(datapath.BridgeNetfilterSettings()) > 0
	for _, link := range v.Links {
		facing := v.Subscribers.Match(link.Name)
		if v.Conntrack && facing && link.Kind == "bridge" && (everyBridge || link.Netfilter) {
			o.trackingBridges[link.Index] = true
			o.uplink = true
		}
		if v.Capture.Match(link.Name) && !facing && !o.carriers[link.Name] {
			o.downlink = true
		}
	}
	o.uplink = o.uplink || len(v.Capture) > 0 // a new link is captured from its first packet
	return o
}

// noteDrops has the datapath note what it drops in the directions that need it.
func (a *Auditor) noteDrops(v *View) error {
	found := v.order()
	a.order.Store(found)
	return a.options.Credit.NoteRefusals(found.uplink, found.downlink)
}

// LeadsToSubscribers reports whether an interface is one of the subscribers', or lies beneath one.
// It is safe from any goroutine at any time.
func (a *Auditor) LeadsToSubscribers(name string) bool {
	return a.options.Subscribers.Match(name) || a.order.Load().carriers[name]
}

// TracksUplinkFirst reports whether conntrack counts what an address sends before the datapath sees it.
// It is safe from any goroutine at any time.
func (a *Auditor) TracksUplinkFirst(source netip.Addr) bool {
	bridges := a.order.Load().trackingBridges
	return len(bridges) > 0 && bridges[links.RouteTo(source)]
}
