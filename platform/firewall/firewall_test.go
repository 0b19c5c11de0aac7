package firewall

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
	"tallygate/platform/links"
)

// start runs a firewall in a namespace until stop is called or the test ends.
func start(t *testing.T, namespace *topology.Namespace, options Options) (f *Firewall, stop func()) {
	t.Helper()
	options.Log = slog.New(slog.NewTextHandler(t.Output(), nil))
	options.Alarms = alarm.NewSet(options.Log)
	var err error
	namespace.Do(func() { f, err = Open(options) })
	rig.Check(t, err)
	return f, rig.Background(t, func(ctx context.Context) (err error) {
		namespace.Do(func() { err = f.Run(ctx) })
		return err
	})
}

func manyLinks() (safe []links.Link, changed <-chan struct{}) {
	for i := range 20000 {
		safe = append(safe, links.Link{Index: 100 + i, Name: fmt.Sprint("ppp", i)})
	}
	return append(safe, links.Link{Index: 50, Name: "lan00"}, links.Link{Index: 51, Name: "lan0"}), nil
}

func TestTheTableAsNftReadsIt(t *testing.T) {
	rig.NeedTools(t, "nft")
	namespace := topology.NewNamespace(t)
	options := Options{ResponderPort: 8099, Mark: 0x100, RedirectAtOnce: true, Guard: links.Patterns{"lan0", "ppp[0-9]*"}, SafeLinks: manyLinks}
	f, stop := start(t, namespace, options)
	listing := namespace.Run("nft", "list", "ruleset")
	for _, want := range []string{
		"meta mark & 0x00000100 == 0x00000100 tcp dport 80 redirect to :8099", "reject with tcp reset",
		`iif != 51 iifname "lan0" drop`, `oifname "ppp*" oif . oifname != @safe_links drop`, `20099 . "ppp19999"`,
	} {
		if !strings.Contains(listing, want) {
			t.Errorf("nft lists no %q in:\n%s", want, namespace.Run("nft", "--terse", "list", "ruleset"))
		}
	}
	stop()
	namespace.Do(func() { rig.Check(t, f.table.verify()) })
	if len(f.table.safe.listed) != 20000 {
		t.Errorf("%d links are safe", len(f.table.safe.listed))
	}
	for _, damage := range []string{"flush ruleset", "flush chain inet tallygate unpaid", "flush set inet tallygate safe_links"} {
		namespace.Run("nft", damage)
		namespace.Do(func() {
			f.audit()
			rig.Check(t, f.table.verify())
		})
		if !f.options.Alarms.Raised(AlarmTableLost) {
			t.Errorf("no alarm after %s", damage)
		}
		f.lostAt = f.lostAt.Add(-2 * alarmHold)
		if namespace.Do(f.audit); f.options.Alarms.Raised(AlarmTableLost) {
			t.Error("the alarm stays")
		}
	}

	namespace.Run("nft", "add table inet theirs")
	start(t, namespace, Options{})
	namespace.Do(func() { rig.Check(t, Remove("")) })
	if got := namespace.Run("nft", "list tables"); strings.TrimSpace(got) != "table inet theirs" {
		t.Errorf("what is left: %s", got)
	}
}

// Only tracking makes a conntrack entry for a datagram on loopback.
func tracks(t *testing.T, namespace *topology.Namespace) bool {
	t.Helper()
	namespace.Run("conntrack", "-F")
	namespace.Do(func() {
		conn, err := net.ListenPacket("udp", "127.0.0.1:0")
		rig.Check(t, err)
		_, err = conn.WriteTo([]byte("x"), conn.LocalAddr())
		rig.Check(t, errors.Join(err, conn.Close()))
	})
	return strings.Contains(namespace.Run("conntrack", "-L"), "dport=")
}

func TestTrackingStartsWithTheFirstRedirectAndOutlivesTheProcess(t *testing.T) {
	rig.NeedTools(t, "conntrack", "nft")
	namespace := topology.NewNamespace(t)
	options := Options{ResponderPort: 8099, Mark: 1}
	f, stop := start(t, namespace, options)
	rig.Eventually(t, "the trial of the redirect is over", func() bool { return !tracks(t, namespace) })
	if listing := namespace.Run("nft", "list", "ruleset"); !strings.Contains(listing, "tcp dport 8099") || strings.Contains(listing, "redirect") {
		t.Errorf("before any redirect, the table is:\n%s", listing)
	}

	namespace.Do(f.StartRedirecting)
	if !tracks(t, namespace) {
		t.Error("the redirect tracks no connection")
	}
	stop()
	start(t, namespace, options)
	if listing := namespace.Run("nft", "list", "ruleset"); !strings.Contains(listing, "redirect to :8099") {
		t.Errorf("the next process left:\n%s", listing)
	}
}

func TestTheSetOfLinksGrowsWithoutAnAlarm(t *testing.T) {
	rig.NeedTools(t, "nft")
	namespace := topology.NewNamespace(t)
	all, _ := manyLinks()
	count := 0
	f, stop := start(t, namespace, Options{
		Guard: links.Patterns{"ppp*"}, SafeLinks: func() ([]links.Link, <-chan struct{}) { return all[:count], nil },
	})
	stop()
	for _, count = range []int{spareLinks, spareLinks + 1, 5000, 3} {
		namespace.Do(func() {
			f.followLinks()
			rig.Check(t, f.table.verify())
		})
		if len(f.table.safe.listed) != count || f.options.Alarms.Raised(AlarmTableLost) {
			t.Errorf("%d links of %d are safe; alarm: %t", len(f.table.safe.listed), count, f.options.Alarms.Raised(AlarmTableLost))
		}
	}
}

func TestFlushForgetsOnlyThatSubscribersRedirects(t *testing.T) {
	rig.NeedTools(t, "conntrack", "nft")
	namespace := topology.NewNamespace(t)
	f, _ := start(t, namespace, Options{ResponderPort: 8099, Mark: 1})
	connect := func(source, port, translated string) {
		namespace.Run("conntrack", "-I", "-p", "tcp", "--state", "ESTABLISHED", "-t", "600",
			"-s", source, "-d", "198.18.2.2", "--sport", port, "--dport", "80", "--dst-nat", translated)
	}
	connect("198.18.1.2", "1001", "198.18.1.1:8099")
	connect("198.18.1.2", "1002", "198.18.1.1:3128")
	connect("198.18.1.9", "1003", "198.18.1.1:8099")

	namespace.Run("nft", "flush ruleset")
	rig.Eventually(t, "the table is restored", func() bool { return f.options.Alarms.Raised(AlarmTableLost) })
	f.Flush([]netip.Prefix{netip.MustParsePrefix("198.18.1.0/30")})
	var listing string
	rig.Eventually(t, "the connection is gone", func() bool {
		listing = namespace.Run("conntrack", "-L")
		return !strings.Contains(listing, "sport=1001")
	})
	if !strings.Contains(listing, "sport=1002") || !strings.Contains(listing, "sport=1003") {
		t.Errorf("what is left: %s", listing)
	}
}
