package access

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/rig"
)

// bench is a keeper on the real ledger.
type bench struct {
	*Keeper
	t         *testing.T
	leaseFile string
}

func onBench(t *testing.T, test func(*testing.T, *bench)) {
	synctest.Test(t, func(t *testing.T) {
		policies := map[string]subscriber.Policy{"plain": {Credit: subscriber.NoCredit}}
		gateway := subscribertest.New(t, subscriber.Options{Policies: policies, DefaultPolicy: "plain"}, func(*subscriber.Ledger) {})
		leaseFile := filepath.Join(t.TempDir(), "leases")
		test(t, &bench{NewKeeper(Options{
			Ledger: gateway.Ledger, Servers: map[Server]Settings{Dnsmasq: {LeaseFiles: []string{leaseFile}}},
			Alarms: gateway.Store.Alarms, Log: slog.New(slog.DiscardHandler),
		}), t, leaseFile})
	})
}

// start is a hook that has started, and reaches the agent when the result is called.
func (b *bench) start(line, env string) func() error {
	events, err := parseCall(line, env)
	rig.Check(b.t, err)
	time.Sleep(time.Millisecond)
	for i := range events {
		events[i].Seen = time.Now()
	}
	return func() error { return b.Apply(b.t.Context(), events) }
}

func (b *bench) call(line, env string) {
	b.t.Helper()
	rig.Check(b.t, b.start(line, env)())
}

func (b *bench) show(id string) subscriber.View {
	b.t.Helper()
	view, err := b.Ledger.Show(id)
	rig.Check(b.t, err)
	return view
}

func (b *bench) expect(want ...string) {
	b.t.Helper()
	views, err := b.Ledger.List("", "", 1000)
	rig.Check(b.t, err)
	var got []string
	for _, view := range views {
		got = append(got, view.ID+" "+addressList(view.Addresses))
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		b.t.Errorf("online are %q, want %q", got, want)
	}
}

func TestBothFamiliesShareOneStay(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		b.call("dnsmasq add "+macA+" 10.0.0.2", "DNSMASQ_CIRCUIT_ID=port7")
		first := b.show(macA)
		b.call("dnsmasq add 00:04:01 2001:db8::2", "DNSMASQ_MAC="+macA)
		b.call("dnsmasq old "+macA+" 10.0.0.2", "")
		b.call("dnsmasq old 00:04:01 2001:db8::2", "")
		b.expect(macA + " 10.0.0.2,2001:db8::2")
		b.call("dnsmasq del "+macA+" 10.0.0.2", "")
		if last := b.show(macA); last.Stay != first.Stay || last.Circuit != "port7" {
			t.Errorf("%+v became %+v", first, last)
		}
		b.call("dnsmasq del 00:04:01 2001:db8::2", "")
		b.expect()
	})
}

func TestAnAddressMovesOn(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		b.call("dnsmasq add "+macA+" 10.0.0.2", "")
		b.call("dnsmasq add "+macA+" 10.0.0.3", "")
		slowUp := b.start("dnsmasq add "+macB+" 10.0.0.2", "")
		b.call("dnsmasq del "+macA+" 10.0.0.2", "")
		rig.Check(t, slowUp())
		b.expect(macA+" 10.0.0.3", macB+" 10.0.0.2")
		b.call("dnsmasq add "+macB+" 10.0.0.3", "")
		b.call("dnsmasq del "+macA+" 10.0.0.3", "")
		b.expect(macB + " 10.0.0.2,10.0.0.3")
	})
}

func TestOtherSubscribersAreLeftAlone(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		address, _ := subscriber.ParseAddress("10.0.0.2")
		_, err := b.Ledger.Add(t.Context(), subscriber.Subscriber{ID: macA, Addresses: withPrefix(nil, address)})
		rig.Check(t, err)
		for _, lease := range []string{macB + " 10.0.0.2", macA + " 10.0.0.3"} {
			if b.start("dnsmasq add "+lease, "")() == nil {
				t.Errorf("%s was admitted", lease)
			}
		}
		b.call("dnsmasq del "+macA+" 10.0.0.2", "")
		b.expect(macA + " 10.0.0.2")
	})
}

func TestRedialling(t *testing.T) {
	const call = " absent0 tty 0 10.0.0.1 10.0.0.2"
	onBench(t, func(_ *testing.T, b *bench) {
		b.call("pppd up"+call, "PEERNAME=alice|PPPD_PID=7")
		b.call("pppd up"+call, "PEERNAME=alice|PPPD_PID=8")
		b.call("pppd down"+call, "PEERNAME=alice|PPPD_PID=7")
		b.expect("absent0:alice 10.0.0.2")
		b.call("pppd up absent0 tty 0 10.0.0.1 10.0.0.3", "PEERNAME=alice")
		b.call("pppd down"+call, "PEERNAME=alice|PPPD_PID=8")
		b.expect("absent0:alice 10.0.0.3")
		b.call("pppd up"+call, "PEERNAME=bob|REPLY=Framed-IPv6-Prefix 2001:db8::/64")
		b.expect("absent0:bob 10.0.0.2,2001:db8::/64")
		b.call("pppd down"+call, "PEERNAME=bob")
		b.expect()
	})
}

func (b *bench) keaCommit(mac string, leased int) func() error {
	return b.start("kea leases4_committed", fmt.Sprintf("LEASES4_SIZE=1|LEASES4_AT0_ADDRESS=10.0.0.2|LEASES4_AT0_HWADDR=%s|LEASES4_AT0_CLTT=%d", mac, leased))
}

func (b *bench) keaRelease(mac string, leased int) func() error {
	return b.start("kea lease4_release", fmt.Sprintf("LEASE4_ADDRESS=10.0.0.2|LEASE4_HWADDR=%s|LEASE4_CLTT=%d", mac, leased))
}

func permutations(n int) (orders [][]int) {
	if n == 0 {
		return [][]int{nil}
	}
	for _, rest := range permutations(n - 1) {
		for at := range n {
			orders = append(orders, slices.Insert(slices.Clone(rest), at, n-1))
		}
	}
	return orders
}

func TestKeaEventsInEveryOrder(t *testing.T) {
	for name, story := range map[string]func(b *bench) ([]func() error, []string){
		"released": func(b *bench) ([]func() error, []string) {
			return []func() error{b.keaCommit(macA, 100), b.keaCommit(macA, 101), b.keaRelease(macA, 101)}, nil
		},
		"taken again at once": func(b *bench) ([]func() error, []string) {
			return []func() error{b.keaCommit(macA, 100), b.keaRelease(macA, 100), b.keaCommit(macA, 100)}, []string{macA + " 10.0.0.2"}
		},
		"passed on, and the hooks start late": func(b *bench) ([]func() error, []string) {
			return []func() error{b.keaCommit(macB, 102), b.keaRelease(macA, 100), b.keaCommit(macA, 100)}, []string{macB + " 10.0.0.2"}
		},
		"passed on and released": func(b *bench) ([]func() error, []string) {
			return []func() error{b.keaCommit(macA, 100), b.keaCommit(macB, 102), b.keaRelease(macB, 102), b.keaRelease(macA, 100)}, nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			for _, order := range permutations(4) {
				onBench(t, func(t *testing.T, b *bench) {
					hooks, want := story(b)
					for _, i := range order {
						if i < len(hooks) {
							rig.Check(t, hooks[i]())
						}
					}
					b.expect(want...)
				})
			}
		})
	}
}

func TestConcurrentLeasesOfOneClient(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		var hooks []func() error
		for i := range 20 {
			hooks = append(hooks, b.start(fmt.Sprintf("dnsmasq add %s 10.0.0.%d", macA, i+1), ""))
		}
		var running sync.WaitGroup
		for _, hook := range hooks {
			running.Go(func() {
				if err := hook(); err != nil {
					t.Error(err)
				}
			})
		}
		running.Wait()
		if got := b.show(macA).Addresses; len(got) != len(hooks) {
			t.Errorf("got %v", got)
		}
	})
}

// reconcile runs in the background, and has had its first look at the file on return.
func (b *bench) reconcile() (wait func()) {
	time.Sleep(time.Millisecond)
	done := make(chan error, 1)
	go func() { done <- b.ReconcileLeases(b.t.Context(), Dnsmasq) }()
	synctest.Wait()
	return func() { rig.Check(b.t, <-done) }
}

func leaseLines(leases ...string) string { return "0 " + strings.Join(leases, " * *\n0 ") + " * *\n" }

func TestLeasesChangedWhileStopped(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		b.call("dnsmasq add "+macA+" 10.0.0.2", "")
		b.call("dnsmasq add 00:04:01 2001:db8::2", "DNSMASQ_MAC="+macA)
		b.call("dnsmasq add 02:00:00:00:00:0c 10.0.0.4", "")
		b.call("dnsmasq add 02:00:00:00:00:0d 10.0.0.5", "")
		stay := b.show(macA).Stay
		writeFile(t, b.leaseFile, leaseLines(macA+" 10.0.0.3", macB+" 10.0.0.4", "77 2001:db8::2"))
		b.reconcile()()
		b.expect(macA+" 10.0.0.3,2001:db8::2", macB+" 10.0.0.4")
		if b.show(macA).Stay != stay {
			t.Error("a new address started a new stay")
		}
		writeFile(t, b.leaseFile, "")
		b.reconcile()()
		b.expect()
	})
}

func TestDisconnectedSubscribersAreReconciledToo(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		b.call("dnsmasq add "+macA+" 10.0.0.2", "")
		b.call("dnsmasq add "+macB+" 10.0.0.3", "")
		b.call("pppd up absent0 tty 0 10.0.0.1 10.0.0.4", "")
		for _, id := range []string{macA, macB, "absent0"} {
			_, err := b.Ledger.Order(t.Context(), b.show(id).Stay, subscriber.Order{Disconnect: true})
			rig.Check(t, err)
		}
		rig.Check(t, b.ReconcileLinks(t.Context(), nil))
		writeFile(t, b.leaseFile, leaseLines(macA+" 10.0.0.2"))
		b.reconcile()()
		if b.expect(macA + " 10.0.0.2"); b.show(macA).State != subscriber.Offline {
			t.Error("a restart of the agent undid a Disconnect")
		}
	})
}

func TestHooksOutrankTheLeaseFile(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		writeFile(t, b.leaseFile, leaseLines(macA+" 10.0.0.2"))
		wait := b.reconcile()
		b.call("dnsmasq del "+macA+" 10.0.0.2", "")
		b.call("dnsmasq add "+macB+" 10.0.0.3", "")
		wait()
		b.expect(macB + " 10.0.0.3")
	})
}

func TestAFileBeingRewrittenEndsNobody(t *testing.T) {
	whole := leaseLines(macA+" 10.0.0.2", macB+" 10.0.0.3")
	for written, stall := range map[int]time.Duration{0: 2 * time.Second, len(whole) / 2: settleTime / 2, len(whole) - 3: time.Hour} {
		onBench(t, func(t *testing.T, b *bench) {
			b.call("dnsmasq add "+macA+" 10.0.0.2", "")
			b.call("dnsmasq add "+macB+" 10.0.0.3", "")
			stay := b.show(macB).Stay
			writeFile(t, b.leaseFile, whole[:written])
			wait := b.reconcile()
			time.Sleep(stall)
			if alarmed := b.Alarms.Raised(alarmLeaseFile); alarmed != (stall == time.Hour) {
				t.Errorf("after %v the alarm is %v", stall, alarmed)
			}
			synctest.Wait()
			writeFile(t, b.leaseFile, whole)
			wait()
			if b.show(macB).Stay != stay || b.Alarms.Raised(alarmLeaseFile) {
				t.Errorf("a file of %d octets was believed, or the alarm stayed", written)
			}
		})
	}
}
