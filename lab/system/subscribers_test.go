package system_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// postpaidSite is a gateway whose agent holds lan0 to policies with no credit.
type postpaidSite struct {
	kernelSite
	agent *daemon.Process
}

func newPostpaidSite(t *testing.T, subscribers string, sections ...string) *postpaidSite {
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	s := &postpaidSite{kernelSite: kernelSite{Site: daemon.NewSite(t, g.Namespace), gateway: g, t: t}}
	s.Configure(append(sections, s.Billing(), s.Datapath(),
		"subscribers: {interfaces: [lan0], "+subscribers+"}")...)
	return s
}

func (s *postpaidSite) subscriber(args ...string) *daemon.Process {
	return s.Ask(append([]string{"subscriber"}, args...)...)
}

func (s *postpaidSite) addClient(id string) {
	s.subscriber("add", id, "--address", "198.18.1.2", "--address", "2001:db8:1::2").Succeed()
}

func (s *postpaidSite) show(id string) (view subscriber.View) {
	rig.Check(s.t, json.Unmarshal([]byte(s.subscriber("show", id, "--json").Succeed()), &view))
	return view
}

// expectDropped sends datagrams until the datapath has dropped some as unknown, and requires that none has passed.
func (s *postpaidSite) expectDropped() {
	s.t.Helper()
	passed, dropped := s.gateway.Total(), s.Status().Subscribers.Packets.Unknown
	s.gateway.Up(topology.IPv4).Burst(3, 100)
	s.gateway.Down(topology.IPv6).Burst(3, 100)
	s.agent.Until("six packets are dropped", func() bool { return s.Status().Subscribers.Packets.Unknown >= dropped+6 })
	if s.gateway.Total() != passed {
		s.t.Errorf("%+v passed", s.gateway.Total().Minus(passed))
	}
}

// recordedUsage sums a subscriber's usage records by category.
func recordedUsage(t *testing.T, records daemon.Records, id string) (uplink, downlink map[string]topology.Count) {
	uplink, downlink = make(map[string]topology.Count), make(map[string]topology.Count)
	for _, r := range records.Where(func(r daemon.Record) bool { return r.Template == "usage" }) {
		var usage struct {
			Subscriber, Category                                         string
			UplinkOctets, UplinkPackets, DownlinkOctets, DownlinkPackets uint64
		}
		if rig.Check(t, json.Unmarshal([]byte(r.Line), &usage)); usage.Subscriber == id {
			uplink[usage.Category] = uplink[usage.Category].Plus(topology.Count{Octets: usage.UplinkOctets, Packets: usage.UplinkPackets})
			downlink[usage.Category] = downlink[usage.Category].Plus(topology.Count{Octets: usage.DownlinkOctets, Packets: usage.DownlinkPackets})
		}
	}
	return uplink, downlink
}

func TestSubscriberCommandsUnderUnknownDrop(t *testing.T) {
	s := newPostpaidSite(t, "unknown: drop, static: [{id: office, addresses: [198.18.1.64/26]}]")
	s.agent = s.StartAgent()
	s.expectDropped()

	const id = "a/b ?é%"
	add := s.Command("subscriber", "add", id, "--socket", s.Socket(), "--address", "198.18.1.2", "--user", "ann", "--password-stdin", "--source", "hook")
	add.Stdin = strings.NewReader("hunter2\n")
	daemon.Start(t, add).Succeed()
	stay := s.show(id).Stay
	s.subscriber("add", id, "--address", "2001:db8:1::/64", "--keep-addresses").Succeed()
	for _, family := range topology.Families {
		s.gateway.Up(family).UDP(3, 100).Reply(2, 500)
	}
	if view := s.show(id); view.Stay != stay || view.User != "ann" || view.Octets() != s.gateway.Total().Octets {
		t.Errorf("delivered %+v, and shown %+v", s.gateway.Total(), view)
	}

	for args, want := range map[string]string{
		"add bob --address 198.18.1.70":                "1 198.18.1.70 overlaps 198.18.1.64/26 of the subscriber office",
		"add bob --address 198.18.1.9 --policy nobody": `1 the policy "nobody" is not configured`,
		"add bob --address 198.18.1.256":               `2 "198.18.1.256" is not an address`,
		"add bob":                                      "2 give at least one --address",
		"show bob":                                     `1 no such subscriber: "bob"`,
		"del bob":                                      "0 bob: there was nothing to delete",
	} {
		command := s.subscriber(strings.Fields(args)...)
		if got := fmt.Sprint(command.Wait(), " ", strings.TrimPrefix(command.Stderr(), "tallygate: ")); !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %q, want %q", args, got, want)
		}
	}
	hooked := s.subscriber("list", "--source", "hook", "--json").Succeed()
	shown := s.subscriber("list").Succeed() + s.subscriber("show", id).Succeed() + s.Ask("status").Succeed()
	if strings.Contains(hooked, "office") || !strings.Contains(hooked, id) || !strings.Contains(shown, "2 subscribers: 2 online") ||
		strings.Contains(hooked+shown+s.agent.Stderr(), "hunter2") {
		t.Errorf("printed:\n%s%s", hooked, shown)
	}
	s.subscriber("del", id).Succeed()
	s.expectDropped()
}

func TestSubscriberCategoriesUnderUnknownPass(t *testing.T) {
	s := newPostpaidSite(t, "unknown: pass", "policies: {p: {credit: none, category_map: m}}", `category_maps:
  m:
    - {name: portal, free: true, match: {remote: ["2001:db8:2::/64"]}}
    - {name: stream, rating_group: 20, match: {protocol: tcp}}
    - {name: internet, rating_group: 1}`)
	s.agent = s.StartAgent()
	g := s.gateway
	g.Up(topology.IPv4).UDP(5, 100)
	s.addClient("alice")
	g.Up(topology.IPv6).UDP(5, 100).Reply(5, 100)
	free := g.Total()
	g.Up(topology.IPv4).UDP(3, 72).Reply(2, 972)
	g.Down(topology.IPv4).TCP(1 << 20)
	s.subscriber("del", "alice").Succeed()

	up, down := recordedUsage(t, s.settle(s.agent), "alice")
	if len(up) != 2 || up["internet"] != (topology.Count{Octets: 300, Packets: 3}) || down["internet"] != (topology.Count{Octets: 2000, Packets: 2}) ||
		up["stream"].Plus(down["stream"]).Octets != g.Total().Minus(free).Octets-2300 {
		t.Errorf("recorded %v up and %v down, of %+v", up, down, g.Total().Minus(free))
	}
}

func TestSubscriberUsageIsExactAcrossKills(t *testing.T) {
	s := newPostpaidSite(t, "unknown: drop, usage_interval: 100ms", "collectors: {kernel: {interfaces: [lan0]}}")
	s.agent = s.StartAgent()
	s.addClient("alice")
	stopUp := s.gateway.Up(topology.IPv4).DialUDP().Flood(topology.Load{Size: 100, Pause: time.Microsecond})
	stopDown := s.gateway.Down(topology.IPv6).DialUDP().Flood(topology.Load{Size: 900, Pause: time.Microsecond, CPU: 1})
	for range 3 {
		stored := s.Status().Spool.Records
		s.agent.Until("usage is recorded", func() bool { return s.Status().Spool.Records > stored })
		s.agent.Kill()
		s.agent = s.StartAgent()
	}
	s.subscriber("del", "alice").Succeed()
	stopUp()
	stopDown()
	s.agent.Kill() // the flows are still in the kernel, and their subscriber has gone

	records := s.settle(s.StartAgent())
	up, down := recordedUsage(t, records, "alice")
	named := records.Where(func(r daemon.Record) bool { return r.UserName == "alice" }).Traffic()
	if g := s.gateway; up["default"] != g.Uplink() || down["default"] != g.Downlink() || named != g.Total() || named != records.Traffic() {
		t.Errorf("delivered %+v and %+v; usage %v and %v; alice's flows %+v of %+v", g.Uplink(), g.Downlink(), up, down, named, records.Traffic())
	}
}

func TestSubscriberIsAdmittedByItsFirstPacket(t *testing.T) {
	s := newPostpaidSite(t, "unknown: admit, idle_timeout: 1s")
	s.agent = s.StartAgent()
	stop := s.gateway.Up(topology.IPv4).DialUDP().Flood(topology.Load{Size: 100, Pause: time.Millisecond})
	s.agent.Until("traffic passes", func() bool { return s.gateway.Uplink().Packets > 0 })
	if view := s.show("198.18.1.2"); view.MAC != s.gateway.Client.MAC.String() || view.Interface != "lan0" || view.Source != "packet" {
		t.Errorf("got %+v", view)
	}
	stop()
	s.agent.Until("it has timed out", func() bool { return s.Status().Subscribers.Subscribers == 0 })
	if up, _ := recordedUsage(t, s.settle(s.agent), "198.18.1.2"); up["default"] != s.gateway.Uplink() {
		t.Errorf("recorded %v of %+v", up, s.gateway.Uplink())
	}
}

func TestSubscriberNamesTheFlowsOfOtherSources(t *testing.T) {
	for name, source := range map[string]string{"conntrack": "conntrack: {}", "capture": "capture: {interfaces: [lan0]}"} {
		t.Run(name, func(t *testing.T) {
			s := newPostpaidSite(t, "static: [{id: office, addresses: [198.18.1.0/24]}]", "collectors: {"+source+"}")
			s.gateway.TrackConnections()
			s.agent = s.StartAgent()
			s.gateway.Up(topology.IPv4).UDP(3, 100).Reply(2, 100)
			s.subscriber("del", "office").Succeed()
			if named := s.settle(s.agent).Where(func(r daemon.Record) bool { return r.UserName == "office" }); named.Traffic() != s.gateway.Total() {
				t.Errorf("named %+v of %+v", named, s.gateway.Total())
			}
		})
	}
}

func TestSubscriberIsBackAfterADetach(t *testing.T) {
	s := newPostpaidSite(t, "unknown: drop")
	s.agent = s.StartAgent()
	s.addClient("alice")
	s.gateway.Up(topology.IPv4).UDP(3, 100)
	s.agent.Stop()
	s.Launch("detach", "-c", s.Config()).Succeed()
	s.agent = s.StartAgent()
	s.gateway.Up(topology.IPv4).UDP(2, 100)
	if view := s.show("alice"); view.State != subscriber.Online || view.Addresses[0] != netip.MustParsePrefix("198.18.1.2/32") {
		t.Errorf("got %+v", view)
	}
	s.subscriber("del", "alice").Succeed()
	records := s.settle(s.agent)
	if up, _ := recordedUsage(t, records, "alice"); up["default"] != s.gateway.Uplink() || len(records.Overflows()) != 1 {
		t.Errorf("recorded %v of %+v, and the gaps %+v", up, s.gateway.Uplink(), records.Overflows())
	}
}
