package prepaid

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	codec "layeh.com/radius"

	"tallygate/agent/subscriber"
	"tallygate/lab/rig"
	"tallygate/platform/datapath"
)

var portalFilter = textAVP(filterID, "portal")

// recheckEvery has traffic without credit ask again this often, under every policy.
func (s *site) recheckEvery(pause time.Duration) {
	for name, policy := range s.Options.Policies {
		policy.Recheck = pause
		s.Options.Policies[name] = policy
	}
	s.restart()
}

// recheck waits, offers a packet that has no credit, and accepts the request that follows.
func (s *site) recheck(after time.Duration, attributes ...*codec.AVP) {
	s.Helper()
	time.Sleep(after)
	s.wantRest(0)
	s.reply(s.next(&s.auth), codec.CodeAccessAccept, attributes...)
}

// atPortal reports whether a packet without credit would reach the portal.
func (s *site) atPortal() bool {
	terms := s.terms()
	bothWays := []string{"permit in ip from any to 192.0.2.80", "permit out ip from 192.0.2.80 to any"}
	return len(terms.Buckets) > 0 && terms.Buckets[0].Action == datapath.Redirect && slices.Equal(lines(terms.Buckets[0].Filter), bothWays) && terms.Filter == nil
}

func (s *site) wantPortal(want bool) {
	s.Helper()
	if s.atPortal() != want {
		s.Fatalf("at the portal is %v, under %+v", !want, s.terms())
	}
}

// wantEndIn requires the session to end after exactly this long, with this Acct-Terminate-Cause.
func (s *site) wantEndIn(d time.Duration, cause uint64) {
	s.Helper()
	time.Sleep(d - time.Millisecond)
	s.silent()
	s.acknowledgeRecords()
	time.Sleep(time.Millisecond)
	final := s.next(&s.auth)
	if !isFinal(final) {
		s.Fatalf("reported %q", s.describe(final))
	}
	stop := s.next(&s.acct)
	if number(stop, 49) != cause {
		s.Errorf("the cause is %d, want %d", number(stop, 49), cause)
	}
}

// acknowledgeRecords answers all accounting, and counts the Interim-Updates.
func (s *site) acknowledgeRecords() (interim int) {
	for records := s.acct.take(); len(records) > 0; records = s.acct.take() {
		for _, record := range records {
			if number(record, statusType) == 3 {
				interim++
			}
			s.reply(record, codec.CodeAccountingResponse)
		}
	}
	return interim
}

const byIdleTimeout, bySessionTimeout = 4, 5

func TestACoAsPortalIsReachableWithNoBalance(t *testing.T) {
	for name, arrange := range map[string]func(*site){
		"a first quota of 0": func(s *site) {
			s.admit(volume(1, 0, 0))
			s.command(coa, 0, byName, portalFilter)
		},
		"the last grant ends later": func(s *site) {
			s.admit(volume(1, 1000, 800), textAVP(filterID, "acl"))
			s.use(800)
			s.refill("1=1 2=800 8=3")
			s.command(coa, 0, byName, portalFilter)
			s.wantRest(200)
			s.refill("1=1 2=1000 8=3")
		},
		"the refill is refused later": func(s *site) {
			s.admit(volume(1, 1000, 0))
			s.command(coa, 0, byName, portalFilter)
			s.wantRest(1000)
			s.reply(s.report("1=1 2=1000 8=3"), codec.CodeAccessReject)
			s.reply(s.report("1=1 2=1000 8=3"), codec.CodeAccessReject)
		},
		"the refill is outstanding": func(s *site) {
			s.admit(volume(1, 1000, 0))
			s.wantRest(1000)
			refill := s.report("1=1 2=1000 8=3")
			s.command(coa, 0, byName, portalFilter)
			if s.terms().Buckets[0].Filter == nil {
				s.Errorf("nothing is reachable under %+v", s.terms())
			}
			s.reply(refill, codec.CodeAccessReject)
			s.refill("1=1 2=1000 8=3")
		},
	} {
		t.Run(name, func(t *testing.T) {
			inSite(t, func(s *site) {
				arrange(s)
				s.wantPortal(true)
				s.restart()
				s.wantPortal(true)
				s.recheck(time.Hour)
				s.wantPortal(true)
				s.recheck(time.Hour, volume(2, 5000, 0))
				s.wantPortal(false)
				s.use(1000)
				if s.terms().RedirectDenied {
					s.Error("the top-up left the portal's filter in force")
				}
			})
		})
	}
}

func TestACoAsFilterIsNeverFreeIfTheServerGoesOnGranting(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(volume(1, 1000, 0))
		s.command(coa, 0, byName, textAVP(filterID, "acl"))
		s.wantRest(1000)
		if s.terms().Buckets[0].Filter != nil {
			s.Errorf("traffic is free during a refill, under %+v", s.terms())
		}
		s.refill("1=1 2=1000 8=3", volume(2, 2000, 0))
		s.wantRest(1000)
		if s.terms().Filter == nil {
			s.Error("the refill lifted the filter")
		}
		s.refill("1=2 2=2000 8=3")
		s.report("1=2 2=2000 8=4")
	})
}

func TestAPortalFilterIsNotHiddenByAnAccessListOrByTheOtherUnit(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(both(1, 1000, 0, 30, 0), textAVP(92, "deny in ip from any to 192.0.2.0/24"))
		time.Sleep(30 * time.Second)
		s.refill("1=1 2=0 6=30 8=3", both(2, 2000, 0, 30, 0), portalFilter)
		s.wantPortal(true)
		s.recheck(time.Hour, both(3, 3000, 0, 30, 0), portalFilter)
		s.wantPortal(true)
		s.recheck(time.Hour, both(4, 3000, 0, 60, 0))
		s.wantRest(3000)
		if s.terms().Filter == nil || s.terms().RedirectDenied {
			s.Errorf("the access list is not back: %+v", s.terms())
		}
	})
	inSite(t, func(s *site) {
		s.admit(both(1, 1000, 0, 0, 0), portalFilter)
		s.wantPortal(true)
	})
}

func TestRequiredAdmitsToThePortalAlone(t *testing.T) {
	for _, accept := range []codec.Attributes{{portalFilter}, {portalFilter, vendorAVP(91, 2, 0)}} {
		inSite(t, func(s *site) {
			s.recheckEvery(2 * time.Second)
			admitted := s.add("strict", subscriber.Identity{})
			s.reply(s.next(&s.auth), codec.CodeAccessAccept, append(accept, numberAVP(sessionTimeout, 6))...)
			rig.Check(s, admitted())
			s.wantPortal(true)
			s.recheck(2*time.Second, vendorAVP(91, 2, 1), both(1, 1000, 0, 5, 0))
			time.Sleep(30 * time.Second)
			s.wantRest(1000)
		})
	}
	inSite(t, func(s *site) {
		admitted := s.add("strict", subscriber.Identity{})
		s.reply(s.next(&s.auth), codec.CodeAccessAccept, textAVP(92, "deny in 6 from any to any 25"))
		if admitted() == nil {
			s.Error("an access list got service without quota")
		}
	})
}

// toPortal uses up a first grant with these attributes, and answers the refill with the portal's.
func (s *site) toPortal(own, portals codec.Attributes) {
	s.recheckEvery(2 * time.Second)
	s.admit(append(own, volume(1, 1000, 0))...)
	s.wantRest(1000)
	s.refill("1=1 2=1000 8=3", portals...)
	last := s.auth.take()
	if len(last) > 0 {
		s.reply(last[0], codec.CodeAccessAccept, portals...)
	}
}

func TestRechecksDoNotProlongAPortalsSessionTimeout(t *testing.T) {
	six := numberAVP(sessionTimeout, 6)
	for name, c := range map[string]struct {
		rechecks [2]codec.Attributes
		rest     time.Duration
	}{
		"repeated":            {[2]codec.Attributes{{portalFilter, six}, {portalFilter, six, volume(1, 1000, 0)}}, 2 * time.Second},
		"without the filter":  {[2]codec.Attributes{{six}, {six, volume(1, 1000, 0)}}, 2 * time.Second},
		"left out":            {[2]codec.Attributes{{portalFilter}, {portalFilter, six}}, 2 * time.Second},
		"counted down":        {[2]codec.Attributes{{numberAVP(sessionTimeout, 4)}, {numberAVP(sessionTimeout, 2)}}, 2 * time.Second},
		"changed by a server": {[2]codec.Attributes{{numberAVP(sessionTimeout, 60)}, {numberAVP(sessionTimeout, 60)}}, 58 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			inSite(t, func(s *site) {
				s.toPortal(nil, codec.Attributes{portalFilter, six})
				s.recheck(2*time.Second, c.rechecks[0]...)
				s.restart()
				s.recheck(2*time.Second, c.rechecks[1]...)
				s.wantEndIn(c.rest, bySessionTimeout)
			})
		})
	}
}

func TestTheSessionsOwnTimeoutsOutlastThePortal(t *testing.T) {
	session := func(seconds uint32) *codec.AVP { return numberAVP(sessionTimeout, seconds) }
	idle := func(seconds uint32) *codec.AVP { return numberAVP(idleTimeout, seconds) }
	topUp := func(s *site) { s.recheck(4*time.Second, volume(2, 2000, 0)) }
	for name, c := range map[string]struct {
		own, portals codec.Attributes
		then         func(*site)
		rest         time.Duration
		cause        uint64
	}{
		"a top-up":             {codec.Attributes{session(100)}, codec.Attributes{session(6)}, topUp, 96 * time.Second, bySessionTimeout},
		"a longer portal":      {codec.Attributes{session(10)}, codec.Attributes{session(60)}, func(*site) {}, 10 * time.Second, bySessionTimeout},
		"the portal's idle":    {codec.Attributes{idle(100)}, codec.Attributes{idle(6)}, topUp, 100 * time.Second, byIdleTimeout},
		"the same idle":        {codec.Attributes{idle(10)}, codec.Attributes{idle(10)}, topUp, 6 * time.Second, byIdleTimeout},
		"idle, changed":        {codec.Attributes{idle(10)}, nil, func(s *site) { s.recheck(4*time.Second, idle(9)) }, 5 * time.Second, byIdleTimeout},
		"a CoA, then a top-up": {nil, codec.Attributes{session(3)}, func(s *site) { s.command(coa, 0, byName, session(50)); topUp(s) }, 46 * time.Second, bySessionTimeout},
		"a CoA's portal":       {codec.Attributes{session(100)}, nil, func(s *site) { s.command(coa, 0, byName, portalFilter, session(6)); topUp(s) }, 96 * time.Second, bySessionTimeout},
		"the server asks": {nil, codec.Attributes{session(6)}, func(s *site) {
			time.Sleep(4 * time.Second)
			s.command(coa, 507, byName, authorizeOnly, textAVP(state, "s"))
			s.refill("1=1 2=1000 8=3", portalFilter, session(6))
		}, 6 * time.Second, bySessionTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			inSite(t, func(s *site) {
				s.toPortal(c.own, append(c.portals, portalFilter))
				s.restart()
				c.then(s)
				s.restart()
				s.wantEndIn(c.rest, c.cause)
			})
		})
	}
}

func TestLiftingACoAsPortalLiftsItsTimeout(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(volume(1, 1000, 0), numberAVP(sessionTimeout, 100))
		s.command(coa, 0, byName, portalFilter, numberAVP(sessionTimeout, 6))
		s.command(coa, 0, byName, textAVP(92, "permit in ip from any to any"))
		s.wantEndIn(100*time.Second, bySessionTimeout)
	})
}

func TestOneServicesRefillLeavesAnothersPortalTimeout(t *testing.T) {
	inSite(t, func(s *site) {
		admitted := s.add("services", subscriber.Identity{})
		answers := map[string]codec.Attributes{"video": {volume(1, 0, 0), portalFilter, numberAVP(sessionTimeout, 6)}, "web": {volume(2, 1000, 500)}}
		for _, request := range s.auth.take() {
			s.reply(request, codec.CodeAccessAccept, answers[text(request, calledStation)]...)
		}
		rig.Check(s, admitted())
		s.Kernel.Uplink(alice, 1, 500)
		s.refill("1=2 2=500 8=3", volume(3, 2000, 0))
		time.Sleep(6 * time.Second)
		finals := s.auth.take()
		if len(finals) != 2 {
			s.Errorf("got %+v", finals)
		}
	})
}

func TestANewInterimIntervalAppliesAtOnce(t *testing.T) {
	const interimInterval = 85
	inSite(t, func(s *site) {
		count := func(seconds int) (interim int) {
			for range seconds {
				time.Sleep(time.Second)
				synctest.Wait()
				interim += s.acknowledgeRecords()
			}
			return interim
		}
		s.admit(volume(1, 1000, 500))
		s.command(coa, 0, byName, numberAVP(interimInterval, 60))
		afterCoA := count(150)
		s.use(500)
		s.refill("1=1 2=500 8=3", volume(2, 2000, 0), numberAVP(interimInterval, 10))
		afterRefill := count(25)
		s.restart()
		afterRestart := count(25)
		if afterCoA != 2 || afterRefill != 2 || afterRestart != 3 {
			s.Errorf("got %d, %d and %d Interim-Updates", afterCoA, afterRefill, afterRestart)
		}
	})
}

func TestThePolicysIdleTimeoutYieldsToAnyServicesOwn(t *testing.T) {
	for serviceWithTimeout := range 2 {
		inSite(t, func(s *site) {
			admitted := s.add("services", subscriber.Identity{})
			for i, request := range s.auth.take() {
				accept := codec.Attributes{volume(1, 1000, 0)}
				if i == serviceWithTimeout {
					accept = append(accept, numberAVP(idleTimeout, 100))
				}
				s.reply(request, codec.CodeAccessAccept, accept...)
			}
			rig.Check(s, admitted())
			time.Sleep(99 * time.Second)
			s.silent()
			time.Sleep(time.Second)
			finals := s.auth.take()
			if len(finals) != 2 {
				s.Errorf("got %+v", finals)
			}
		}, func(o *Options) {
			o.Policies["services"] = Policy{Prepaid: true, PerService: true, IdleTimeout: time.Minute}
		})
	}
}
