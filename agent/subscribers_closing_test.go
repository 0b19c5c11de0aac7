package agent

import (
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"tallygate/agent/config"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/rig"
)

// slowServer gives the same grant to every request, after a second.
type slowServer struct {
	ending *subscriber.Ending
	asked  [subscriber.Final + 1]atomic.Int32
}

func (*slowServer) Terms(string) subscriber.Terms                 { return subscriber.Terms{} }
func (*slowServer) Name(s *subscriber.Session) string             { return fmt.Sprint(s.Serial) }
func (*slowServer) Login(*subscriber.Subscriber) subscriber.Login { return subscriber.Login{} }
func (*slowServer) Tag() uint64                                   { return 1 }

func (s *slowServer) Send(request *subscriber.Request) {
	s.asked[request.Kind].Add(1)
	grant := subscriber.Grant{
		All: true, Status: subscriber.Granted, Final: s.ending,
		Amount: subscriber.Amount{Units: subscriber.TotalOctets, Total: 10_000}, LowOctets: 5000,
	}
	time.AfterFunc(time.Second, func() {
		request.Answer(subscriber.Answer{Verdict: subscriber.Accepted, Grants: []subscriber.Grant{grant}})
	})
}

var aliceAt = netip.MustParseAddr("198.18.1.2")

// withAlice returns a gateway with one subscriber, and a way to prepare it for a configuration with none.
func withAlice(t *testing.T, server *slowServer) (g *subscribertest.Gateway, closeSessions func()) {
	options := subscriber.Options{Policies: map[string]subscriber.Policy{"paid": {Credit: "test"}}, DefaultPolicy: "paid"}
	g = subscribertest.New(t, options, func(l *subscriber.Ledger) { rig.Check(t, l.Register("test", server, outbox.Replay{})) })
	_, err := g.Ledger.Add(t.Context(), subscriber.Subscriber{ID: "alice", Addresses: []netip.Prefix{netip.PrefixFrom(aliceAt, 32)}})
	rig.Check(t, err)
	a := &Agent{Log: slog.New(slog.NewTextHandler(t.Output(), nil)), failed: t.Context()}
	a.ledger = g.Ledger
	return g, func() { a.closeSessionsBefore(new(config.Config))() }
}

func TestClosingWaitsForASessionWithAnUpdateOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(slowServer)
		g, closeSessions := withAlice(t, server)
		g.Kernel.Uplink(aliceAt, 0, 6000)
		synctest.Wait()
		closeSessions()
		if updates, finals := server.asked[subscriber.Update].Load(), server.asked[subscriber.Final].Load(); updates != 1 || finals != 1 {
			t.Errorf("%d updates and %d final reports, want one of each", updates, finals)
		}
	})
}

func TestAChangeThatIsUndoneLeavesAnEndedSubscriberBlocked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, closeSessions := withAlice(t, &slowServer{ending: &subscriber.Ending{Action: subscriber.Terminate}})
		g.Kernel.Drain(aliceAt, 0, 1000)
		rig.Eventually(t, "the credit ends", func() bool { return g.Ledger.Summary().Ended == 1 })
		closeSessions()
		g.Stop()
		g.Start()
		if _, known := g.Kernel.Terms(aliceAt); !known || g.Ledger.Summary().Ended != 1 {
			t.Errorf("in the kernel: %t; in the ledger: %+v", known, g.Ledger.Summary())
		}
	})
}
