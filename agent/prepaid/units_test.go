package prepaid

import (
	"testing"
	"time"

	codec "layeh.com/radius"

	"tallygate/agent/subscriber"
)

// both is a grant of volume and time, each with a threshold.
func both(id, octets, atOctets, seconds, atSeconds uint32) *codec.AVP {
	return ppaq(1, id, 2, octets, 4, atOctets, 6, seconds, 7, atSeconds)
}

func (s *site) restart() {
	s.kill()
	s.Start()
}

func TestVolumeIsRefilledAfterTheLastGrantOfTime(t *testing.T) {
	for name, noMoreTime := range map[string]*codec.AVP{
		"the same quota": both(2, 1000, 500, 30, 15), "a later threshold": both(2, 1000, 500, 30, 22), "only time": ppaq(1, 2, 6, 30),
		"only volume": volume(2, 1000, 500), "zeros": ppaq(1, 2, 2, 0, 6, 0), "less time": both(2, 1000, 500, 20, 15),
	} {
		t.Run(name, func(t *testing.T) {
			inSite(t, func(s *site) {
				s.admit(both(1, 1000, 500, 30, 15))
				time.Sleep(15 * time.Second)
				s.refill("1=1 2=0 6=15 8=3", noMoreTime)
				s.restart()
				time.Sleep(10 * time.Second)
				s.silent()
				s.use(500)
				s.refill("1=2 2=500 6=25 8=3", both(3, 2000, 1500, 30, 15))
				s.use(900)
				time.Sleep(4 * time.Second)
				s.silent()
				time.Sleep(time.Second)
				s.report("1=3 2=1400 6=30 8=4")
			})
		})
	}
}

func TestTimeIsRefilledAfterTheLastGrantOfVolume(t *testing.T) {
	for incremental, answers := range map[bool][2]*codec.AVP{
		false: {both(2, 1000, 500, 30, 15), both(3, 1000, 500, 90, 80)},
		true:  {ppaq(1, 2, 2, 0, 6, 0), ppaq(1, 3, 6, 60, 7, 50)},
	} {
		inSite(t, func(s *site) {
			s.admit(both(1, 1000, 500, 30, 15))
			s.use(500)
			s.refill("1=1 2=500 6=0 8=3", answers[0])
			time.Sleep(15 * time.Second)
			s.refill("1=2 2=500 6=15 8=3", answers[1])
			time.Sleep(60 * time.Second)
			s.silent()
			s.wantRest(500)
			s.report("1=3 2=1000 6=75 8=4")
		}, func(o *Options) { o.Incremental = incremental })
	}
}

func TestALaterRefillTopsUpAUnitAtItsLastGrant(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(both(1, 1000, 500, 30, 15))
		time.Sleep(15 * time.Second)
		s.refill("1=1 2=0 6=15 8=3", both(2, 1000, 500, 30, 15))
		s.use(500)
		s.refill("1=2 2=500 6=15 8=3", both(3, 2000, 1500, 60, 50))
		time.Sleep(35 * time.Second)
		s.report("1=3 2=500 6=50 8=3")
	})
}

func TestTwoLastGrantsAreTheLast(t *testing.T) {
	inSite(t, func(s *site) {
		same := both(1, 1000, 500, 30, 15)
		s.admit(same)
		s.use(500)
		s.refill("1=1 2=500 6=0 8=3", same)
		time.Sleep(15 * time.Second)
		s.refill("1=1 2=500 6=15 8=3", same)
		s.wantRest(500)
		s.report("1=1 2=1000 6=15 8=4")
	})
}

func TestTheAllowanceDoesNotOutlastALastUnit(t *testing.T) {
	inSite(t, func(s *site) {
		s.Options.Policies["hotspot"] = subscriber.Policy{Credit: "prepaid", Allowance: subscriber.Allowance{Octets: 500, Attempts: 3}}
		s.restart()
		s.admit(both(1, 1000, 0, 30, 15))
		time.Sleep(15 * time.Second)
		s.refill("1=1 2=0 6=15 8=3", both(1, 1000, 0, 30, 15))
		s.wantRest(1000)
		s.report("1=1 2=1000 6=15 8=3")
		time.Sleep(overdue + time.Second)
		s.use(100)
		time.Sleep(15*time.Second - overdue)
		s.wantRest(0)
	})
}
