package subscriber_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	sub "tallygate/agent/subscriber"
	"tallygate/platform/datapath"
)

// aliceAs is alice's device with another login.
func aliceAs(user string, password sub.Password) sub.Subscriber {
	s := alice()
	s.User, s.Password = user, password
	return s
}

func (b *bench) refuse() {
	b.t.Helper()
	b.expect(sub.Initial).Answer(sub.Answer{Verdict: sub.Refused, Reason: "wrong password"})
	synctest.Wait()
}

func TestALoginThatIsNotAcceptedChangesNothing(t *testing.T) {
	lenient := arrangement{policy: sub.Policy{Allowance: sub.Allowance{Octets: 5000}}}
	moved := aliceAs("bob", "wrong")
	moved.Addresses = person("", "198.18.1.9").Addresses
	for _, next := range []sub.Subscriber{aliceAs("bob", "wrong"), aliceAs("", "wrong"), moved} {
		for _, outcome := range []func(*bench){
			(*bench).refuse,
			func(b *bench) {
				b.expect(sub.Initial).Fail(sub.Failure{Delivery: sub.Undelivered, Handling: sub.Retry})
			},
		} {
			lenient.run(t, func(t *testing.T, b *bench) {
				b.admit(octets(webGroup, 1000))
				stay := b.show().Stay
				added := b.adding(next)
				b.pass(web, 300)
				outcome(b)
				same(t, "refused", strings.Contains(fmt.Sprint(added()), "nothing has changed"), true)
				b.expectSilence()
				view, summary := b.show(), b.Ledger.Summary()
				same(t, "afterwards", fmt.Sprint(view.Stay, view.User, view.Addresses, summary.Online, summary.Ended), fmt.Sprint(stay, "", alice().Addresses, 1, 0))
				b.pass(web, 600)
				b.Reboot()
				b.answer(sub.Final)
				same(t, "the next password", b.expect(sub.Initial).Subscriber.Password, "")
			})
		}
	}
}

func TestAnAcceptedLoginTakesOverWhereverTheAgentIsKilled(t *testing.T) {
	for commit := range 5 {
		for _, stored := range []bool{false, true} {
			oneCategory.run(t, func(t *testing.T, b *bench) {
				b.admit(octets(webGroup, 1000))
				b.pass(web, 300)
				b.adding(aliceAs("bob", "right"))
				initial := b.expect(sub.Initial)
				b.Store.FailAt(commit, stored)
				initial.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 500)}})
				b.take()
				b.restart()
				billed := map[string]uint64{}
				for range 2 {
					for _, request := range b.take() {
						billed[request.Subscriber.UserName()] += request.Reports[0].Used.Uplink
						request.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 500)}})
					}
				}
				same(t, "billed", [2]uint64{billed["alice"], billed["bob"]}, [2]uint64{300, 0})
				same(t, "listed", fmt.Sprint(b.show().User, b.Ledger.Summary().Subscribers), "bob1")
				same(t, "the new grant", b.drain(web), 500)
			})
		}
	}
}

func TestOnlyTheSameUserMayBeLoggedInAlready(t *testing.T) {
	for user, want := range map[string]sub.Password{"alice": "new", "bob": ""} {
		oneCategory.run(t, func(t *testing.T, b *bench) {
			b.admit(octets(webGroup, 1000))
			stay := b.show().Stay
			added := b.adding(aliceAs(user, "new"))
			b.expect(sub.Initial).Answer(sub.Answer{Verdict: sub.Refused, Crowded: true})
			same(t, "added", added() == nil, want != "")
			b.expectSilence()
			same(t, "stay", b.show().Stay, stay)
			b.Reboot()
			b.answer(sub.Final)
			same(t, "the next password", b.expect(sub.Initial).Subscriber.Password, want)
		})
	}
}

func TestAPendingLoginFollowsItsSubscriber(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 1000))
		first := b.adding(aliceAs("bob", "right"))
		initial := b.expect(sub.Initial)
		again := b.adding(aliceAs("bob", "right"))
		b.expectSilence()
		_, err := b.Ledger.AddAddresses(t.Context(), person("alice", "2001:db8:7::/56"))
		same(t, "a new lease", err, nil)
		_, err = b.Ledger.Delete(t.Context(), "alice", alice().Addresses...)
		same(t, "an old lease", err, nil)
		initial.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 500)}})
		same(t, "both", fmt.Sprint(first(), again(), b.show().Addresses), "<nil> <nil> [2001:db8:7::/56]")
		b.answer(sub.Final)

		late := b.adding(aliceAs("carol", "right"))
		initial = b.expect(sub.Initial)
		b.delete()
		b.answer(sub.Final)
		same(t, "deleted", strings.Contains(fmt.Sprint(late()), "it was deleted"), true)
		initial.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 500)}})
		same(t, "credit returned", b.answer(sub.Final).Subscriber.User, "carol")
		same(t, "subscribers", b.Ledger.Summary().Subscribers, 0)
	})
}

func TestAPendingLoginDoesNotTakeAnAddressThatHasGoneToAnother(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 1000))
		moved := aliceAs("bob", "right")
		moved.Addresses = []netip.Prefix{netip.MustParsePrefix("198.18.1.9/32")}
		added := b.adding(moved)
		initial := b.expect(sub.Initial)
		same(t, "carol", b.addPostpaid("carol", "198.18.1.9"), nil)
		initial.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 500)}})
		same(t, "refused", strings.Contains(fmt.Sprint(added()), "of the subscriber carol"), true)
		same(t, "credit returned", b.answer(sub.Final).Subscriber.User, "bob")
		same(t, "the old grant", b.drain(web), 1000)
	})
}

func TestAnEndedSubscriberKeepsItsIdentityAfterAWrongLogin(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 1000))
		b.order(b.show().Stay, sub.Order{Disconnect: true})
		b.answer(sub.Final)
		added := b.adding(aliceAs("bob", "wrong"))
		b.refuse()
		same(t, "refused", added() != nil, true)
		same(t, "the next login", b.admit(octets(webGroup, 1000)).Subscriber.UserName(), "alice")
	})
}

func TestAnotherUserWithNoCreditIsAnotherStay(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		same(t, "added", b.addPostpaid("alice", aliceAddress.String()), nil)
		b.pass(web, 700)
		same(t, "changed", b.adding(aliceAs("bob", ""))(), nil)
		same(t, "bob's usage", b.show().Uplink, 0)
	})
}

func TestAStaticSubscriberChangesItsUserOnceAccepted(t *testing.T) {
	reload := func(b *bench, static sub.Subscriber) {
		b.Stop()
		b.Options.Static = []sub.Subscriber{static}
		b.Start()
	}
	arrangement{options: sub.Options{Static: []sub.Subscriber{aliceAs("alice", "old")}}}.run(t, func(t *testing.T, b *bench) {
		b.answer(sub.Initial, octets(webGroup, 1000))
		reload(b, aliceAs("alice", "new"))
		b.expectSilence()

		reload(b, aliceAs("bob", "wrong"))
		b.refuse()
		b.pass(web, 300)
		same(t, "told", b.show().User == "alice" && strings.Contains(b.show().Reason, "wrong password"), true)
		same(t, "alarm", b.Store.Alarms.Raised(sub.AlarmChangeRefused), true)
		reload(b, aliceAs("alice", "new"))
		time.Sleep(2 * time.Minute)
		b.expectSilence()
		same(t, "alarm once it is taken back", b.Store.Alarms.Raised(sub.AlarmChangeRefused), false)

		reload(b, aliceAs("bob", "right"))
		b.refuse()
		time.Sleep(time.Minute)
		b.answer(sub.Initial, octets(webGroup, 500))
		final := b.answer(sub.Final)
		same(t, "billed", fmt.Sprint(final.Subscriber.User, final.Reports[0].Used.Uplink, b.show().User), "alice300bob")
		same(t, "alarm once it is accepted", b.Store.Alarms.Raised(sub.AlarmChangeRefused), false)

		reload(b, aliceAs("carol", "wrong"))
		b.refuse()
		b.order(b.show().Stay, sub.Order{Disconnect: true})
		b.answer(sub.Final)
		time.Sleep(time.Minute)
		same(t, "after bob's last stay", b.expect(sub.Initial).Subscriber.User, "carol")
	})
}

func TestAWrongLoginDoesNotEvictTheHolderOfItsAddress(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.Ledger.Notice(datapath.Event{Address: aliceAddress})
		b.answer(sub.Initial, octets(webGroup, 1000))
		added := b.adding(aliceAs("bob", "wrong"))
		b.refuse()
		same(t, "refused", added() != nil, true)
		b.pass(web, 300)
		added = b.adding(aliceAs("bob", "right"))
		b.answer(sub.Initial, octets(webGroup, 500))
		same(t, "added", added(), nil)
		same(t, "the holder's usage", b.answer(sub.Final).Reports[0].Used.Uplink, 300)
		same(t, "the new grant", b.drain(web), 500)
	})
}
