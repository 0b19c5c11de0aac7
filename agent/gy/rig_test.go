package gy_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"

	"tallygate/agent/diameter"
	"tallygate/agent/gy"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/ocs"
	"tallygate/lab/rig"
	"tallygate/platform/datapath"
	"tallygate/platform/transport"
)

const (
	tx     = 10 * time.Second
	packet = 100
	// The buckets of the map "two", whose rating groups are 1, 20 and 30.
	web, video, music = 0, 1, 2
)

var (
	alice = netip.MustParseAddr("198.18.1.2")
	ample = ocs.Plan{Balance: 1 << 50, Grant: 1000}
)

// setup is what a test changes about its world.
type setup struct {
	plan      ocs.Plan
	twoGroups bool
	// thirdGroup adds music to those two, and inMemory does without a file.
	thirdGroup, inMemory bool
	allowance            subscriber.Allowance
	change               func(*gy.Options)
	// reconnect is a second if it is not set.
	reconnect time.Duration
	// log may be nil.
	log *slog.Logger
}

// world is the real client, ledger and peer layer, with a primary and a backup OCS, on a fake clock.
type world struct {
	*subscribertest.Gateway
	t      *testing.T
	bank   *ocs.Bank
	log    *slog.Logger
	client *gy.Client
	node   *diameter.Node
	// delivered is what the kernel has passed for alice.
	delivered uint64

	mu          sync.Mutex
	ocs, backup *ocs.Server
}

func inWorld(t *testing.T, s setup, test func(w *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, bank: ocs.NewBank(), log: s.log}
		w.bank.Open("alice", s.plan)
		w.ocs, w.backup = w.startOCS("ocs1"), w.startOCS("ocs2")
		options := gy.Defaults(gy.Standard)
		if options.DestinationRealm = ocs.Realm; s.change != nil {
			s.change(&options)
		}
		t.Cleanup(func() { rig.Check(t, w.node.Close()) })
		connect := func(ledger *subscriber.Ledger) { w.connect(options, cmp.Or(s.reconnect, time.Second), ledger) }
		if s.inMemory {
			w.Gateway = subscribertest.OnDisk(t, new(subscribertest.Disk), s.ledgerOptions(), connect)
			w.Start()
		} else {
			w.Gateway = subscribertest.New(t, s.ledgerOptions(), connect)
		}
		synctest.Wait()
		test(w)
		if faults := w.bank.Faults(); len(faults) > 0 {
			t.Errorf("the OCS found faults: %q", faults)
		}
	})
}

func (s setup) ledgerOptions() subscriber.Options {
	policy := subscriber.Policy{Credit: gy.Name, Allowance: s.allowance, Recheck: time.Minute}
	if s.twoGroups {
		policy.CategoryMap = "two"
	}
	categories := []subscriber.Category{{Name: "web", RatingGroup: 1}, {Name: "video", RatingGroup: 20}}
	if s.thirdGroup {
		categories = append(categories, subscriber.Category{Name: "music", RatingGroup: 30})
	}
	return subscriber.Options{
		Policies: map[string]subscriber.Policy{"metered": policy}, DefaultPolicy: "metered", Log: s.log,
		CategoryMaps: map[string]subscriber.CategoryMap{"two": {Categories: categories}},
	}
}

func (w *world) startOCS(host string) *ocs.Server {
	return ocs.Start(w.t, ocs.Options{Bank: w.bank, Host: host})
}

func (w *world) connect(options gy.Options, reconnect time.Duration, ledger *subscriber.Ledger) {
	peer := func(host string, priority int) diameter.Peer {
		return diameter.Peer{Address: transport.Endpoint{Scheme: transport.TCP, Host: host, Port: 3868}, Applications: []string{gy.Name}, Priority: priority}
	}
	var err error
	w.node, err = diameter.Open(diameter.Options{
		OriginHost: "gw1", OriginRealm: ocs.Realm, StateID: 1, HostAddresses: []netip.Addr{netip.MustParseAddr("192.0.2.1")},
		Peers: []diameter.Peer{peer("ocs1", 2), peer("ocs2", 1)}, Reconnect: reconnect, Dial: w.dial,
	})
	rig.Check(w.t, err)
	w.client = gy.New(options, w.node, ledger, cmp.Or(w.log, slog.New(slog.DiscardHandler)))
	rig.Check(w.t, ledger.Register(gy.Name, w.client, outbox.Replay{Lifetime: time.Hour}))
	w.node.Start()
}

func (w *world) dial(_ context.Context, endpoint transport.Endpoint, _ transport.DialOptions) (net.Conn, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if endpoint.Host == "ocs1" {
		return w.ocs.Dial()
	}
	return w.backup.Dial()
}

// reviveOCS starts the primary again after a Stop.
func (w *world) reviveOCS() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ocs = w.startOCS("ocs1")
}

func (w *world) kill() {
	w.Kill()
	rig.Check(w.t, w.node.Close())
}

func (w *world) restart() {
	w.kill()
	w.pass(time.Second)
	w.Start()
	synctest.Wait()
}

func (w *world) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (w *world) tryAdd(id string, address netip.Addr) error {
	_, err := w.Ledger.Add(w.t.Context(), subscriber.Subscriber{ID: id, Addresses: []netip.Prefix{netip.PrefixFrom(address, 32)}})
	synctest.Wait()
	return err
}

func (w *world) add() {
	w.t.Helper()
	rig.Check(w.t, w.tryAdd("alice", alice))
}

func (w *world) remove() {
	w.t.Helper()
	_, err := w.Ledger.Delete(w.t.Context(), "alice")
	rig.Check(w.t, err)
	synctest.Wait()
}

// offer sends alice packets of one size, letting the agent act after each, and returns the octets that passed.
func (w *world) offer(bucket, count int, size uint64) (passed uint64) {
	for range count {
		if w.Kernel.Downlink(alice, bucket, size) {
			passed += size
		}
		synctest.Wait()
	}
	w.delivered += passed
	return passed
}

// expectPassed offers a number of packets.
func (w *world) expectPassed(bucket, count int, want uint64) {
	w.t.Helper()
	if got := w.offer(bucket, count, packet); got != want {
		w.t.Fatalf("%d octets passed, want %d; the OCS had %q", got, want, w.history(w.ocs))
	}
}

// edit lets a function change each of the bank's answers.
func (w *world) edit(change func(*ocs.Request, *ocs.Answer)) {
	w.ocs.Script(func(r *ocs.Request) ocs.Answer {
		answer := w.bank.Settle(r)
		change(r, &answer)
		return answer
	})
}

// editCredits is edit for the MSCCs that grant something.
func (w *world) editCredits(change func(*ocs.Credit)) {
	w.edit(func(_ *ocs.Request, a *ocs.Answer) {
		for i := range a.Credits {
			if a.Credits[i].Octets > 0 {
				change(&a.Credits[i])
			}
		}
	})
}

// withhold makes the primary debit requests and not answer them.
func (w *world) withhold() { w.edit(func(_ *ocs.Request, a *ocs.Answer) { a.Drop = true }) }

func (w *world) behave() { w.ocs.Script(w.bank.Settle) }

func (w *world) account() ocs.Account { return w.bank.Account("alice") }

func (w *world) reauthorize(want uint32, scope ...*diam.AVP) {
	w.t.Helper()
	if got, err := w.ocs.Reauthorize(w.account().Session, scope...); err != nil || got != want {
		w.t.Fatalf("the RAR got %d, %v; want %d", got, err, want)
	}
	synctest.Wait()
}

// history writes each request as its kind, its number, a * for the T flag, and for each MSCC
// the group, a ? if it asks, the octets used and the reason.
func (w *world) history(server *ocs.Server) (lines []string) {
	for _, r := range server.Requests() {
		line := fmt.Sprintf("%c%d", " IUT"[r.Kind], r.Number)
		if r.Retransmitted {
			line += "*"
		}
		for _, service := range r.Services {
			if line += fmt.Sprint(" ", service.Group); service.Asks {
				line += "?"
			}
			if len(service.Used) > 0 {
				line += fmt.Sprint("=", service.Sum().Total)
			}
			line += strings.TrimSuffix(":"+string(service.Reason), ":")
		}
		lines = append(lines, line)
	}
	return lines
}

func (w *world) expectAt(server *ocs.Server, want ...string) {
	w.t.Helper()
	if got := w.history(server); !slices.Equal(got, want) {
		w.t.Fatalf("%s had %q, want %q", server.Host, got, want)
	}
}

func (w *world) expect(want ...string) {
	w.t.Helper()
	w.expectAt(w.ocs, want...)
}

func (w *world) last() *ocs.Request {
	requests := w.ocs.Requests()
	return requests[len(requests)-1]
}

func (w *world) expectState(want subscriber.State, because string) {
	w.t.Helper()
	if view, err := w.Ledger.Show("alice"); err != nil || view.State != want || !strings.Contains(view.Reason, because) {
		w.t.Fatalf("alice is %s because %q (%v), want %s because %q", view.State, view.Reason, err, want, because)
	}
}

// expectSettled requires every session to have ended, with each delivered octet debited once.
func (w *world) expectSettled() {
	w.t.Helper()
	if a := w.account(); a.Used.Total != w.delivered || a.Open != 0 {
		w.t.Fatalf("%d octets were delivered; the account is %+v after %q", w.delivered, a, w.history(w.ocs))
	}
}

func (w *world) terms(bucket int) datapath.Bucket {
	terms, _ := w.Kernel.Terms(alice)
	return terms.Buckets[bucket]
}
