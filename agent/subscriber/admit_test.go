package subscriber_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	sub "tallygate/agent/subscriber"
	"tallygate/platform/datapath"
	"tallygate/spool"
	"tallygate/spool/record"
)

func (b *bench) addPostpaid(id string, addresses ...string) error {
	s := person(id, addresses...)
	s.Policy = "postpaid"
	return b.adding(s)()
}

func TestAddingAgainKeepsTheSession(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		first, second := b.adding(alice()), b.adding(alice())
		b.answer(sub.Initial, octets(webGroup, 1000))
		same(t, "both", errors.Join(first(), second()), nil)
		commits := b.Store.Commits()
		same(t, "again", b.adding(alice())(), nil)
		same(t, "commits", b.Store.Commits(), commits)

		_, err := b.Ledger.AddAddresses(t.Context(), person("alice", "2001:db8:7::/56"))
		same(t, "both families", err == nil && len(b.show().Addresses) == 2, true)
		b.pass(web, 600)
		_, err = b.Ledger.Delete(t.Context(), "alice", alice().Addresses...)
		same(t, "the old address", err == nil && b.drain(web) == 0, true)
		b.expectSilence()
		same(t, "the same grant", b.Kernel.Drain(netip.MustParseAddr("2001:db8:7:1::9"), web, 100), 400)
	})
}

func TestNoSubscriberIsShownOnlineBeforeTheKernelHasIt(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		added := b.adding(alice())
		initial := b.expect(sub.Initial)
		b.Store.FailAt(1, true) // the admission is stored, and the kernel does not hear of it
		initial.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 500)}})
		same(t, "added", added(), sub.ErrStopped)
		same(t, "before", fmt.Sprint(b.show().State, " ", b.Ledger.Summary().Online), "starting 0")
		b.restart()
		same(t, "afterwards", fmt.Sprint(b.show().State, " ", b.Ledger.Summary().Online), "online 1")
	})
}

func TestAnotherPolicyIsAnotherSession(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 1000))
		b.pass(web, 600)
		same(t, "added", b.addPostpaid("alice", aliceAddress.String()), nil)
		b.pass(web, 9000)
		same(t, "reported", b.expect(sub.Final).Reports[0].Used.Uplink, 600)
		same(t, "shown", b.show().Uplink, 9000)
	})
}

func TestRefusals(t *testing.T) {
	arrangement{options: sub.Options{Max: 3}}.run(t, func(t *testing.T, b *bench) {
		same(t, "added", errors.Join(b.addPostpaid("bob", "198.18.1.64/26", "2001:db8::7"), b.addPostpaid("carol", "198.18.1.128")), nil)
		for address, want := range map[string]string{
			"198.18.1.64":   "198.18.1.64 overlaps 198.18.1.64/26 of the subscriber bob",
			"198.18.1.127":  "198.18.1.127 overlaps 198.18.1.64/26 of the subscriber bob",
			"198.18.0.0/16": "198.18.0.0/16 overlaps 198.18.1.64/26 of the subscriber bob",
			"2001:db8::/64": "2001:db8::/64 overlaps 2001:db8::7 of the subscriber bob",
			"198.18.1.9/24": "198.18.1.9/24 has host bits: give 198.18.1.9 or 198.18.1.0/24",
			"0.0.0.0/0":     "0.0.0.0/0 cannot be a subscriber's address",
		} {
			same(t, address, fmt.Sprint(b.addPostpaid("dave", address)), want)
		}
		same(t, "a control character", b.addPostpaid("a\nb", "198.18.1.63") != nil, true)
		same(t, "next to it", b.addPostpaid("dave", "198.18.1.63"), nil)
		same(t, "one too many", strings.Contains(fmt.Sprint(b.addPostpaid("erin", "198.18.1.1")), "subscribers.max"), true)
		views, _ := b.Ledger.List("bob", "", 1)
		same(t, "a page", len(views) == 1 && views[0].ID == "carol", true)
		for text, want := range map[string]string{"ARO": "carol", "198.18.1.70": "bob", "DB8::": "bob", "1.6": "bobdave", "nobody": ""} {
			found := ""
			views, _ = b.Ledger.Search(text, "", "", 9)
			for _, view := range views {
				found += view.ID
			}
			same(t, "a search for "+text, found, want)
		}
	})
}

func TestUsageRecordsAndNoWritesWhenIdle(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		same(t, "added", b.addPostpaid("alice", aliceAddress.String()), nil)
		b.pass(web, 700)
		time.Sleep(61 * time.Second)
		commits := b.Store.Commits()
		time.Sleep(time.Hour)
		b.Stop()
		b.Start()
		synctest.Wait()
		same(t, "commits while idle", b.Store.Commits(), commits)
		b.pass(web, 50)
		b.delete()
		var got []string
		for _, u := range b.Usage() {
			got = append(got, fmt.Sprint(u.Subscriber, " ", u.RatingGroup, u.UplinkOctets, u.UplinkPackets, u.Seconds, " ", u.Reason))
		}
		same(t, "records", strings.Join(got, "|"), "alice 1 700 1 60 interval|alice 1 50 1 3601 logout")
	})
}

func TestNamesOutliveTheSubscriber(t *testing.T) {
	arrangement{options: sub.Options{NameLifetime: time.Minute}}.run(t, func(t *testing.T, b *bench) {
		same(t, "added", b.addPostpaid("alice", aliceAddress.String()), nil)
		early := time.Now().UnixMilli()
		time.Sleep(time.Second)
		b.delete()
		time.Sleep(time.Second)
		same(t, "added", b.addPostpaid("bob", aliceAddress.String()), nil)
		b.Kill()
		time.Sleep(time.Hour)
		b.Start()
		time.Sleep(30 * time.Second)

		var update spool.Update
		remote, now := netip.MustParseAddr("198.18.2.2"), time.Now().UnixMilli()
		update.Records.AddFlow(&record.Flow{Source: remote, Destination: aliceAddress, Start: early, End: early})
		update.Records.AddFlow(&record.Flow{Source: aliceAddress, Destination: remote, Start: now, End: now})
		update.Records.AddFlow(&record.Flow{Source: remote, Destination: remote, Start: now, End: now})
		same(t, "commit", b.Ledger.Naming(b.Store).Commit(&update), nil)
		flows := b.Store.Flows()
		same(t, "names", [...]string{flows[0].UserName, flows[1].UserName, flows[2].UserName, b.Ledger.NameOf(1)}, [...]string{"alice", "bob", "", "alice"})
		time.Sleep(time.Minute)
		same(t, "in the end", b.Ledger.NameOf(1), "")
	})
}

func TestReloadsDoNotProlongAName(t *testing.T) {
	arrangement{options: sub.Options{NameLifetime: time.Minute}}.run(t, func(t *testing.T, b *bench) {
		b.Options.ProcessStarted = time.Now()
		same(t, "added", b.addPostpaid("alice", aliceAddress.String()), nil)
		time.Sleep(time.Hour)
		b.delete()
		for _, want := range []string{"alice", "alice", ""} {
			time.Sleep(20 * time.Second)
			b.Stop()
			b.Start()
			time.Sleep(5 * time.Second)
			same(t, "the name", b.Ledger.NameOf(1), want)
		}
	})
}

func TestStaticSubscribersFollowTheConfiguration(t *testing.T) {
	static := func(id, address string) sub.Subscriber {
		s := person(id, address)
		s.Policy = "postpaid"
		return s
	}
	arrangement{options: sub.Options{Static: []sub.Subscriber{alice(), static("bob", "198.18.1.3"), static("carol", "198.18.1.4")}}}.run(t, func(t *testing.T, b *bench) {
		b.expect(sub.Initial).Answer(sub.Answer{Verdict: sub.Refused, Reason: "unknown user"})
		same(t, "reason", b.show().Reason, "unknown user")
		time.Sleep(time.Minute)
		b.answer(sub.Initial, octets(webGroup, 500))

		b.Stop()
		b.Options.Static = []sub.Subscriber{static("bob", "198.18.1.4"), static("carol", "198.18.1.3")}
		b.Start()
		same(t, "cause", b.expect(sub.Final).Cause, sub.Reconfigured)
		b.Kernel.Uplink(netip.MustParseAddr("198.18.1.4"), web, 70)
		views, _ := b.Ledger.List("", sub.SourceStatic, 9)
		same(t, "swapped", len(views) == 2 && views[0].Uplink == 70, true)
	})
}

func TestAPacketAdmitsUntilItsSenderIsIdleOrAdded(t *testing.T) {
	arrangement{options: sub.Options{PacketIdle: time.Minute}}.run(t, func(t *testing.T, b *bench) {
		for range 2 {
			b.Ledger.Notice(datapath.Event{Address: aliceAddress, MAC: []byte{2, 0, 0, 0, 0, 1}})
		}
		same(t, "MAC", b.answer(sub.Initial, octets(webGroup, 500)).Subscriber.MAC, "02:00:00:00:00:01")
		time.Sleep(time.Minute)
		same(t, "cause", b.answer(sub.Final).Cause, sub.IdleTimeout)
		same(t, "subscribers", b.Ledger.Summary().Subscribers, 0)

		b.Ledger.Notice(datapath.Event{Address: aliceAddress})
		b.answer(sub.Initial, octets(webGroup, 500))
		same(t, "added", b.addPostpaid("alice", aliceAddress.String()), nil)
		b.expect(sub.Final)
		b.pass(web, 9000)
	})
}

func TestAStartRemovesWhatOnlyTheKernelHas(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.Kill()
		open := &datapath.Terms{Buckets: []datapath.Bucket{{Mode: datapath.Unlimited}}}
		same(t, "planted", errors.Join(b.Kernel.Add(7, open), b.Kernel.Bind(7, alice().Addresses[0])), nil)
		b.Start()
		present, _ := b.Kernel.Subscribers()
		same(t, "left", len(present), 0)
	})
}

func TestAPasswordDoesNotPrint(t *testing.T) {
	password, err := sub.ReadPassword(strings.NewReader("hunter2\r\n"))
	same(t, "read", err == nil && string(password) == "hunter2", true)
	same(t, "printed", strings.Contains(fmt.Sprintf("%+v", sub.Subscriber{Password: password}), "hunter2"), false)
}
