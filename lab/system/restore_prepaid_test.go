package system

import (
	"slices"
	"testing"

	"tallygate/lab/freeradius"
	"tallygate/lab/topology"
)

// The copy's session has ended since, so its lower totals must not take the place of the server's.
func TestPrepaidStaleStateLeavesTheServersTotals(t *testing.T) {
	const balance = 10_000_000
	s := newPrepaidSite(t, topology.IPv4)
	s.open(balance, freeradius.Options{}, "policies: {hotspot: {credit: prepaid}}", "radius: {nas_identifier: gw1, servers: ["+s.ServerEntry()+"]}")
	s.admit()
	flow := s.Gateway.Up(topology.IPv4).UDP(10, prepaidPacket-28)
	s.agent.Stop()
	s.CopyFolder(s.Path("state"), s.Path("copy"))
	s.agent = s.StartAgent()
	flow.Send(20, prepaidPacket-28)
	s.leave()
	s.wantSettled(balance, 6, "User-Request")
	s.agent.Stop()

	s.CopyFolder(s.Path("copy"), s.Path("state"))
	s.agent = s.StartAgent()
	s.admit()
	flow.Send(40, prepaidPacket-28)
	s.leave()
	var stops []freeradius.Record
	s.agent.Until("both sessions are closed", func() bool {
		stops = s.server.Records(freeradius.User, "Stop")
		open := slices.ContainsFunc(s.server.Quotas(freeradius.User), func(q freeradius.Quota) bool { return q.EndReason == 0 })
		return len(stops) == 2 && !open && s.Status().RADIUS.Accounting.Waiting == 0
	})
	stops = s.server.Records(freeradius.User, "Stop")
	left := s.server.Balance(freeradius.User)
	if left != balance-70_000 || stops[0].Input+stops[1].Input != 70_000 {
		t.Errorf("after 70,000 octets the balance is %d, and the Stops are %+v", left, stops)
	}
}
