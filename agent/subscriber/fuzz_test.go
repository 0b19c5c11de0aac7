package subscriber_test

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	sub "tallygate/agent/subscriber"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/rig"
	"tallygate/spool"
)

// places are where the ledger stores its marks, its first account and its first final report.
var places = [...]struct {
	table spool.Table
	key   string
}{{"subscribers.marks", "marks"}, {"subscribers", "\x00\x00\x00\x01"}, {"outbox.test", "\x00\x00\x00\x00\x00\x00\x00\x01"}}

// storedValues has a value, or none, for each place.
type storedValues [len(places)][]byte

// FuzzStoredState starts a ledger on any stored values. It must refuse them and leave them as they
// are, or else run, and store only what the next process can read.
func FuzzStoredState(f *testing.F) {
	for _, seed := range storedThroughAStay(f) {
		f.Add(seed[0], seed[1], seed[2], false)
		f.Add(seed[0], seed[1], seed[2], true)
	}
	f.Add([]byte{}, append([]byte{1}, make([]byte, 23)...), []byte{}, false) // an account of nobody
	f.Fuzz(func(t *testing.T, marks, account, final []byte, kernelHasIt bool) {
		synctest.Test(t, func(t *testing.T) {
			b, disk := twoCategories.onDisk(t)
			if kernelHasIt {
				b.Start()
				b.admit()
				b.Kill()
				disk.FailAt(0, false)
			}
			given := storedValues{marks, account, final}
			given.put(t, disk)
			if !outboxOpens(disk) {
				return
			}
			if err := b.TryStart(); err != nil {
				if kept := valuesOn(t, disk); !bytes.Equal(kept[1], account) {
					t.Fatalf("%v, and the account was changed to %x", err, kept[1])
				}
				return
			}
			for range 3 {
				for _, request := range b.take() {
					request.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 100)}})
				}
				_, err := b.Ledger.List("", "", 10)
				rig.Check(t, err)
				time.Sleep(time.Second)
			}
			b.restart()
		})
	})
}

func outboxOpens(disk *subscribertest.Disk) bool {
	return sub.New(sub.Options{Store: disk, Log: silent}).Register("test", &script{}, noReplay) == nil
}

func (v storedValues) put(t testing.TB, disk *subscribertest.Disk) {
	var update spool.Update
	for i, place := range places {
		if update.Delete(place.table, []byte(place.key)); len(v[i]) > 0 {
			update.Put(place.table, []byte(place.key), v[i])
		}
	}
	rig.Check(t, disk.Commit(&update))
}

func valuesOn(t testing.TB, disk *subscribertest.Disk) (values storedValues) {
	for i, place := range places {
		var err error
		values[i], err = disk.Get(place.table, []byte(place.key))
		rig.Check(t, err)
	}
	return values
}

// storedThroughAStay returns what is on disk at each request of a stay that uses most of the encoding.
func storedThroughAStay(f *testing.F) (seeds []storedValues) {
	disk, requests := new(subscribertest.Disk), make(chan *sub.Request, 8)
	g := subscribertest.OnDisk(f, disk, twoCategories.ledgerOptions(), func(ledger *sub.Ledger) {
		rig.Check(f, ledger.Register("test", &relay{requests: requests}, noReplay))
	})
	next := func() *sub.Request {
		request := <-requests
		seeds = append(seeds, valuesOn(f, disk))
		return request
	}
	g.Options.Static = []sub.Subscriber{alice()}
	g.Start()
	defer g.Kill()
	next().Answer(sub.Answer{
		Grants: []sub.Grant{
			with(octets(webGroup, 1000), func(g *sub.Grant) {
				g.Pool, g.TariffChange, g.AfterChange = &sub.Pool{ID: 1, Total: 2}, time.Now().Add(time.Hour), &g.Amount
			}),
			last(seconds(videoGroup, 60), sub.Ending{Action: sub.Redirect, Restriction: sub.Restriction{URL: "http://p/", Names: []string{"n"}}}),
		},
	})
	rig.Eventually(f, "a grant", func() bool { return g.Kernel.Uplink(aliceAddress, web, 1000) })
	g.Kernel.Uplink(aliceAddress, web, 1)
	next().Fail(sub.Failure{})
	next()
	return seeds
}

// relay is a protocol that hands its requests to a test outside a bubble.
type relay struct {
	script
	requests chan<- *sub.Request
}

func (r *relay) Send(request *sub.Request) { r.requests <- request }

// FuzzAddress requires that an address which is accepted is fit for a subscriber, and survives being printed.
func FuzzAddress(f *testing.F) {
	for _, seed := range []string{"192.0.2.7", "2001:db8:7::/56", "::ffff:192.0.2.7", "fe80::1%eth0", "192.0.2.7/24"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		prefix, err := sub.ParseAddress(text)
		if err != nil {
			return
		}
		printed := person("someone", sub.FormatAddress(prefix))
		if err := printed.Normalize(); err != nil || printed.Addresses[0] != prefix {
			t.Fatalf("%q is %v, and comes back as %v, %v", text, prefix, printed.Addresses, err)
		}
	})
}
