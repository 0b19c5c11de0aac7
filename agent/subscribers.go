package agent

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"tallygate/agent/api"
	"tallygate/agent/config"
	"tallygate/agent/portal"
	"tallygate/agent/subscriber"
	"tallygate/platform/clock"
	"tallygate/platform/datapath"
	"tallygate/platform/firewall"
	"tallygate/spool"
	"tallygate/spool/record"
)

var unknownModes = map[config.Unknown]datapath.Unknown{
	config.UnknownPass: datapath.PassUnknown, config.UnknownDrop: datapath.DropUnknown, config.UnknownAdmit: datapath.AdmitUnknown,
}

// openLedger makes the ledger. Credit protocols and observers register with it before startSubscribers.
func (a *assembly) openLedger() error {
	if a.Config.Subscribers != nil {
		options := a.Config.LedgerOptions()
		options.Store, options.Alarms, options.Log = a.spool, a.alarms, a.Log
		options.ProcessStarted = a.started
		a.ledger = subscriber.New(options)
	}
	return nil
}

func (a *assembly) startSubscribers() error {
	if a.ledger == nil {
		a.namer.Store(nil)
		return nil
	}
	if err := a.openDatapath(); err != nil {
		return err
	}
	if err := a.enforce(a.Config.Subscribers); err != nil {
		return fmt.Errorf("subscribers: %w", err)
	}
	a.namer.Store(a.ledger)
	return nil
}

func (a *assembly) enforce(section *config.Subscribers) (err error) {
	settings := datapath.CreditSettings{
		Unknown: unknownModes[section.Unknown], AdmitRate: section.AdmissionRate,
		Mark: section.Redirect.Mark, Portals: section.Redirect.Portals, Resolvers: section.Redirect.Resolvers,
	}
	if a.credit, err = a.datapath.Enforce(section.Interfaces, settings); err != nil {
		return err
	}
	table, err := a.startFirewall(section)
	if err != nil {
		return err
	}
	portals := newPortals(settings, a.credit.Configure, a.Log)
	err = a.ledger.Start(subscriber.Host{
		Kernel: a.credit, Epoch: a.datapath.Epoch(), Now: datapath.Now, Boot: clock.ThisBoot(),
		Check: a.checkAdmission, Redirects: redirects{portals, table},
	})
	if err != nil {
		return err
	}
	a.tasks.start("portals", portals.run)
	a.tasks.start("subscribers", a.ledger.Run)
	a.tasks.start("credit events", func(ctx context.Context) error { return a.credit.Run(ctx, a.notice) })
	return nil
}

// startFirewall starts the responder too, if anything can redirect.
func (a *assembly) startFirewall(section *config.Subscribers) (*firewall.Firewall, error) {
	options := firewall.Options{Owner: a.owner(), Mark: section.Redirect.Mark, SafeLinks: a.credit.SafeLinks, Alarms: a.alarms, Log: a.Log}
	if section.Unknown != config.UnknownPass {
		options.Guard = section.Interfaces
	}
	if a.Config.MayRedirect() {
		responder, err := portal.Listen(portal.Options{Port: section.Redirect.Port, Lookup: redirectionBy(a.ledger), Log: a.Log})
		if err != nil {
			return nil, err
		}
		options.ResponderPort = responder.Port()
		options.RedirectAtOnce = tracksConnections(a.Config) // no other rule may be turning tracking on
		a.tasks.start("redirect responder", responder.Run)
	}
	table, err := firewall.Open(options)
	if err == nil {
		a.tasks.start("firewall", table.Run)
	}
	return table, err
}

func redirectionBy(ledger *subscriber.Ledger) func(netip.Addr) (portal.Target, bool) {
	return func(client netip.Addr) (portal.Target, bool) {
		url, mac := ledger.Redirection(client)
		return portal.Target{Template: url, MAC: mac}, url != ""
	}
}

// redirects implements subscriber.Redirects.
type redirects struct {
	portals *portals
	table   *firewall.Firewall
}

func (r redirects) Expect(template string) {
	r.table.StartRedirecting()
	r.portals.expect(template)
}

func (r redirects) Lift(addresses []netip.Prefix) { r.table.Flush(addresses) }

// notice passes the kernel's events on. One with no handle asks for admission.
func (a *Agent) notice(event datapath.Event) {
	if event.Handle != 0 || !a.closing.Load() {
		a.ledger.Notice(event)
	}
}

// checkAdmission refuses a subscriber on a link where the datapath could not be attached.
func (a *Agent) checkAdmission(s *subscriber.Subscriber) error {
	if a.closing.Load() {
		return errors.New("the subscribers section is being removed")
	}
	if s.Interface != "" {
		return a.credit.CheckLink(s.Interface)
	}
	if a.credit.CheckLink("") == nil {
		return nil
	}
	for _, prefix := range s.Addresses {
		if err := a.credit.CheckRoute(prefix.Addr()); err != nil {
			return err
		}
	}
	return nil
}

// Ledger returns the subscribers, or nil if they are not configured.
func (a *Agent) Ledger() *subscriber.Ledger {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.ledger
}

func (a *Agent) subscriberStatus() *api.SubscriberStatus {
	if a.ledger == nil {
		return nil
	}
	counters, _ := a.credit.Counters() // a failure shows as zeros, and nothing is billed from them
	return &api.SubscriberStatus{Summary: a.ledger.Summary(), Packets: api.SubscriberPackets(counters)}
}

// namingStore is the spool for a live source, whose flows get the subscriber that had their address.
type namingStore struct {
	spool.Store
	ledger *atomic.Pointer[subscriber.Ledger]
}

func (n namingStore) Commit(update *spool.Update) error {
	if ledger := n.ledger.Load(); ledger != nil {
		return ledger.Naming(n.Store).Commit(update)
	}
	return n.Store.Commit(update)
}

// subscriberOf names a flow that the datapath has tied to a subscriber.
func (a *Agent) subscriberOf(handle uint32) string {
	if a.ledger == nil {
		return ""
	}
	return a.ledger.NameOf(datapath.Handle(handle))
}

func (a *Agent) nameFlows(flows []record.Flow) []record.Flow {
	for i := 0; i < len(flows) && a.ledger != nil; i++ {
		a.ledger.NameFlow(&flows[i])
	}
	return flows
}
