package subscriber_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	sub "tallygate/agent/subscriber"
)

// logins is one device on which users log in and out at random, while the agent is killed.
type logins struct {
	*bench
	random  *rand.Rand
	pending []*sub.Request
	// open has the user of each session that the server has accepted and not closed.
	open              map[string]string
	delivered, billed map[string]uint64
}

func TestEachOctetIsBilledToTheUserWhoWasLoggedIn(t *testing.T) {
	for seed := range uint64(150) {
		synctest.Test(t, func(t *testing.T) {
			b, _ := oneCategory.onDisk(t)
			b.Start()
			l := &logins{
				bench: b, random: rand.New(rand.NewPCG(seed, 9)),
				open: map[string]string{}, delivered: map[string]uint64{}, billed: map[string]uint64{},
			}
			for range 60 {
				l.step()
				l.pending = append(l.pending, l.take()...)
			}
			b.delete()
			for range 5 {
				time.Sleep(time.Minute)
				l.pending = append(l.pending, l.take()...)
				for len(l.pending) > 0 {
					l.serve(0)
				}
			}
			if !maps.Equal(l.billed, l.delivered) || l.delivered["mallory"] > 0 || len(l.open) > 0 || b.Ledger.Summary().Subscribers > 0 {
				t.Errorf("seed %d: delivered %v, billed %v, still open %v", seed, l.delivered, l.billed, l.open)
			}
		})
	}
}

func (l *logins) step() {
	n := l.random.IntN(20)
	switch {
	case n < 7 && len(l.pending) > 0:
		l.serve(l.random.IntN(len(l.pending)))
	case n < 11:
		view, err := l.Ledger.Show("alice")
		if l.Kernel.Uplink(aliceAddress, web, 100) {
			same(l.t, "listed", err, nil)
			l.delivered[view.UserName()] += 100
		}
	case n < 15:
		choices := []sub.Subscriber{alice(), aliceAs("bob", "right"), aliceAs("bob", "wrong"), aliceAs("carol", "right"), aliceAs("mallory", "wrong")}
		l.adding(choices[l.random.IntN(len(choices))])
	case n < 16:
		l.delete()
	case n < 18:
		time.Sleep(time.Duration(l.random.IntN(6000)) * time.Millisecond)
	case n < 19:
		l.Kill()
		l.pending = nil
		l.Start()
	default:
		l.Stop()
		l.pending = nil
		l.Reboot()
	}
}

func (l *logins) serve(index int) {
	request := l.pending[index]
	l.pending = slices.Delete(l.pending, index, index+1)
	user := request.Subscriber.UserName()
	answer := sub.Answer{Grants: []sub.Grant{octets(webGroup, 1<<30)}}
	switch {
	case request.Kind == sub.Initial && request.Subscriber.Password == "wrong":
		answer = sub.Answer{Verdict: sub.Refused}
	case request.Kind == sub.Initial:
		l.open[request.ID] = user
	case request.Kind == sub.Final && l.open[request.ID] == user:
		delete(l.open, request.ID)
	}
	for _, report := range request.Reports {
		if report.Used.Uplink > 0 {
			l.billed[user] += report.Used.Uplink
		}
	}
	request.Answer(answer)
	synctest.Wait()
}
