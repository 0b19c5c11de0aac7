package audit

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"tallygate/platform/conntrack"
	"tallygate/platform/datapath"
	"tallygate/platform/links"
)

// Order is where the sources meet a packet before the datapath decides about it. An Auditor keeps it fresh.
// Its methods are safe from any goroutine once Look has succeeded.
type Order struct{ latest atomic.Pointer[order] }

type order struct {
	subscribers links.Patterns
	// carriers names the links beneath the subscribers'.
	carriers map[string]bool
	// trackingBridges has the subscribers' bridges on which br_netfilter runs conntrack ahead of the programs.
	trackingBridges map[int]bool
	// farSide says that some metered link is neither the subscribers' nor beneath theirs.
	farSide bool
}

// Look is for a source that starts before the Auditor does.
func (o *Order) Look(scope Scope, credit *datapath.Credit) error {
	present, err := links.List()
	if err != nil {
		return err
	}
	return o.update(newView(scope, present, conntrack.Ruleset{}), credit)
}

// update also has the datapath note what it drops, in the directions that some source counts first.
func (o *Order) update(v *View, credit *datapath.Credit) error {
	found := &order{subscribers: v.Subscribers, carriers: v.carriersOf(v.Subscribers), trackingBridges: make(map[int]bool)}
	noting := datapath.Noting{Uplink: len(v.Capture) > 0, InBuffers: v.Conntrack} // a new link is captured from its first packet
	everyBridge := v.Conntrack && len(datapath.BridgeNetfilterSettings()) > 0
	metered := slices.Concat(v.Capture, v.Kernel)
	for _, link := range v.Links {
		facing := v.Subscribers.Match(link.Name)
		if v.Conntrack && facing && link.Kind == "bridge" && (everyBridge || link.Netfilter) {
			found.trackingBridges[link.Index] = true
			noting.Uplink = true
		}
		if facing || !metered.Match(link.Name) {
			continue
		}
		if found.carriers[link.Name] {
			noting.Uplink = true
		} else {
			found.farSide = true
		}
	}
	noting.Downlink = v.Conntrack || found.farSide
	o.latest.Store(found)
	return credit.NoteRefusals(noting)
}

// FacesSubscribers reports whether an interface is one of the subscribers'.
func (o *Order) FacesSubscribers(name string) bool { return o.latest.Load().subscribers.Match(name) }

// LeadsToSubscribers reports whether an interface is one of the subscribers', or lies beneath one.
func (o *Order) LeadsToSubscribers(name string) bool {
	return o.FacesSubscribers(name) || o.latest.Load().carriers[name]
}

// MetersFarSide reports whether some metered interface does not lead to subscribers.
func (o *Order) MetersFarSide() bool { return o.latest.Load().farSide }

// TracksUplinkFirst reports whether conntrack counts what an address sends before the datapath sees it.
func (o *Order) TracksUplinkFirst(source netip.Addr) bool {
	bridges := o.latest.Load().trackingBridges
	return len(bridges) > 0 && bridges[links.RouteTo(source)]
}
