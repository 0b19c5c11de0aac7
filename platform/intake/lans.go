package intake

import (
	"net/netip"
	"slices"

	"tallygate/platform/links"
)

// LAN is a bridge whose hosts have this gateway as their router, so that what it only switches is no service.
type LAN struct {
	Bridge *Intake
	Ports  []*Intake
}

// Within reports whether every port has such a name.
func (l *LAN) Within(named func(string) bool) bool {
	return !slices.ContainsFunc(l.Ports, func(port *Intake) bool { return !named(port.Name) })
}

// Watched reports whether the operator has made one of its ports a mirror port.
func (l *LAN) Watched() bool { return slices.ContainsFunc(l.Ports, (*Intake).DeclaredMirror) }

// nowhere has addresses that only a default route leads to (RFC 7600, RFC 6666).
var nowhere = []netip.Addr{netip.MustParseAddr("192.0.0.8"), netip.MustParseAddr("100::1")}

// LANs returns them by the bridge's index. It leaves out a bridge that the default route crosses,
// since that may stand between the hosts and their router.
func (s Survey) LANs() map[int]*LAN {
	lans := make(map[int]*LAN)
	for _, port := range s {
		bridge := s[port.Bridge]
		if bridge == nil || bridge.Kind != "bridge" || !bridge.Forwards {
			continue
		}
		if lans[bridge.Index] == nil {
			lans[bridge.Index] = &LAN{Bridge: bridge}
		}
		lans[bridge.Index].Ports = append(lans[bridge.Index].Ports, port)
	}
	if len(lans) == 0 {
		return nil
	}
	for _, address := range nowhere {
		upstream := s[links.RouteTo(address)]
		if upstream == nil {
			continue
		}
		for _, lower := range s.downFrom(upstream, nil) {
			delete(lans, lower.Index)
		}
	}
	return lans
}
