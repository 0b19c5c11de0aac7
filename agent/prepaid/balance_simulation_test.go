package prepaid

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	codec "layeh.com/radius"

	"tallygate/agent/subscriber"
	"tallygate/lab/prepaidserver"
	"tallygate/lab/rig"
)

const (
	shopperPacket = 10
	never         = math.MaxUint32
)

// shopper has a balance of volume and time, and works out alone what service that buys. Its clock is in whole seconds.
type shopper struct {
	*site
	seed    int
	random  *rand.Rand
	events  rig.Events
	account *prepaidserver.Account

	paid, used           prepaidserver.Balance
	now                  uint32
	ownEnd, portalEnd    uint32
	confined, everServed bool
}

// TestSimulationOfBalances requires service up to the last octet or second, and an end at the very second that a timeout names.
func TestSimulationOfBalances(t *testing.T) {
	events := rig.Events{}
	for seed := range seeds.Each(t) {
		inSite(t, func(site *site) {
			s := newShopper(site, seed, events)
			for !s.over() {
				s.tick()
			}
			books := s.account.Books()
			if books.EndReason == 0 || books.Used != s.used || books.Requests > 3*s.now+s.used.Octets/shopperPacket+5 {
				t.Fatalf("seed %d: %+v was used in %d s, and the server has %+v", seed, s.used, s.now, books)
			}
		})
	}
	events.Require(t, "volume ran out", "time ran out", "began at the portal", "top-ups", "portal timeouts", "own timeouts after a top-up", "kills")
}

func newShopper(site *site, seed int, events rig.Events) *shopper {
	random := rand.New(rand.NewPCG(uint64(seed), 5))
	s := &shopper{site: site, seed: seed, random: random, events: events, ownEnd: never, portalEnd: never}
	s.account = &prepaidserver.Account{
		Slice:          prepaidserver.Balance{Octets: shopperPacket * (4 + random.Uint32N(20)), Seconds: 4 + random.Uint32N(20)},
		SessionTimeout: random.Uint32N(2) * (10 + random.Uint32N(60)),
		PortalTimeout:  3 + random.Uint32N(10), QuotaAtPortal: random.IntN(2) == 0,
	}
	if random.IntN(3) > 0 {
		s.account.Portal = "portal"
	}
	if s.account.Portal == "" || random.IntN(4) > 0 {
		s.buy()
	} else {
		events.Add("began at the portal")
	}
	s.options.Policies["hotspot"] = Policy{Prepaid: true, Required: true}
	s.recheckEvery(time.Second)
	admitted := s.add("hotspot", subscriber.Identity{})
	s.settle()
	rig.Check(s, admitted())
	return s
}

// buy tops up the units that are used up.
func (s *shopper) buy() {
	var more prepaidserver.Balance
	if s.used.Octets == s.paid.Octets {
		more.Octets = shopperPacket * (1 + s.random.Uint32N(60))
	}
	if s.used.Seconds == s.paid.Seconds {
		more.Seconds = 1 + s.random.Uint32N(40)
	}
	s.account.TopUp(more)
	s.paid = prepaidserver.Balance{Octets: s.paid.Octets + more.Octets, Seconds: s.paid.Seconds + more.Seconds}
}

func (s *shopper) broke() bool {
	return s.used.Octets == s.paid.Octets || s.used.Seconds == s.paid.Seconds
}

// settle has the server answer, and notes when the timeouts must end.
func (s *shopper) settle() {
	asked := false
	for requests := s.auth.take(); len(requests) > 0; requests = s.auth.take() {
		for _, request := range requests {
			asked = asked || !isFinal(request)
			var reply codec.Packet
			s.account.Accept(&codec.Packet{Attributes: request.Attributes}, &reply)
			s.reply(request, codec.CodeAccessAccept, reply.Attributes...)
		}
	}
	switch {
	case s.confined && !asked: // the agent spaces its rechecks out
	case !s.broke():
		if !s.everServed && s.account.SessionTimeout != 0 {
			s.ownEnd = s.now + s.account.SessionTimeout
		}
		s.everServed, s.confined, s.portalEnd = true, false, never
	case !s.confined:
		s.confined, s.portalEnd = true, s.now+s.account.PortalTimeout
	}
}

func (s *shopper) over() bool {
	switch {
	case s.now >= s.ownEnd:
		if s.used.Seconds < s.now && !s.confined {
			s.events.Add("own timeouts after a top-up")
		}
	case s.now >= s.portalEnd:
		s.events.Add("portal timeouts")
	case s.account.Portal == "" && s.used.Octets == s.paid.Octets:
		s.events.Add("volume ran out")
	case s.account.Portal == "" && s.used.Seconds == s.paid.Seconds:
		s.events.Add("time ran out")
	default:
		return false
	}
	return true
}

func (s *shopper) offer() {
	passed := s.Kernel.Uplink(alice, 0, shopperPacket)
	if passed == s.confined {
		s.Fatalf("seed %d: passing is %v at %d s, with %+v used of %+v", s.seed, passed, s.now, s.used, s.paid)
	}
	if passed {
		s.used.Octets += shopperPacket
	}
	s.settle()
}

// tick is one second of a session that must still be open.
func (s *shopper) tick() {
	if s.account.Books().EndReason != 0 {
		s.Fatalf("seed %d: ended at %d s, with %+v used of %+v", s.seed, s.now, s.used, s.paid)
	}
	if s.random.IntN(10) == 0 {
		s.events.Add("kills")
		s.restart()
		s.settle()
	}
	if !s.confined {
		time.Sleep(time.Second)
		s.now++
		s.used.Seconds++
		s.settle()
		for n := s.random.IntN(3) * s.random.IntN(4); n > 0 && !s.broke() && s.now < s.ownEnd; n-- {
			s.offer()
		}
		return
	}
	time.Sleep(time.Second)
	s.now++
	s.settle()
	if s.now >= min(s.ownEnd, s.portalEnd) {
		return
	}
	if s.broke() && s.random.IntN(6) == 0 {
		s.events.Add("top-ups")
		s.buy()
	}
	s.offer() // it makes the agent ask again
}
