package subscriber_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/platform/datapath"
)

const (
	webGroup, videoGroup = 1, 20
	web, video           = 0, 1 // buckets
)

var aliceAddress = netip.MustParseAddr("198.18.1.2")

// script is a protocol whose requests wait for the test to answer them.
type script struct {
	terms subscriber.Terms

	mu       sync.Mutex
	requests []*subscriber.Request
	tags     uint64
}

func (s *script) Terms(string) subscriber.Terms { return s.terms }

func (s *script) Name(session *subscriber.Session) string {
	return fmt.Sprint("s", session.Serial)
}

func (s *script) Login(who *subscriber.Subscriber) subscriber.Login {
	return subscriber.Login{Account: who.UserName(), Password: who.Password}
}

func (s *script) Tag() uint64 {
	s.tags++
	return s.tags
}

func (s *script) Send(request *subscriber.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests = append(s.requests, request)
}

// take waits until the ledger is at rest, and returns what it has sent.
func (s *script) take() (requests []*subscriber.Request) {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	requests, s.requests = s.requests, nil
	return requests
}

// bench is a gateway in a bubble, with the policy "paid".
type bench struct {
	*subscribertest.Gateway
	script
	t         *testing.T
	observers []subscriber.Observer
}

type arrangement struct {
	terms   subscriber.Terms
	policy  subscriber.Policy
	options subscriber.Options
}

var (
	silent   = slog.New(slog.DiscardHandler)
	noReplay outbox.Replay
)

func (a arrangement) ledgerOptions() subscriber.Options {
	a.policy.Credit, a.policy.Recheck = "test", time.Minute
	a.options.Policies = map[string]subscriber.Policy{"paid": a.policy, "postpaid": {}}
	a.options.DefaultPolicy = "paid"
	a.options.CategoryMaps = map[string]subscriber.CategoryMap{
		"two": {Categories: []subscriber.Category{{Name: "web", RatingGroup: webGroup}, {Name: "video", RatingGroup: videoGroup}}},
	}
	return a.options
}

func (a arrangement) build(t *testing.T, observers ...subscriber.Observer) *bench {
	b := &bench{t: t, script: script{terms: a.terms}, observers: observers}
	b.Gateway = subscribertest.New(t, a.ledgerOptions(), b.register)
	return b
}

// onDisk returns a bench that has not started.
func (a arrangement) onDisk(t *testing.T) (*bench, *subscribertest.Disk) {
	b, disk := &bench{t: t, script: script{terms: a.terms}}, new(subscribertest.Disk)
	b.Gateway = subscribertest.OnDisk(t, disk, a.ledgerOptions(), b.register)
	return b, disk
}

func (b *bench) register(ledger *subscriber.Ledger) {
	if err := ledger.Register("test", &b.script, noReplay); err != nil {
		b.t.Fatal(err)
	}
	for _, observer := range b.observers {
		ledger.Observe(observer)
	}
}

// run runs a test on a bench.
func (a arrangement) run(t *testing.T, test func(*testing.T, *bench)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, a.build(t)) })
}

var (
	oneCategory   = arrangement{}
	twoCategories = arrangement{policy: subscriber.Policy{CategoryMap: "two"}}
)

func person(id string, addresses ...string) subscriber.Subscriber {
	s := subscriber.Subscriber{ID: id}
	for _, text := range addresses {
		prefix, _ := subscriber.ParseAddress(text) // Add refuses what is not valid
		s.Addresses = append(s.Addresses, prefix)
	}
	return s
}

func alice() subscriber.Subscriber { return person("alice", aliceAddress.String()) }

// adding starts an Add, and returns a function that waits for its outcome.
func (b *bench) adding(s subscriber.Subscriber) func() error {
	done, ledger := make(chan error, 1), b.Ledger
	go func() {
		_, err := ledger.Add(b.t.Context(), s)
		done <- err
	}()
	return func() error { return <-done }
}

// admit adds alice, and answers her first request with the grants.
func (b *bench) admit(grants ...subscriber.Grant) *subscriber.Request {
	b.t.Helper()
	added := b.adding(alice())
	initial := b.answer(subscriber.Initial, grants...)
	if err := added(); err != nil {
		b.t.Fatal(err)
	}
	return initial
}

// expect requires exactly one request.
func (b *bench) expect(kind subscriber.Kind) *subscriber.Request {
	b.t.Helper()
	requests := b.take()
	if len(requests) != 1 || requests[0].Kind != kind {
		for _, request := range requests {
			b.t.Logf("%+v", request)
		}
		b.t.Fatalf("got %d requests, want one of kind %d", len(requests), kind)
	}
	return requests[0]
}

func (b *bench) answer(kind subscriber.Kind, grants ...subscriber.Grant) *subscriber.Request {
	b.t.Helper()
	request := b.expect(kind)
	request.Answer(subscriber.Answer{Grants: grants})
	synctest.Wait()
	return request
}

func (b *bench) expectSilence() {
	b.t.Helper()
	if requests := b.take(); len(requests) > 0 {
		b.t.Fatalf("an unexpected request: %+v", requests[0])
	}
}

func (b *bench) drain(bucket int) uint64 {
	synctest.Wait()
	return b.Kernel.Drain(aliceAddress, bucket, 100)
}

func (b *bench) pass(bucket int, octets uint64) {
	b.t.Helper()
	if synctest.Wait(); !b.Kernel.Uplink(aliceAddress, bucket, octets) {
		b.t.Fatalf("%d octets did not pass: %+v", octets, b.show())
	}
}

func (b *bench) webBucket() datapath.Bucket {
	synctest.Wait()
	terms, _ := b.Kernel.Terms(aliceAddress)
	return terms.Buckets[web]
}

func (b *bench) show() subscriber.View {
	b.t.Helper()
	synctest.Wait()
	view, err := b.Ledger.Show("alice")
	if err != nil {
		b.t.Fatal(err)
	}
	return view
}

func (b *bench) delete() {
	b.t.Helper()
	if _, err := b.Ledger.Delete(b.t.Context(), "alice"); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) order(id string, order subscriber.Order) subscriber.Effect {
	b.t.Helper()
	effect, err := b.Ledger.Order(b.t.Context(), id, order)
	if err != nil {
		b.t.Fatal(err)
	}
	return effect
}

func (b *bench) restart() {
	synctest.Wait()
	b.Kill()
	b.Start()
}

func octets(group uint32, n uint64) subscriber.Grant {
	return subscriber.Grant{RatingGroup: group, Amount: subscriber.Amount{Units: subscriber.TotalOctets, Total: n}}
}

func seconds(group uint32, n uint64) subscriber.Grant {
	return subscriber.Grant{RatingGroup: group, Amount: subscriber.Amount{Units: subscriber.Seconds, Seconds: n}}
}

func with(grant subscriber.Grant, change func(*subscriber.Grant)) subscriber.Grant {
	change(&grant)
	return grant
}

func last(grant subscriber.Grant, ending subscriber.Ending) subscriber.Grant {
	grant.Final = &ending
	return grant
}

func forAll(grant subscriber.Grant) subscriber.Grant {
	grant.All = true
	return grant
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}
