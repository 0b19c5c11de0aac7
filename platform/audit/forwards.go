package audit

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/platform/alarm"
	"tallygate/platform/conntrack"
	"tallygate/platform/datapath"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// AlarmForwardedPort means that an uplink has passed free, to a port that the gateway forwards from its own address.
const AlarmForwardedPort alarm.Name = "forwarded_port"

const (
	// forwardHold is how long the alarm lasts after such an uplink was found.
	forwardHold = time.Minute
	// maxForwards bounds the connections that one round looks at.
	maxForwards = 4096
)

// forwards finds what the programs cannot: they learn that a port is forwarded from its first answer, and
// until then take its uplink for the gateway's own.
type forwards struct {
	credit   *datapath.Credit
	searched time.Duration
	// suspects were news at the last search. If one is still unanswered, its answer was not just on the way.
	suspects map[datapath.Forward]bool
	// free is the ports of the alarm, which lasts until freeUntil.
	free      []string
	freeUntil time.Duration
}

func (f *forwards) check(v *View) (faults []Fault, err error) {
	now := datapath.Now()
	if f.searched == 0 || now-f.searched >= sampleSpacing {
		f.searched = now
		err = errors.Join(f.search(v, now), f.readLateAnswer())
	}
	if now >= f.freeUntil {
		return nil, err
	}
	return []Fault{{Alarm: AlarmForwardedPort, Detail: fmt.Sprintf(
		"the gateway forwards a port from its own address (%s), and a subscriber's uplink to it passed free until the server answered, "+
			"or for some seconds: forward it from an address that the gateway does not have, or have subscribers use the server's own",
		host.Some(f.free))}}, err
}

func (f *forwards) readLateAnswer() error {
	forward, answered, err := f.credit.LateAnswer()
	if answered != 0 && answered+forwardHold > f.freeUntil {
		f.free, f.freeUntil = []string{forward.Gateway.String()}, answered+forwardHold
	}
	return err
}

func (f *forwards) search(v *View, now time.Duration) error {
	found, err := v.unansweredForwards()
	suspects, free := make(map[datapath.Forward]bool), make(map[string]bool)
	for forward := range found {
		news, noteErr := f.credit.NoteForward(forward)
		if noteErr != nil {
			return errors.Join(err, noteErr)
		}
		suspects[forward] = news
		if f.suspects[forward] {
			free[forward.Gateway.String()] = true
		}
	}
	f.suspects = suspects
	if len(free) > 0 {
		f.free, f.freeUntil = slices.Sorted(maps.Keys(free)), now+forwardHold
	}
	return err
}

// unansweredForwards returns those whose uplink the programs see before it is translated.
func (v *View) unansweredForwards() (map[datapath.Forward]bool, error) {
	var own map[netip.Addr]bool
	found, routes, translating := make(map[datapath.Forward]bool), newRoutes(v), v.netfilterBridges()
	comesBeforeNAT := func(link links.Link) bool {
		stack := append(v.stack.beneath(link, keepsPacketsPlain), link)
		return !slices.ContainsFunc(translating, func(bridge links.Link) bool { return slices.Contains(stack, bridge) })
	}
	err := conntrack.Unanswered(func(c conntrack.Connection) {
		if own == nil {
			own = v.ownAddresses()
		}
		client, gateway := c.Original.Source.Addr(), c.Original.Destination
		if len(found) >= maxForwards || isICMP(c.Protocol) || !own[gateway.Addr()] || own[c.Reply.Source.Addr()] || own[client] {
			return
		}
		if slices.ContainsFunc(routes.meteredTowards(client, v.Subscribers), comesBeforeNAT) {
			found[datapath.Forward{Protocol: c.Protocol, Client: client, Gateway: gateway}] = true
		}
	})
	return found, err
}

func (v *View) ownAddresses() map[netip.Addr]bool {
	own := make(map[netip.Addr]bool)
	for _, link := range v.Links {
		for _, address := range v.addressesOf(link) {
			own[address.Addr()] = true
		}
	}
	return own
}

// isICMP tells the protocols whose identifier conntrack gives as a port.
func isICMP(protocol uint8) bool {
	return protocol == unix.IPPROTO_ICMP || protocol == unix.IPPROTO_ICMPV6
}
