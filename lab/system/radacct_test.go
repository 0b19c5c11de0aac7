package system

import (
	"fmt"
	"strings"
	"testing"

	"tallygate/lab/freeradius"
	"tallygate/lab/topology"
)

const twoServices = `category_maps: {two: [{name: six, match: {remote: ["::/0"]}}, {name: internet}]}`

var likeDaloRADIUS = freeradius.StockOptions{SessionStart: true}

func TestRadacctHasOneRowWhenTheWANAddressChanges(t *testing.T) {
	for family, radius := range map[topology.Family]string{topology.IPv4: "", topology.IPv6: "nas_address: 192.0.2.1, "} {
		t.Run(family.String(), func(t *testing.T) {
			s := newStockSite(t, family, freeradius.StockOptions{})
			s.start("credit: prepaid, interim_interval: 1s", radius+prepaidHaste)
			s.admit()
			s.sendOctets(100_000)
			s.agent.Until("an interim update has the traffic", func() bool {
				rows := s.stock.Rows()
				return len(rows) == 1 && rows[0].Octets == 100_000
			})
			s.moveWAN(family, 9)
			s.agent.Kill()
			s.agent = s.StartAgent()
			s.sendOctets(50_000)
			s.leave()
			s.admit()
			rows := s.wantRows("alice 150000 User-Request", "alice 0")
			if family == topology.IPv4 && (rows[0].NAS != "198.18.3.1" || rows[1].NAS != "198.18.3.9") {
				t.Errorf("got %+v", rows)
			}
		})
	}
}

func TestRadacctFollowsANewIPv6AddressWithNoRestart(t *testing.T) {
	s := newStockSite(t, topology.IPv6, likeDaloRADIUS)
	s.stock.Check(freeradius.User, "Simultaneous-Use", "1")
	s.start("credit: prepaid", "retransmit: 1s")
	s.admit()
	s.wantRows("alice 0")
	s.moveWAN(topology.IPv6, 9)
	s.sendOctets(5000)
	s.leave()
	s.admit()
	s.wantRows("alice 5000 User-Request", "alice 0")
}

func TestRadacctKeepsItsRowWhenTheOnlyLoginGetsANewPassword(t *testing.T) {
	s := newStockSite(t, topology.IPv4, likeDaloRADIUS)
	s.stock.Check(freeradius.User, "Simultaneous-Use", "1")
	s.start("credit: prepaid", "")
	s.admit()
	s.sendOctets(5000)
	s.stock.Check(freeradius.User, "Cleartext-Password", "looking glass")
	s.login(freeradius.User, "looking glass").Succeed()
	s.reboot(func() {})
	s.untilOnline(freeradius.User)
	s.wantRows("alice 5000 NAS-Reboot", "alice 0")
}

func TestRadacctHasOneRowWhenTheGatewayOrTheCircuitIsRenamed(t *testing.T) {
	s := newStockSite(t, topology.IPv4, freeradius.StockOptions{})
	s.stock.Reply(freeradius.User, "Class", "gold")
	s.start("credit: prepaid", "nas_identifier: gw1")
	s.Ask(append(s.AddArguments(), "--circuit", "port1")...).Succeed()
	s.sendOctets(100_000)
	s.Ask(append(s.AddArguments(), "--circuit", "port2")...).Succeed()
	s.reload("credit: prepaid", "nas_identifier: gw2, nas_address: 192.0.2.2")
	for request, want := range map[string]string{
		"NAS-Identifier = gw1, NAS-Port-Id = port1, Class = ai:0123456789abcdef0123456789abcdef": "CoA-ACK",
		"NAS-Identifier = gw2, NAS-Port-Id = port2":                                              "CoA-ACK",
		"NAS-Identifier = gw3": "NAS-Identification-Mismatch",
	} {
		reply := s.stock.Radclient("coa", "User-Name = alice, "+request)
		if !strings.Contains(reply, want) {
			t.Errorf("%s: got %q", request, reply)
		}
	}
	s.sendOctets(50_000)

	s.reboot(func() { s.configure("credit: prepaid", "nas_identifier: gw3") })
	s.untilOnline(freeradius.User)
	s.sendOctets(7000)
	s.reload("credit: prepaid, accounting: false", "nas_identifier: gw4")
	s.leave()
	rows := s.wantRows("alice 150000 NAS-Reboot", "alice 7000 User-Request")
	if rows[0].Port != "port1" || rows[1].Port != "port2" {
		t.Errorf("got %+v", rows)
	}
}

func TestRadacctHasOneRowForAllCategories(t *testing.T) {
	s := newStockSite(t, topology.IPv4, likeDaloRADIUS)
	s.stock.Check(freeradius.User, "Simultaneous-Use", "1")
	s.start("credit: prepaid, category_map: two", "", twoServices)
	s.loseFirstPacket(1812) // so the server has counted one category's login when the other's comes
	var want []string
	for range 2 {
		s.admit()
		s.sendOctets(10_000)
		s.Gateway.Up(topology.IPv6).UDP(5, 1000-48)
		if s.Ask("subscriber", "add", "phone", "--address", "198.18.1.9", "--user", freeradius.User, "--password-stdin").Wait() != 1 {
			t.Error("a second device was admitted")
		}
		s.leave()
		want = append(want, "alice 15000 User-Request")
	}
	s.wantRows(want...)
}

func TestRadacctClosesTheRowOfALoginThatTheAgentRefuses(t *testing.T) {
	s := newStockSite(t, topology.IPv4, likeDaloRADIUS)
	s.stock.Check(freeradius.User, "Simultaneous-Use", "1")
	s.start("credit: prepaid, prepaid: {required: true}", "")
	if s.Ask(s.AddArguments()...).Wait() != 1 {
		t.Error("admitted without prepaid")
	}
	s.reload("credit: prepaid", "timeout: 1s")
	s.Gateway.Run("nft", "add table inet deaf; add chain inet deaf in { type filter hook input priority 0; }; add rule inet deaf in udp sport 1812 drop")
	if s.Ask(s.AddArguments()...).Wait() != 1 {
		t.Error("admitted without an answer")
	}
	s.Gateway.Run("nft", "delete table inet deaf")
	s.reload("credit: prepaid", "")
	s.admit()
	s.wantRows("alice 0 NAS-Request", "alice 0 Service-Unavailable", "alice 0")
}

func TestRadacctBillsANewUserOnlyOnceAccepted(t *testing.T) {
	s := newStockSite(t, topology.IPv4, likeDaloRADIUS)
	s.start("credit: prepaid", "")
	s.runHook("", "dnsmasq", "add", clientMAC, s.clientAddress())
	s.sendOctets(10_000)
	wrong := s.login(clientMAC, "wrong")
	if wrong.Wait() != 1 || !strings.Contains(wrong.Stderr(), "Access-Reject") || s.stock.Rejects() != 1 {
		t.Errorf("a wrong password gave %q", wrong.Stderr())
	}
	s.sendOctets(1_000_000)
	s.wantRows(clientMAC + " 0")

	s.login(clientMAC, freeradius.Password).Succeed()
	s.runHook("", "dnsmasq", "old", clientMAC, s.clientAddress())
	s.sendOctets(3000)
	if s.login(clientMAC, "wrong").Wait() != 1 {
		t.Error("a wrong password replaced the right one")
	}
	s.reboot(func() {})
	s.untilOnline(clientMAC)
	s.sendOctets(2000)
	s.runHook("", "dnsmasq", "del", clientMAC, s.clientAddress())
	s.wantRows(clientMAC+" 1010000 NAS-Request", "alice 3000 NAS-Reboot", "alice 2000 User-Request")
}

func TestRadacctGetsAPrefixThatIsDelegatedLater(t *testing.T) {
	s := newStockSite(t, topology.IPv4, freeradius.StockOptions{})
	s.start("credit: none, accounting: true", "")
	s.runKea("leases4_committed", "LEASES4_SIZE=1", "LEASES4_AT0_ADDRESS="+s.clientAddress(), "LEASES4_AT0_HWADDR="+clientMAC)
	s.sendOctets(5000)
	s.runKea("leases6_committed", "LEASES6_SIZE=1", "LEASES6_AT0_ADDRESS=2001:db8:5::", "LEASES6_AT0_TYPE=IA_PD", "LEASES6_AT0_PREFIX_LEN=64",
		"LEASES6_AT0_DUID=00:03:00:01:"+clientMAC)
	row := s.wantRows(clientMAC + " 5000")[0]
	if row.Delegation != "2001:db8:5::/64" || row.Prefix != "" || row.Address != s.clientAddress() {
		t.Errorf("got %+v", row)
	}
	s.Ask("subscriber", "del", clientMAC, "--address", "2001:db8:5::/64").Succeed()
	row = s.wantRows(clientMAC + " 5000")[0]
	if row.Delegation != "" {
		t.Errorf("got %+v", row)
	}
}

func TestRadacctHasTheStopBeforeTheNextLogin(t *testing.T) {
	s := newStockSite(t, topology.IPv4, likeDaloRADIUS)
	s.stock.Check(freeradius.User, "Simultaneous-Use", "1")
	s.start("credit: prepaid", "")
	s.admit()
	s.sendOctets(4000)
	s.wantRows("alice 0")
	s.reboot(func() { s.loseFirstPacket(1813) })
	s.untilOnline(freeradius.User)
	s.wantRows("alice 4000 NAS-Reboot", "alice 0")
}

func TestPrepaidAfterARebootWaitsForTheLostFinalReport(t *testing.T) {
	const balance = 5_000_000
	s := newPrepaidSite(t, topology.IPv4)
	s.open(balance, freeradius.Options{SliceOctets: 10_000_000}, "policies: {hotspot: {credit: prepaid}}", "radius: {servers: ["+s.ServerEntry()+"]}")
	s.admit()
	s.sendOctets(4000)
	s.reboot(func() { s.loseFirstPacket(1812) })
	s.untilOnline(freeradius.User)
	quotas := s.server.Quotas(freeradius.User)
	last := quotas[len(quotas)-1]
	got := fmt.Sprint(quotas[0].Used, quotas[0].EndReason, last.Granted, last.EndReason)
	if got != "4000 7 4996000 0" {
		t.Errorf("got %+v", quotas)
	}
}

// The example server reads the service key from attribute 30, so here it has only Acct-Session-Id to go by.
func TestPrepaidNamesTheCureForAServerThatMergesCategories(t *testing.T) {
	const balance, cure = 1_000_000, "radius.prepaid.session_per_service"
	s := newPrepaidSite(t, topology.IPv4)
	sections := func(perService bool) []string {
		return []string{
			twoServices, "policies: {hotspot: {credit: prepaid, category_map: two}}",
			fmt.Sprintf("radius: {servers: [%s], prepaid: {service_key: 77, session_per_service: %v}}", s.ServerEntry(), perService),
		}
	}
	s.open(balance, freeradius.Options{}, sections(false)...)
	s.admit()
	s.agent.Until("the log names the cure", func() bool { return strings.Contains(s.agent.Stderr(), cure) })
	s.leave()
	s.agent.Stop()

	s.Charge(sections(true)...)
	s.agent = s.StartAgent()
	s.admit()
	s.sendOctets(50_000)
	s.Gateway.Up(topology.IPv6).UDP(30, 1000-48)
	s.leave()
	s.agent.Until("both categories are debited", func() bool { return s.server.Balance(freeradius.User) == balance-80_000 })
	if strings.Contains(s.agent.Stderr(), cure) {
		t.Errorf("the log is\n%s", s.agent.Stderr())
	}
}

func TestPrepaidTakesAPasswordWhileTheSessionHoldsTheWholeBalance(t *testing.T) {
	s := newPrepaidSite(t, topology.IPv4)
	s.open(prepaidSlice, freeradius.Options{}, "policies: {hotspot: {credit: prepaid}}", "radius: {servers: ["+s.ServerEntry()+"]}")
	s.admit()
	stay := s.view().Stay
	s.server.SetPassword(freeradius.User, "looking glass")
	if s.login(freeradius.User, "wrong").Wait() != 1 {
		t.Error("a wrong password was taken")
	}
	s.login(freeradius.User, "looking glass").Succeed()
	if s.view().Stay != stay {
		t.Errorf("got %+v", s.view())
	}
}
