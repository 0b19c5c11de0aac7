// Package firewall keeps the agent's own nftables table, which takes unpaid HTTP to the responder
// and stops forwarding on subscriber links that the datapath is not on yet. The table outlives
// the process. All calls must come from one network namespace.
package firewall

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/platform/alarm"
	"tallygate/platform/descriptors"
	"tallygate/platform/host"
	"tallygate/platform/links"
	"tallygate/platform/logs"
	"tallygate/platform/owner"
)

// AlarmTableLost means that something removed or changed the table in the last minute, or that it cannot be written.
const AlarmTableLost alarm.Name = "firewall_table_lost"

const (
	auditInterval = time.Second
	alarmHold     = time.Minute
	// rest keeps a busy loop to a fifth of one core: requests that come meanwhile are served together.
	rest = 4
)

// Options configures a Firewall.
type Options struct {
	// Owner signs the table. One that another agent has signed is left alone.
	Owner owner.Owner
	// ResponderPort is where packets with all the bits of Mark are sent. With 0 there is no redirect.
	ResponderPort uint16
	Mark          uint32
	// RedirectAtOnce puts the redirect in without waiting for StartRedirecting.
	RedirectAtOnce bool
	// Guard names the links on which nothing is forwarded unless SafeLinks lists them.
	Guard links.Patterns
	// SafeLinks is needed with Guard. Its channel is closed when it is time to ask again.
	SafeLinks func() ([]links.Link, <-chan struct{})
	Alarms    *alarm.Set
	Log       *slog.Logger
}

func (o *Options) needTable() bool { return o.ResponderPort != 0 || len(o.Guard) > 0 }

// Firewall is the table, and the loop that keeps it right.
type Firewall struct {
	options Options
	log     *slog.Logger
	changed <-chan struct{}

	redirecting sync.Once
	tableMu     sync.Mutex
	table       *table
	// tables has that one, and the one for the ports of bridges if there is a guard.
	tables []*table
	lostAt time.Time

	wake     chan struct{}
	mu       sync.Mutex
	toppedUp map[netip.Prefix]struct{}
}

// Open puts the table in place of an earlier process's, in one step. With no redirect and no guard it removes it.
func Open(options Options) (*Firewall, error) {
	if options.ResponderPort != 0 && options.Mark == 0 {
		return nil, errors.New("a redirect needs a mark other than 0")
	}
	if err := host.Require("the nftables table for subscribers", host.NetAdmin); err != nil {
		return nil, err
	}
	f := &Firewall{options: options, log: logs.Throttled(options.Log), table: newTable(options), wake: make(chan struct{}, 1)}
	if !options.needTable() {
		return f, Remove(options.Owner)
	}
	err := options.Owner.MayTake(signer(ownTable))
	if err != nil {
		return nil, fmt.Errorf("the nftables table inet %s: %w", tableName, err)
	}
	if options.RedirectAtOnce || len(kernelRules(ownTable, redirectChainName)) > 0 { // the kernel may be redirecting someone
		f.table.addRedirect()
	}
	// A kernel that lacks the redirect's modules must say so now, and not when a subscriber's credit ends.
	if err := f.table.install(f.safeLinks(), f.table.dormant...); err != nil {
		return nil, err
	}
	f.tables = []*table{f.table}
	return f, f.guardPorts()
}

// guardPorts outlasts a kernel whose nftables lack the bridge family, since most gateways name no ports.
func (f *Firewall) guardPorts() error {
	if len(f.options.Guard) == 0 {
		return remove(portsTable, f.options.Owner)
	}
	ports := newPortsTable(f.options)
	err := ports.install(f.table.safe)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EAFNOSUPPORT) {
		f.log.Warn("the kernel's nftables lack the bridge family or nft_meta_bridge, so a new bridge port forwards until the datapath is on it; " +
			"name bridges in subscribers.interfaces, and not their ports")
		return nil
	}
	f.tables = append(f.tables, ports)
	return err
}

// StartRedirecting puts the redirect in, for good. Until then the gateway is spared connection
// tracking. Only the first call waits for the kernel, and it is safe from any goroutine.
func (f *Firewall) StartRedirecting() {
	f.redirecting.Do(func() {
		f.tableMu.Lock()
		defer f.tableMu.Unlock()
		if len(f.table.dormant) == 0 {
			return
		}
		f.table.addRedirect()
		if err := f.table.install(f.table.safe); err != nil {
			f.log.Warn("cannot put the redirect in; the next audit tries again", "error", err)
		}
	})
}

func (f *Firewall) safeLinks() safeLinks {
	var candidates []links.Link
	if len(f.options.Guard) > 0 {
		candidates, f.changed = f.options.SafeLinks()
	}
	return pickSafe(f.options.Guard, candidates)
}

// Run follows the links, serves Flush and restores the table, until ctx ends. The table stays.
func (f *Firewall) Run(ctx context.Context) error {
	var audits <-chan time.Time
	if f.options.needTable() {
		audits = time.Tick(auditInterval)
	}
	for {
		var work func()
		select {
		case <-ctx.Done():
			return nil
		case <-audits:
			work = f.audit
		case <-f.changed:
			work = f.followLinks
		case <-f.wake:
			work = f.flush
		}
		began := time.Now()
		work()
		select {
		case <-ctx.Done():
		case <-time.After(min(rest*time.Since(began), auditInterval)):
		}
	}
}

func (f *Firewall) followLinks() {
	f.tableMu.Lock()
	defer f.tableMu.Unlock()
	safe := f.safeLinks()
	for _, t := range f.tables {
		err := t.setSafe(safe)
		if err != nil {
			f.restoreLocked(t, err)
		}
	}
}

func (f *Firewall) audit() {
	if descriptors.Exhausted() {
		return // a table that cannot be read is not lost
	}
	f.tableMu.Lock()
	defer f.tableMu.Unlock()
	for _, t := range f.tables {
		err := t.verify()
		if err != nil {
			f.restoreLocked(t, err)
		}
	}
	if time.Since(f.lostAt) > alarmHold {
		f.options.Alarms.Clear(AlarmTableLost, "")
	}
}

func (f *Firewall) restoreLocked(t *table, cause error) {
	cause = descriptors.Blame(cause)
	outcome := "it has been restored; have your firewall flush its own tables, and not the whole ruleset"
	err := t.install(t.safe)
	if err != nil {
		outcome = "nothing is redirected, and unattached links may forward: " + descriptors.Blame(err).Error()
	}
	f.lostAt = time.Now()
	f.options.Alarms.Raise(AlarmTableLost, "",
		fmt.Sprintf("%s was removed or changed (%v); %s", title(t.Table), cause, outcome))
}

// Flush has the redirected connections from these addresses forgotten soon, so that after a
// top-up none stays with the responder. It never blocks, and is safe from any goroutine.
func (f *Firewall) Flush(prefixes []netip.Prefix) {
	if f.options.ResponderPort == 0 {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.toppedUp == nil {
		f.toppedUp = make(map[netip.Prefix]struct{})
	}
	for _, prefix := range prefixes {
		f.toppedUp[prefix.Masked()] = struct{}{}
	}
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *Firewall) flush() {
	f.mu.Lock()
	sources := f.toppedUp
	f.toppedUp = nil
	f.mu.Unlock()
	if err := forgetRedirected(sources, f.options.ResponderPort); err != nil {
		f.log.Warn("cannot flush the redirected connections after a top-up; they end by themselves", "error", err)
	}
}
