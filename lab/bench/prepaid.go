package main

import (
	"context"
	"fmt"
	"time"

	"tallygate/agent/api"
	"tallygate/lab/freeradius"
	"tallygate/lab/prepaidserver"
	"tallygate/lab/topology"
)

const (
	// prepaidBusy subscribers reach a threshold each second, which is more than the agent can refill.
	prepaidBusy     = 50_000
	prepaidLoadTime = 10 * time.Second
)

func benchPrepaid(t topology.T) {
	site := freeradius.NewSite(t, topology.IPv4)
	server := prepaidserver.Start(t, site.Gateway.Namespace, freeradius.Secret)
	site.Charge("policies: {hotspot: {credit: prepaid}}",
		fmt.Sprintf(`radius: {servers: [{address: "%s", accounting: "%[1]s", secret_file: radius.secret}]}`, server.Address))
	agent := site.StartAgent()

	admit := func(i int) error {
		address := subscriberAddress(i).String()
		_, err := site.Client().AddSubscriber(context.Background(), &api.Admission{ID: address, Addresses: []string{address}})
		return err
	}
	const calm = manySubscribers - prepaidBusy
	began := time.Now()
	must(t, forEach(calm, admit))
	admitting := time.Since(began)
	figure("Admitting, with an accounting Start each", "%.0f a second", calm/admitting.Seconds())

	rush := time.Now().Add(admitting * prepaidBusy / calm * 3 / 2) // when the others should be online too
	server.Rush.Store(rush.Unix())
	must(t, forEach(prepaidBusy, func(i int) error { return admit(calm + i) }))
	time.Sleep(time.Until(rush.Add(2 * time.Second)))
	before, began := server.Refills.Load(), time.Now()
	time.Sleep(prepaidLoadTime)
	rate := float64(server.Refills.Load()-before) / time.Since(began).Seconds()
	figure("Durable refills, the server on the same host", "%.0f a second %s", rate, verdict("5,000", rate >= 5000))
	memoryFigure("Memory under that load", agent)
	if status := site.Status(); status.Subscribers.Online != manySubscribers || status.RADIUS.Servers[0].Timeouts > 0 {
		t.Fatalf("%d subscribers are online, and the server's state is %+v", status.Subscribers.Online, status.RADIUS.Servers[0])
	}
}
