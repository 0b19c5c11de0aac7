package main

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"tallygate/agent/api"
	"tallygate/lab/daemon"
	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/topology"
)

const (
	manySubscribers = 100_000
	callers         = 256
	// settling lets the agent give back what a burst of work needed.
	settling = 12 * time.Second
)

// chargeByGy starts the site's OCS and writes its configuration, with these further sections.
func chargeByGy(t topology.T, site *gysite.Site, sections ...string) *ocs.Server {
	server := ocs.Start(t, ocs.Options{Bank: site.Bank, Host: "ocs.example.net", Namespace: site.Gateway.Namespace, Address: "127.0.0.1:0", Forget: true})
	site.Charge(append(sections, gysite.Diameter(server), "gy: {tx_timeout: 60s}", "policies: {metered: {credit: gy}}")...)
	return server
}

func gyID(i int) string { return fmt.Sprintf("subscriber-%06d", i) }

func subscriberAddress(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18 + byte((i+1024)>>16), byte((i + 1024) >> 8), byte(i)})
}

func subscriberPrefix(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 1 + byte(i>>16), byte(i >> 8), byte(i)}), 56)
}

// admitByGy returns how long it took to bring that many online.
func admitByGy(t topology.T, site *gysite.Site, count int) time.Duration {
	began := time.Now()
	must(t, forEach(count, func(i int) error {
		site.Bank.Open(gyID(i), ocs.Plan{Balance: 1 << 40, Grant: 100_000_000, Threshold: 10_000_000})
		addresses := []string{subscriberAddress(i).String(), subscriberPrefix(i).String()}
		_, err := site.Client().AddSubscriber(context.Background(), &api.Admission{ID: gyID(i), Addresses: addresses})
		return err
	}))
	return time.Since(began)
}

// needOnline requires each subscriber to be online, in the one session that it began with.
func needOnline(t topology.T, site *gysite.Site, count int) {
	online, sessions, faults := site.Status().Subscribers.Online, site.Bank.Totals().OpenSessions, site.Bank.Faults()
	if online != count || sessions != count || len(faults) > 0 {
		t.Fatalf("%d of %d subscribers are online, and the OCS has %d sessions and found %d faults", online, count, sessions, len(faults))
	}
}

func forEach(count int, work func(i int) error) error {
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(callers)
	for i := 0; i < count && failed.Err() == nil; i++ {
		group.Go(func() error { return work(i) })
	}
	return group.Wait()
}

// memoryFigure counts the spool's mapped pages apart, since the kernel takes those back at will.
func memoryFigure(name string, agent *daemon.Process) {
	busy := agent.Megabytes("RssAnon")
	time.Sleep(settling)
	own, maps := agent.Megabytes("RssAnon"), agent.KernelMaps()
	figure(name, "%.0f MB: agent %.0f, kernel maps %.0f %s; %.0f while busy; %.0f more of mapped files",
		own+maps, own, maps, verdict("400", own+maps <= 400), busy+maps, agent.Megabytes("RssFile"))
}
