package intake

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/links"
)

func TestWhatALinkTakesInFollowsFromTheLinksAboveIt(t *testing.T) {
	const member, bond, vlan, vrrp, down, trunk, tagged, bridge, other, mirror, tunnel = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11
	present := map[int]links.Link{
		member: {Kind: "device", Master: bond},
		bond:   {Kind: "bond"},
		vlan:   {Kind: "vlan", Parent: bond},
		vrrp:   {Kind: "macvlan", Parent: vlan},
		down:   {Kind: "macvlan", Parent: vlan},
		trunk:  {Kind: "device"},
		tagged: {Kind: "vlan", Parent: trunk, Master: bridge},
		bridge: {Kind: "bridge", Promiscuous: true},
		other:  {Kind: "device", Master: bridge},
		mirror: {Kind: "device"},
		tunnel: {Kind: "gretap", Parent: mirror},
	}
	for index, link := range present {
		link.Index, link.MAC, link.Ethernet, link.Up = index, links.MAC{2, byte(index)}, true, index != down
		present[index] = link
	}
	survey := newSurvey(present, routing{
		addressed:  map[int]bool{vrrp: true, bridge: true, tunnel: true},
		forwarding: map[int]bool{vrrp: true, mirror: true, tunnel: true},
	})
	expect := func(what string, holds func(*Intake) bool, want ...int) {
		t.Helper()
		for index, link := range survey {
			if holds(link) != slices.Contains(want, index) {
				t.Errorf("%s is %v for %+v", what, holds(link), link)
			}
		}
	}
	expect("taking the VRRP address", func(i *Intake) bool { return i.Takes(present[vrrp].MAC) }, member, bond, vlan, trunk, tagged, other)
	expect("taking the address of a link that is down", func(i *Intake) bool { return i.Takes(present[down].MAC) }, trunk, tagged, other)
	expect("carrying", func(i *Intake) bool { return i.Carrier }, member, bond, vlan, trunk, tagged, other)
	expect("mirroring", func(i *Intake) bool { return i.Mirror() && !i.TakesAll }, down, mirror)
	if survey[tagged].Bridge != bridge || survey[other].Bridge != bridge || survey[tagged].Port == survey[other].Port {
		t.Errorf("the ports are %+v and %+v", survey[tagged], survey[other])
	}
}

func TestALinkIsDoubtedForAMinuteAfterMostOfItsFramesWereIgnored(t *testing.T) {
	alarms := alarm.NewSet(slog.New(slog.DiscardHandler))
	doubts, start := NewDoubts(alarms), time.Now()
	plain := &Intake{Link: links.Link{Name: "eth1"}, Routed: true}
	expect := func(raised bool) {
		t.Helper()
		if alarms.Raised(AlarmMaybeMirror) != raised {
			t.Errorf("the alarms are %+v", alarms.List())
		}
	}
	doubts.Weigh(plain, Arrivals{Frames: 1000, Ignored: 400}, start)
	doubts.Weigh(plain, Arrivals{Frames: 10, Ignored: 10}, start)
	doubts.Weigh(&Intake{Link: links.Link{Name: "br0", Kind: "bridge"}}, Arrivals{Frames: 1000, Ignored: 1000}, start)
	expect(false)
	doubts.Weigh(plain, Arrivals{Frames: 1000, Ignored: 600}, start)
	doubts.Expire(start.Add(59 * time.Second))
	expect(true)
	doubts.Expire(start.Add(61 * time.Second))
	expect(false)
}
