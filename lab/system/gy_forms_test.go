package system_test

import (
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// gyThreeGroups has IPv4 in rating group 1 and IPv6 in 2. Nothing is sent in 3.
const gyThreeGroups = `policies: {metered: {credit: gy, category_map: three}}
category_maps:
  three:
    - {name: other, rating_group: 3, match: {protocol: gre}}
    - {name: four, rating_group: 1, match: {remote: [0.0.0.0/0]}}
    - {name: six, rating_group: 2}`

// The payloads that make packets of 1,000 octets.
const gyPayload4, gyPayload6 = 1000 - 28, 1000 - 48

func TestGyABarredMemberTakesWhatItDrewFromThePool(t *testing.T) {
	t.Parallel()
	s := newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 1 << 30, Grant: 50_000})
	server := s.StartOCS("ocs.example.net")
	renewal := make(chan struct{})
	server.Script(func(r *ocs.Request) ocs.Answer {
		answer := s.Bank.Settle(r)
		switch {
		case r.Kind == ocs.Initial:
			answer.Set(ocs.Credit{Group: 1, Octets: 50_000, More: ocs.AVPs{ocs.InPool(7, 1)}})
			answer.Set(ocs.Credit{Group: 2, Octets: 50_000, More: ocs.AVPs{ocs.InPool(7, 1)}})
		case r.Service(3).Asks:
			answer.Set(ocs.Credit{Group: 1, Result: ocs.ServiceDenied})
		case r.Kind == ocs.Update:
			answer.Set(ocs.Credit{Group: 2, Result: ocs.CreditLimitReached})
			answer.Hold = renewal
		}
		return answer
	})
	s.admit(gyThreeGroups, gyPatient, gysite.Diameter(server))
	four, six := s.Gateway.Up(topology.IPv4).DialUDP(), s.Gateway.Up(topology.IPv6).DialUDP()
	four.Send(90, gyPayload4)
	_, err := server.Reauthorize(s.account().Session, ocs.Uint32(avp.RatingGroup, 3))
	rig.Check(t, err)
	s.agent.Until("the pool is reported", func() bool { return s.account().Used.Total == 90_000 })

	four.Spill(5, gyPayload4)
	six.Send(10, gyPayload6)
	six.Spill(50, gyPayload6)
	close(renewal)
	s.Ask("subscriber", "del", gysite.Subscriber).Succeed()
	delivered := s.expectExact()
	if delivered != 100_000 {
		t.Errorf("%d octets passed on a pool of 100,000", delivered)
	}
}

func TestGyAFreeGroupIsServedBesideOneWithUselessFinalGrants(t *testing.T) {
	t.Parallel()
	s := newGySite(t, topology.OffloadsOff, ocs.Plan{Balance: 1 << 30, Grant: 50_000})
	server := s.StartOCS("ocs.example.net")
	repeat := s.Bank.Always(ocs.Credit{Octets: 576, Final: ocs.Terminate()})
	server.Script(func(r *ocs.Request) ocs.Answer {
		answer := repeat(r)
		answer.Set(ocs.Credit{Group: 2, Result: ocs.NotApplicable, Validity: 1})
		answer.Set(ocs.Credit{Group: 3, Result: ocs.ServiceDenied})
		return answer
	})
	s.admit(gyThreeGroups, gyPatient, gysite.Diameter(server))
	began := time.Now()
	stop := s.Gateway.Up(topology.IPv4).DialUDP().Flood(topology.Load{Size: gyPayload4})
	s.agent.Until("the third final grant is reported", func() bool { return len(server.Requests()) > 3 })
	took := time.Since(began)
	stop()
	if took < 2*time.Second {
		t.Errorf("three empty reports came within %v, with pauses of 1 and 2 s between them", took)
	}
	s.Gateway.Up(topology.IPv6).DialUDP().Send(20, gyPayload6)
	s.Ask("subscriber", "del", gysite.Subscriber).Succeed()
	s.agent.Until("the session ends", func() bool { return s.account().Open == 0 })
	if s.account().Used.Total != 0 || s.Gateway.Total().Octets != 20_000 {
		t.Errorf("%+v was debited, and %d octets passed", s.account().Used, s.Gateway.Total().Octets)
	}
}
