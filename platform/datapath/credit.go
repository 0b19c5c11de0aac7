package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/cilium/ebpf"

	"tallygate/platform/links"
)

// DefaultMark is the bit of the packet mark that asks for a redirect.
const DefaultMark = 0x40000000

// Unknown is what happens to the traffic of an address that no subscriber has.
type Unknown uint32

// AdmitUnknown drops as DropUnknown does, and sends an Event for the source of an uplink packet.
const (
	PassUnknown Unknown = iota
	DropUnknown
	AdmitUnknown
)

// CreditSettings is what holds for all subscribers.
type CreditSettings struct {
	Unknown Unknown
	// AdmitRate is the most events for unknown addresses in a second. One address has at most one.
	AdmitRate uint32
	// Mark is the bits that a redirect sets in a packet's mark. 0 is DefaultMark.
	Mark uint32
	// Portals stay reachable under a redirect.
	Portals []netip.Prefix
	// Resolvers are where port 53 stays reachable under a redirect. With none, it is everywhere.
	Resolvers []netip.Prefix
}

// settingsEntry is struct settings in bpf/credit.h.
type settingsEntry struct {
	Unknown         Unknown
	AdmitRate, Mark uint32
}

// Credit is the subscribers in the kernel. It is safe for concurrent use. All that it sets stays
// in force when the process ends, and the next one finds it if the Epoch is the same.
type Credit struct {
	datapath   *Datapath
	interfaces links.Patterns
	claim      *Claim
	own        *ownAddresses

	accounts, annexes *ebpf.Map
	hosts, prefixes   *ebpf.Map
	categories        *ebpf.Map
	program           *ebpf.Program

	mu       sync.Mutex
	exchange *exchangeEntry
	// blank is a closed account, as each starts.
	blank   accountEntry
	filters *filterTable
	// annexed is the subscribers that have an annex.
	annexed map[Handle]struct{}
	// categoryNames tells two names with one hash apart.
	categoryNames map[uint32]string
}

// Enforce holds the traffic of the interfaces to the subscribers' terms: what they receive is
// uplink, by its source, and what they send is downlink, by its destination. Those that exist are
// attached when it returns, or have an alarm. It needs Options.Subscribers, and is called once,
// before Run. Traffic to and from the gateway itself always passes, free.
func (d *Datapath) Enforce(interfaces links.Patterns, settings CreditSettings) (*Credit, error) {
	maps, program := d.objects.collection.Maps, d.objects.collection.Programs["credit_terms"]
	if program == nil {
		return nil, errors.New("the datapath was opened without subscribers")
	}
	c := &Credit{
		datapath: d, interfaces: interfaces, program: program,
		accounts: maps[accountsMap], annexes: maps[annexesMap],
		hosts: maps["credit_hosts"], prefixes: maps["credit_prefixes"],
		categories: maps[categoriesMap],
		filters:    newFilterTable(maps["credit_filters"]),
		annexed:    make(map[Handle]struct{}), categoryNames: make(map[uint32]string),
	}
	d.credit = c
	var err error
	if c.exchange, err = mapExchange(maps[exchangeMap]); err != nil {
		return nil, err
	}
	if c.own, err = watchOwnAddresses(maps["credit_own"]); err != nil {
		return nil, err
	}
	if err := errors.Join(c.adopt(), c.Configure(settings)); err != nil {
		return nil, err
	}
	c.claim, err = d.claim(roleCredit, interfaces)
	if err != nil {
		return nil, err
	}
	return c, nil
}

// adopt learns which annexes and filters are in use, and removes any that a crash left over.
func (c *Credit) adopt() error {
	err := eachKey(c.annexes, func(handle Handle) { c.annexed[handle] = struct{}{} })
	if err != nil {
		return err
	}
	if err := c.eachState(func(_ Handle, state *accountState) { c.filters.retain(state.filters()) }); err != nil {
		return err
	}
	return c.filters.adopt()
}

func (c *Credit) close() error {
	if c.own != nil {
		c.own.close()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.unmapExchange()
}

// Configure replaces the settings.
func (c *Credit) Configure(settings CreditSettings) error {
	if len(settings.Resolvers) == 0 {
		settings.Resolvers = everywhere
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	maps := c.datapath.objects.collection.Maps
	if err := fillPrefixes(maps["credit_portals"], settings.Portals); err != nil {
		return fmt.Errorf("set the portals' addresses: %w", err)
	}
	if err := fillPrefixes(maps["credit_resolvers"], settings.Resolvers); err != nil {
		return fmt.Errorf("set the resolvers' addresses: %w", err)
	}
	entry := settingsEntry{settings.Unknown, settings.AdmitRate, cmp.Or(settings.Mark, DefaultMark)}
	if err := maps["credit_settings"].Put(uint32(0), &entry); err != nil {
		return fmt.Errorf("set what happens to unknown addresses: %w", err)
	}
	return nil
}
