package main

import (
	"errors"
	"net/netip"
	"time"

	"tallygate/lab/daemon"
	"tallygate/lab/topology"
	"tallygate/spool"
	"tallygate/spool/record"
)

// addBacklog appends flow records to a stopped agent's spool until it holds that many bytes, and returns their traffic.
func addBacklog(t topology.T, site *daemon.Site, size uint64) (added topology.Count) {
	const batch = 8192
	queue := site.OpenSpool()
	var err error
	var update spool.Update
	for i := 0; err == nil && queue.Status().Size < size; err = queue.Commit(&update) {
		update.Reset()
		for end := i + batch; i < end; i++ {
			flow := backlogFlow(i)
			update.Records.AddFlow(&flow)
			added = added.Plus(topology.Count{Octets: flow.Octets, Packets: flow.Packets})
		}
	}
	must(t, errors.Join(err, queue.Close()))
	return added
}

// backlogFlow is a subscriber's flow, in IPv6 for one in five.
func backlogFlow(i int) record.Flow {
	subscriber, packets := i%manySubscribers, uint64(1+i%97)
	flow := record.Flow{
		Octets: packets * 576, Packets: packets, Start: time.Now().UnixMilli(), Protocol: 6, SourcePort: uint16(32768 + i%28000), DestinationPort: 443,
		Source: subscriberAddress(subscriber), Destination: netip.AddrFrom4([4]byte{192, 0, 2, byte(i)}),
		IngressInterface: 2, EndReason: record.IdleTimeout, InterfaceName: "lan0", UserName: gyID(subscriber),
	}
	flow.End = flow.Start
	if i%5 == 0 {
		flow.Source, flow.Destination = subscriberPrefix(subscriber).Addr(), netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 15: byte(i)})
	}
	return flow
}
