package system

import (
	"fmt"
	"testing"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/lab/freeradius"
	"tallygate/lab/prepaidserver"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// portalFilters has a portal that is the server's IPv4 address, with no rule for its replies, and a filter that leads nowhere.
const portalFilters = `filters: {portal: {rules: ["permit in ip from any to 198.18.2.0/24"]}, ` +
	`nowhere: {rules: ["permit in ip from any to 192.0.2.1"]}}`

func (s *prepaidSite) view() subscriber.View {
	s.t.Helper()
	view, err := s.Client().Subscriber(s.t.Context(), freeradius.User)
	rig.Check(s.t, err)
	return view
}

func TestPrepaidVolumeIsRefilledAfterTheLastGrantOfTime(t *testing.T) {
	const balance, seconds = 500_000_000, 20
	s := newPrepaidSite(t, topology.IPv4)
	s.open(balance, freeradius.Options{}, "policies: {hotspot: {credit: prepaid}}", "radius: {servers: ["+s.ServerEntry()+"]}")
	s.server.LimitTime(freeradius.User, seconds)
	s.admit()
	s.agent.Until("the server is asked for more time", func() bool { return s.server.Quotas(freeradius.User)[0].Seconds >= seconds/2 })
	stop := s.flood()
	s.untilDelivered(2 * prepaidSlice)
	stop()
	s.wantSettled(balance, 4, "NAS-Request")
	quota := s.server.Quotas(freeradius.User)[0]
	if quota.Seconds != seconds {
		t.Errorf("the server has %+v", quota)
	}
}

func TestPrepaidTimeIsRefilledAfterTheLastGrantOfVolume(t *testing.T) {
	const balance, slice = 100 * prepaidPacket, 6
	s := newPrepaidSite(t, topology.IPv4)
	s.open(balance, freeradius.Options{SliceSeconds: slice}, "policies: {hotspot: {credit: prepaid}}", "radius: {servers: ["+s.ServerEntry()+"]}")
	s.server.LimitTime(freeradius.User, 3600)
	s.admit()
	s.Gateway.Up(topology.IPv4).UDP(90, prepaidPacket-28)
	s.agent.Until("the session outlasts its first grant of time", func() bool { return s.server.Quotas(freeradius.User)[0].Seconds > slice })
	defer s.flood()()
	s.wantUsedUp(balance)
}

// wantOnlyThePortal requires IPv4 to pass both ways, IPv6 to be dropped, and nothing to be charged.
func (s *prepaidSite) wantOnlyThePortal() {
	s.t.Helper()
	charged, before, dropped := s.view().Octets(), s.Gateway.Uplink(), s.Status().Subscribers.Packets.NoCredit
	s.Gateway.Up(topology.IPv6).Burst(5, 100)
	s.agent.Until("IPv6 is dropped", func() bool { return s.Status().Subscribers.Packets.NoCredit >= dropped+5 })
	s.Gateway.Up(topology.IPv4).UDP(3, 100).Reply(3, 100)
	if s.Gateway.Uplink().Minus(before).Packets != 3 || s.view().Octets() != charged {
		s.t.Errorf("%+v passed, under %+v", s.Gateway.Uplink().Minus(before), s.view())
	}
}

func TestPrepaidPortalOfACoAIsReachableWithNoBalance(t *testing.T) {
	const balance = 10 * prepaidPacket
	s := newPrepaidSite(t, topology.IPv4)
	s.open(balance, freeradius.Options{}, "policies: {hotspot: {credit: prepaid, recheck: 1s, out_of_credit: {action: restrict, filter: nowhere}}}",
		portalFilters, `radius: {servers: [`+s.ServerEntry()+`], coa: {listen: "udp://0.0.0.0:3799"}}`)
	s.admit()
	s.Gateway.Up(topology.IPv4).UDP(10, prepaidPacket-28)
	s.agent.Until("the balance is used up", func() bool { return s.view().State == subscriber.Restricted })
	s.radclient("coa", "User-Name = alice, Filter-Id = portal, Session-Timeout = 3600", "CoA-ACK")
	s.wantOnlyThePortal()
	s.agent.Kill()
	s.Gateway.Up(topology.IPv4).UDP(3, 100)
	s.agent = s.StartAgent()
	s.wantOnlyThePortal()

	s.server.TopUp(freeradius.User, prepaidSlice)
	s.untilToppedUp()
	if !s.view().Expires.IsZero() {
		t.Errorf("the portal's timeout stays: %+v", s.view())
	}
}

// knock keeps sending a little to a place beyond the portal, which makes the agent ask for credit.
func (s *prepaidSite) knock() (stop func() uint64) {
	return s.Gateway.Up(topology.IPv6).DialUDP().Flood(topology.Load{Size: 10, Pause: 50 * time.Millisecond})
}

func (s *prepaidSite) untilToppedUp() {
	s.t.Helper()
	before := s.Gateway.Total().Octets
	defer s.knock()()
	s.untilDelivered(before + 1)
}

func TestPrepaidRequiredAdmitsToAPortalWhoseTimeoutRechecksLeaveAlone(t *testing.T) {
	s := newPrepaidSite(t, topology.IPv4)
	server := prepaidserver.Start(t, s.Gateway.Namespace, freeradius.Secret)
	account := &prepaidserver.Account{Slice: prepaidserver.Balance{Octets: prepaidSlice, Seconds: 600}, Portal: "portal", PortalTimeout: 600}
	server.Account.Store(account)
	s.Charge("policies: {hotspot: {credit: prepaid, accounting: false, recheck: 1s, prepaid: {required: true}}}", portalFilters,
		fmt.Sprintf(`radius: {servers: [{address: "udp://%s", secret_file: radius.secret}]}`, server.Address))
	s.agent = s.StartAgent()
	s.admit()
	expires := s.view().Expires
	s.wantOnlyThePortal()
	stop := s.knock()
	s.agent.Until("the agent has asked again and again", func() bool { return account.Books().Requests > 5 })
	stop()
	if expires.IsZero() || s.view().Expires.Sub(expires).Abs() > time.Second { // it is rounded
		t.Errorf("the timeout moved from %v to %v", expires, s.view().Expires)
	}
	account.TopUp(prepaidserver.Balance{Octets: prepaidSlice, Seconds: 600})
	s.untilToppedUp()
}
