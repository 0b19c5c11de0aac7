package gy

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
	"tallygate/lab/rig"
	"tallygate/lab/tshark"
)

func sampleRequest(kind subscriber.Kind, reports ...subscriber.Report) *subscriber.Request {
	who := &subscriber.Subscriber{ID: "alice", Policy: "gold", Identity: subscriber.Identity{
		User: "alice@example.net", MAC: "02:00:5e:10:00:01", Circuit: "olt1/2", Interface: "ppp0",
		IMSI: "001010123456789", MSISDN: "15550100", IMEI: "3566190812345601",
	}}
	for _, address := range []string{"198.18.1.2/32", "2001:db8:1::2/128", "2001:db8:2::/64", "2001:db8:300::/56"} {
		who.Addresses = append(who.Addresses, netip.MustParsePrefix(address))
	}
	session := subscriber.Session{ID: "gw1;0;7", Serial: 7, Subscriber: who, CategoryMap: "standard"}
	return &subscriber.Request{Session: session, Kind: kind, Time: time.Unix(1700000000, 0), Reports: reports, Cause: subscriber.Logout}
}

func build(options Options, request *subscriber.Request) diameter.AVPs {
	options.DestinationRealm = "example.net"
	f := format{Options: options, optional: includedAVPs(options.Include), originHost: "gw1", stateID: 9}
	gateway := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}
	return (&ccr{format: &f, Request: request, server: decodeServer(request.State), gateway: gateway}).avps()
}

func everything(profile Profile) Options {
	o := Defaults(profile)
	o.Include, o.DestinationHost, o.CalledStationID, o.RATType = OptionalAVPs(), "ocs", "internet", 6
	o.QoSProfile = "08-4809000186a0000186a0" // Wireshark cannot read the guide's default, which is a name
	o.UserLocation = []byte{0x82, 0x00, 0xf1, 0x10, 0, 1, 0x00, 0xf1, 0x10, 0, 0, 1, 1}
	return o
}

// outline writes each AVP as CODE/VENDOR, a ~ if its M bit is clear, and its value.
func outline(avps diameter.AVPs) (lines []string) {
	for _, a := range avps {
		name := strings.TrimSuffix(fmt.Sprintf("%d/%d", a.Code, a.Vendor), "/0")
		if !a.Mandatory {
			name += "~"
		}
		switch {
		case slices.Contains([]uint32{437, 443, 446, 456, 458, 873, 874}, a.Code):
			members, _ := creditControl.Value(a)
			lines = append(lines, name+"{"+strings.Join(outline(members), " ")+"}")
		case slices.Contains([]uint32{258, 278, 295, 412, 414, 415, 416, 420, 421, 432, 450, 452, 455, 459, 872, 1247}, a.Code):
			var value uint64
			for _, octet := range a.Data {
				value = value<<8 | uint64(octet)
			}
			lines = append(lines, fmt.Sprintf("%s=%d", name, value))
		case bytes.ContainsFunc(a.Data, func(r rune) bool { return r < ' ' || r > '~' }):
			lines = append(lines, fmt.Sprintf("%s=0x%x", name, a.Data))
		default:
			lines = append(lines, name+"="+string(a.Data))
		}
	}
	return lines
}

func expectOutline(t *testing.T, avps diameter.AVPs, want string) {
	t.Helper()
	if diff := cmp.Diff(strings.Fields(want), strings.Fields(strings.Join(outline(avps), " "))); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

var firstAsk = subscriber.Report{Category: subscriber.Category{RatingGroup: 20}, Wants: true, Reason: subscriber.Needed}

func TestInitialRequestByTheStandards(t *testing.T) {
	expectOutline(t, build(Defaults(Standard), sampleRequest(subscriber.Initial, firstAsk)), `
		263=gw1;0;7 283=example.net 258=4 416=1 415=0 461=32251@3gpp.org 1=alice@example.net 278=9 55=0xe8fe6f80
		443{450=0 444=15550100} 443{450=1 444=001010123456789} 455=1 458~{459~=0 460~=3566190812345601}
		8~=0xc6120102 97~=0x004020010db800020000 123~=0x003820010db8030000 1/10415~=001010123456789
		456{437{} 432=20}
		873/10415{874/10415{2/10415=0x00000007 1227/10415=0x0001c6120102 1227/10415=0x000220010db8000100000000000000000002
			847/10415=0x0001c0000201 10/10415=5 12/10415=0 13/10415=0000 1004/10415=standard 1247/10415=0}}`)
}

// The defaults of the guide's table 2, with the flags of its table 3.
func TestRequestsByTheGuide(t *testing.T) {
	const identities = `443{450=0 444=15550100} 443{450=1 444=001010123456789}`
	const context = `8=0xc6120102 97=0x004020010db800020000 123=0x003820010db8030000 99/6527~=0x20010db8000100000000000000000002
		1/10415~=alice 5/10415~=gold 7/10415~=0xc0000201 2/10415~=alice;ppp0;gold 10/10415~=gw1;gold;ppp0 `
	expectOutline(t, build(Defaults(Nokia), sampleRequest(subscriber.Initial, firstAsk)),
		`263=gw1;0;7 283=example.net 258=4 416=1 415=0 278=9 55=0xe8fe6f80 `+identities+` 455=1 `+context+
			`12/10415~=0x00000000 13/10415~=0000 1004/10415=standard 1247/10415=0 456{437{} 432=20}`)
	expectOutline(t, build(Defaults(Nokia), sampleRequest(subscriber.Final)),
		`263=gw1;0;7 283=example.net 258=4 416=3 415=0 278=9 55=0xe8fe6f80 `+identities+` `+context+
			`11/10415~=0xff 12/10415~=0x00000000 13/10415~=0000 1004/10415=standard 295=1`)
}

func TestEachOptionalAVPSwitchesAndMoves(t *testing.T) {
	for _, optional := range optionalAVPs {
		kind := subscriber.Initial
		if optional.name == "3gpp_session_stop_indicator" {
			kind = subscriber.Final
		}
		for _, placement := range []Placement{CommandLevel, PSInformation} {
			o := everything(Nokia)
			o.Placement, o.Include = placement, nil
			mandatory := len(build(o, sampleRequest(kind)))
			o.Include = []string{optional.name}
			all := build(o, sampleRequest(kind))
			level := all
			if placement == PSInformation && optional.home != topLevel {
				level = psInformation.Or(serviceInformation.Or(all, nil), nil)
			}
			if len(all) <= mandatory || !slices.ContainsFunc(level, func(a diameter.AVP) bool { return a.Key == optional.key }) {
				t.Errorf("%s at %s: %v", optional.name, placement, outline(all))
			}
		}
	}
}

func TestASubscriberWithOnlyAnID(t *testing.T) {
	request := sampleRequest(subscriber.Update)
	request.Subscriber.Identity, request.Subscriber.Addresses = subscriber.Identity{}, request.Subscriber.Addresses[1:2]
	o := everything(Standard)
	o.Include = []string{"subscription_id", "user_name", "user_equipment_info", "framed_ip_address", "framed_ipv6_prefix", "3gpp_imsi"}
	expectOutline(t, build(o, request)[5:], `443{450=4 444=alice} 97~=0x008020010db8000100000000000000000002`)
}

func usedReport(reason subscriber.Reason, granted, trigger subscriber.Units) subscriber.Report {
	return subscriber.Report{
		Category: subscriber.Category{RatingGroup: 1}, Reason: reason, Granted: granted, Trigger: trigger, HasUsage: true,
		Wants: reason != subscriber.Holding && reason != subscriber.LastUnits && reason != subscriber.Closing,
		Used:  subscriber.Usage{Uplink: 1 << 32, Downlink: 5, Seconds: 60},
	}
}

type reportCase struct {
	profile Profile
	report  subscriber.Report
	want    string
}

func reportCases() []reportCase {
	const volume, timed = subscriber.TotalOctets, subscriber.Seconds
	const octets = "421=4294967301 412=4294967296 414=5"
	idle, split := usedReport(subscriber.Validity, volume, 0), usedReport(subscriber.Exhausted, volume, volume)
	idle.Used = subscriber.Usage{}
	split.Split, split.AfterChange = true, subscriber.Usage{Uplink: 1<<32 - 1, Downlink: 3}
	return []reportCase{
		{Standard, usedReport(subscriber.Threshold, volume, volume), "456{437{} 446{" + octets + " 872/10415=0} 432=1}"},
		{Standard, usedReport(subscriber.Holding, volume, 0), "456{446{" + octets + "} 432=1 872/10415=1}"},
		{Standard, usedReport(subscriber.LastUnits, volume, volume), "456{446{" + octets + "} 432=1 872/10415=2}"},
		{Standard, usedReport(subscriber.Closing, timed, 0), "456{446{420=60 " + octets + "} 432=1 872/10415=2}"},
		{Standard, usedReport(subscriber.Exhausted, volume|timed, timed), "456{437{} 446{420=60 872/10415=3} 446{" + octets + " 872/10415=5} 432=1}"},
		{Standard, usedReport(subscriber.Exhausted, volume|timed, volume), "456{437{} 446{" + octets + " 872/10415=3} 446{420=60 872/10415=5} 432=1}"},
		{Standard, idle, "456{437{} 446{421=0 412=0 414=0} 432=1 872/10415=4}"},
		{Standard, usedReport(subscriber.Forced, volume|timed, 0), "456{437{} 446{420=60 " + octets + "} 432=1 872/10415=7}"},
		{Standard, usedReport(subscriber.PoolExhausted, volume, volume), "456{437{} 446{" + octets + " 872/10415=8} 432=1}"},
		{Standard, split, "456{437{} 446{452=0 421=3 412=1 414=2 872/10415=3} 446{452=1 421=4294967298 412=4294967295 414=3 872/10415=3} 432=1}"},
		{Nokia, usedReport(subscriber.Threshold, volume, volume), "456{437{} 446{420=0 " + octets + "} 432=1 872/10415=0}"},
		{Nokia, usedReport(subscriber.Exhausted, timed, timed), "456{437{} 446{420=60 421=0 412=0 414=0} 432=1 872/10415=3}"},
		{Nokia, idle, "456{437{} 432=1 872/10415=4}"},
	}
}

func TestReports(t *testing.T) {
	for _, c := range reportCases() {
		expectOutline(t, build(Options{Profile: c.profile}, sampleRequest(subscriber.Update, c.report))[5:], c.want)
	}
	expectOutline(t, build(Options{LastUnitsAsExhausted: true}, sampleRequest(subscriber.Update, usedReport(subscriber.LastUnits, subscriber.Volume, 0)))[5:],
		"456{446{421=4294967301 412=4294967296 414=5 872/10415=3} 432=1}")
}

func TestRow10RequestedUnitsAreEmptyUnlessConfigured(t *testing.T) {
	request := sampleRequest(subscriber.Update, firstAsk)
	expectOutline(t, build(Options{}, request)[5:], "456{437{} 432=20}")
	expectOutline(t, build(Options{RequestedOctets: 5 << 30, RequestedTime: time.Hour}, request)[5:], "456{437{420=3600 421=5368709120} 432=20}")
}

func TestWiresharkKnowsEveryAVPInBothProfiles(t *testing.T) {
	var messages [][]byte
	for _, profile := range []Profile{Standard, Nokia} {
		for _, placement := range []Placement{Split, CommandLevel, PSInformation} {
			o := everything(profile)
			o.Placement = placement
			requests := []*subscriber.Request{sampleRequest(subscriber.Initial, firstAsk), sampleRequest(subscriber.Final)}
			requests[1].Subscriber.IMEI = ""
			for _, c := range reportCases() {
				requests = append(requests, sampleRequest(subscriber.Update, c.report))
			}
			for _, request := range requests {
				m := diameter.Message{Flags: diameter.FlagRequest, Command: commandCreditControl, Application: application, AVPs: build(o, request)}
				messages = append(messages, m.Encode())
			}
		}
	}
	decoded := tshark.Stream(t, 3868, messages...).Decode(t, tshark.Options{Protocol: "diameter", DiameterDictionary: rig.Root(t) + "/packaging/wireshark/nokia.xml"})
	if len(decoded) != len(messages) {
		t.Fatalf("Wireshark found %d of %d messages", len(decoded), len(messages))
	}
	for field, want := range map[string]string{
		"diameter.Framed-IP-Address.IPv4": "198.18.1.2", "diameter.GGSN-Address.IPv4": "192.0.2.1", "diameter.PDP-Address.IPv6": "2001:db8:1::2",
		"diameter.Called-Station-Id": "internet", "diameter.Rating-Group": "20", "e212.imsi": "001010123456789",
	} {
		if got := decoded[0].Get(field); got != want {
			t.Errorf("%s is %q, want %q", field, got, want)
		}
	}
}
