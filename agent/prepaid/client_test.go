package prepaid

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	codec "layeh.com/radius"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
	"tallygate/lab/rig"
	"tallygate/platform/datapath"
	"tallygate/platform/filter"
)

// The attributes that the tests name.
const (
	userNameType   = 1
	filterID       = 11
	state          = 24
	class          = 25
	sessionTimeout = 27
	idleTimeout    = 28
	calledStation  = 30
	sessionID      = 44
)

func TestTheFirstRequest(t *testing.T) {
	for _, c := range []struct {
		policy   string
		who      subscriber.Identity
		user     string
		password radius.Password
	}{
		{"hotspot", subscriber.Identity{}, "alice", radius.Password{Text: []byte("alice")}},
		{"strict", subscriber.Identity{MAC: "02:00:5e:10:00:0a"}, "02:00:5e:10:00:0a", radius.Password{Text: []byte("shared"), CHAP: true}},
	} {
		inSite(t, func(s *site) {
			s.add(c.policy, c.who)
			request := s.next(&s.auth)
			ppac, _ := values(request.Attributes, 5535, 91)
			if text(request, userNameType) != c.user || !reflect.DeepEqual(*request.Password, c.password) || len(ppac) != 1 || s.describe(request) != "" ||
				text(request, 32) != "gw1" || text(request, 8) != string(alice.AsSlice()) || number(request, 55) != uint64(time.Now().Unix()) ||
				c.who.MAC != "" && text(request, 31) != "02-00-5E-10-00-0A" {
				s.Errorf("%s: got %+v", c.policy, request)
			}
		})
	}
}

func TestRefillsEchoWhatTheServerSaid(t *testing.T) {
	inSite(t, func(s *site) {
		first := s.admit(ppaq(1, 7, 2, 1000, 4, 800, 9, 22, 9, 11), textAVP(state, "one"))
		s.use(790)
		s.silent()
		s.use(20)
		refill := s.report("1=7 2=810 8=3 9=22 9=11")
		if text(refill, state) != "one" || text(refill, sessionID) != text(first, sessionID) || refill.Server != "udp://second:1812" {
			s.Errorf("got %+v", refill)
		}
		s.reply(refill, codec.CodeAccessAccept, volume(8, 2000, 1800), textAVP(state, "two"))
		s.use(995)
		s.refill("1=8 2=1805 8=3 9=22 9=11", ppaq(1, 9, 2, 3000, 9, 33))
		s.leave()
		if final := s.report("1=9 2=1805 8=6 9=33"); text(final, state) != "two" {
			s.Errorf("got %+v", final)
		}
	})
}

func TestIncrementalGrants(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(volume(1, 1000, 800))
		s.use(810)
		s.refill("1=1 2=810 8=3", volume(2, 1000, 800))
		s.use(980)
		s.silent()
		s.use(10)
		s.refill("1=2 2=1800 8=3", volume(3, 0, 0))
		s.wantRest(200)
		s.report("1=3 2=2000 8=4")
	}, func(o *Options) { o.Incremental = true })
}

func TestVolumesBeyond32Bits(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(ppaq(1, 1, 2, 100, 3, 2, 4, 50, 5, 1))
		s.use(1<<32 + 49)
		s.silent()
		s.use(1)
		s.report("1=1 2=50 3=1 8=3")
	})
}

func TestARefusedRefillLeavesTheRest(t *testing.T) {
	for name, reply := range map[string]codec.Packet{
		"reject":         {Code: codec.CodeAccessReject},
		"challenge":      {Code: codec.CodeAccessChallenge},
		"no quota":       {Code: codec.CodeAccessAccept},
		"the same quota": {Code: codec.CodeAccessAccept, Attributes: codec.Attributes{volume(1, 1000, 900)}},
		"the same ACL":   {Code: codec.CodeAccessAccept, Attributes: codec.Attributes{volume(1, 1000, 900), textAVP(filterID, "acl")}},
		"a new open ACL": {Code: codec.CodeAccessAccept, Attributes: codec.Attributes{textAVP(92, "deny in 6 from any to any 25")}},
		"a lifted ACL":   {Code: codec.CodeAccessAccept, Attributes: codec.Attributes{volume(1, 1000, 900), textAVP(92, "permit in ip from any to any")}},
		"a bad filter":   {Code: codec.CodeAccessAccept, Attributes: codec.Attributes{volume(1, 9000, 900), textAVP(92, "allow all")}},
	} {
		t.Run(name, func(t *testing.T) {
			inSite(t, func(s *site) {
				s.admit(volume(1, 1000, 800), textAVP(filterID, "acl"))
				s.use(800)
				s.reply(s.report("1=1 2=800 8=3"), reply.Code, reply.Attributes...)
				s.wantRest(200)
				s.refill("1=1 2=1000 8=4")
				if terms := s.terms(); len(terms.Buckets) > 0 && terms.Buckets[0].Filter != nil {
					s.Errorf("something stays reachable: %+v", terms)
				}
			})
		})
	}
}

func TestTheEndOfAGrantAsksBeforeItReleases(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(ppaq(1, 1, 2, 1000))
		s.wantRest(1000)
		s.reply(s.report("1=1 2=1000 8=3"), codec.CodeAccessReject)
		s.report("1=1 2=1000 8=4")
	})
}

func TestDuration(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(vendorAVP(91, 2, 2), ppaq(1, 1, 2, 5, 6, 60, 7, 50))
		s.use(5000) // PPAC selects duration alone
		time.Sleep(50 * time.Second)
		s.refill("1=1 6=50 8=3", ppaq(1, 2, 6, 120, 7, 110))
		time.Sleep(60 * time.Second)
		s.refill("1=2 6=110 8=3")
		time.Sleep(10 * time.Second)
		s.report("1=2 6=120 8=4")
	})
	inSite(t, func(s *site) {
		s.admit(ppaq(1, 1, 2, 1000, 4, 800, 6, 60, 7, 50))
		time.Sleep(5 * time.Second)
		s.use(800)
		s.report("1=1 2=800 6=5 8=3")
	})
	inSite(t, func(s *site) {
		s.admit(ppaq(1, 1, 2, 2000, 7, 30)) // a time threshold with a volume
		time.Sleep(30 * time.Second)
		s.report("1=1 2=0 8=3")
	})
}

func TestARefillOfOneUnitLeavesTheOtherLimitedAndReported(t *testing.T) {
	for _, incremental := range []bool{false, true} {
		inSite(t, func(s *site) {
			s.admit(ppaq(1, 1, 2, 1000, 6, 60, 7, 50))
			time.Sleep(50 * time.Second)
			s.refill("1=1 2=0 6=50 8=3", ppaq(1, 2, 6, 120))
			s.use(1000)
			s.wantRest(0)
			s.refill("1=2 2=1000 6=50 8=3", ppaq(1, 3, 6, 180)) // more time is of no use
			s.report("1=3 2=1000 6=50 8=4")
		}, func(o *Options) { o.Incremental = incremental })
	}
	inSite(t, func(s *site) {
		s.admit(ppaq(1, 1, 2, 1000, 6, 60))
		time.Sleep(time.Minute)
		s.refill("1=1 2=0 6=60 8=3", ppaq(1, 2, 2, 2000))
		s.report("1=2 2=0 6=60 8=4")
	})
}

func TestAnAcceptThatCannotBeParsedIsToBeDropped(t *testing.T) {
	inSite(t, func(s *site) {
		first := s.admit(volume(1, 1000, 800))
		for _, broken := range []string{"\x5a\x04\x02\x09", "\x5a\x05\x02\x03\x00", "\x5b\x05\x02\x03\x00", "\x5a\x09"} {
			if first.Check(&codec.Packet{Code: codec.CodeAccessAccept, Attributes: codec.Attributes{textAVP(26, "\x00\x00\x15\x9f"+broken)}}) == nil {
				s.Errorf("%q passes", broken)
			}
		}
		rig.Check(s, first.Check(&codec.Packet{Code: codec.CodeAccessAccept, Attributes: codec.Attributes{volume(1, 1000, 800)}}))
	})
}

func TestTariffSwitch(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(volume(1, 1000, 800), vendorAVP(98, 1, 1, 4, 60, 5, 30))
		time.Sleep(59 * time.Second)
		s.use(100)
		time.Sleep(2 * time.Second)
		s.use(30)
		s.silent()
		time.Sleep(29 * time.Second)
		s.refill("1=1 2=130 8=9 | 1=1 2=30", volume(2, 1000, 800))
		s.use(670)
		s.report("1=2 2=800 8=3")
	})
}

func TestAdmission(t *testing.T) {
	for name, c := range map[string]struct {
		policy       string
		code         codec.Code
		attributes   codec.Attributes
		error, final string
	}{
		"reject":         {"hotspot", codec.CodeAccessReject, codec.Attributes{textAVP(18, "no\x1b")}, `Access-Reject ("no\x1b")`, ""},
		"challenge":      {"hotspot", codec.CodeAccessChallenge, nil, "Access-Challenge", ""},
		"postpaid":       {"hotspot", codec.CodeAccessAccept, nil, "", ""},
		"not selected":   {"hotspot", codec.CodeAccessAccept, codec.Attributes{vendorAVP(91, 2, 0), volume(1, 5, 0)}, "", ""},
		"required":       {"strict", codec.CodeAccessAccept, nil, "the policy requires", ""},
		"unknown filter": {"hotspot", codec.CodeAccessAccept, codec.Attributes{volume(4, 5, 0), textAVP(filterID, "x")}, `Filter-Id "x"`, "1=4 2=0 8=8"},
		"wrong unit":     {"hotspot", codec.CodeAccessAccept, codec.Attributes{vendorAVP(91, 2, 2), volume(4, 5, 0)}, "another unit", "1=4 2=0 8=8"},
		"stray tariff":   {"hotspot", codec.CodeAccessAccept, codec.Attributes{volume(4, 5, 0), vendorAVP(98, 1, 5)}, "another quota", "1=4 2=0 8=8"},
	} {
		t.Run(name, func(t *testing.T) {
			inSite(t, func(s *site) {
				admitted := s.add(c.policy, subscriber.Identity{})
				s.reply(s.next(&s.auth), c.code, c.attributes...)
				err := admitted()
				if passes := s.Kernel.Uplink(alice, 0, 1<<40); (err == nil) != (c.error == "") || passes != (err == nil) || err != nil && !strings.Contains(err.Error(), c.error) {
					s.Errorf("got %v, and passing is %v", err, passes)
				}
				if c.final != "" {
					s.refill(c.final)
				}
				s.leave()
				s.silent()
			})
		})
	}
}

func TestPrepaidSelectedWithoutQuota(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(vendorAVP(91, 2, 1))
		time.Sleep(time.Second)
		s.refill("2=0 8=2", volume(1, 1000, 0))
		s.wantRest(1000)
	})
}

func TestLeavingWhileTheFirstRequestIsPending(t *testing.T) {
	inSite(t, func(s *site) {
		s.add("hotspot", subscriber.Identity{})
		first := s.next(&s.auth)
		s.leave()
		s.silent()
		s.reply(first, codec.CodeAccessAccept, volume(5, 1000, 800), textAVP(state, "one"))
		if final := s.report("1=5 2=0 8=8"); text(final, state) != "one" {
			s.Errorf("got %+v", final)
		}
	})
}

func TestRequestsOutlastOutagesAndKills(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(volume(1, 1000, 800), textAVP(state, "one"))
		s.use(800)
		first := s.report("1=1 2=800 8=3")
		s.timeOut(first)
		s.kill()
		s.wantRest(200)
		time.Sleep(time.Minute)
		s.Start()
		again := s.report("1=1 2=800 8=3")
		if !reflect.DeepEqual(again.Attributes, first.Attributes) {
			s.Errorf("the request has changed to %+v", again)
		}
		s.reply(again, codec.CodeAccessAccept, volume(2, 2000, 1800))
		s.leave()
		s.timeOut(s.report("1=2 2=1000 8=6"))
		time.Sleep(time.Second)
		s.report("1=2 2=1000 8=6")
		s.kill()
		s.Start()
		s.reply(s.report("1=2 2=1000 8=6"), codec.CodeAccessReject)
		time.Sleep(time.Hour)
		s.silent()
	})
}

func TestOtherEndings(t *testing.T) {
	for want, c := range map[string]struct {
		timeout *codec.AVP
		end     func(*site)
	}{
		"1=1 2=10 8=6": {numberAVP(sessionTimeout, 30), func(*site) { time.Sleep(30 * time.Second) }},
		"1=1 2=20 8=6": {numberAVP(idleTimeout, 30), func(s *site) { time.Sleep(29 * time.Second); s.use(10); time.Sleep(30 * time.Second) }},
		"1=1 2=10 8=7": {numberAVP(idleTimeout, 0), func(s *site) { s.Stop(); s.kill(); s.Reboot() }},
	} {
		inSite(t, func(s *site) {
			s.admit(volume(1, 1000, 800), c.timeout)
			s.use(10)
			c.end(s)
			if requests := s.auth.take(); len(requests) == 0 || !slices.ContainsFunc(requests, func(r radius.Request) bool { return s.describe(r) == want }) {
				s.Errorf("no report %q in %+v", want, requests)
			}
		})
	}
}

func TestThePolicysIdleTimeoutReturnsTheQuota(t *testing.T) {
	inSite(t, func(s *site) {
		s.add("strict", subscriber.Identity{})
		s.reply(s.next(&s.auth), codec.CodeAccessAccept, volume(1, 1000, 800))
		time.Sleep(time.Minute)
		s.report("1=1 2=0 8=6")
	})
}

func TestAFilterInPlaceOfQuotaLastsUntilATopUp(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(volume(1, 1000, 800))
		s.use(800)
		s.refill("1=1 2=800 8=3", textAVP(filterID, "portal"), numberAVP(sessionTimeout, 60))
		if url, _ := s.Ledger.Redirection(alice); url != "http://192.0.2.80/" || s.terms().Buckets[0].Mode == datapath.Limited {
			s.Fatalf("redirected to %q under %+v", url, s.terms())
		}
		s.command(codec.CodeCoARequest, 507, textAVP(userNameType, "alice"), numberAVP(6, 17), textAVP(state, "paid"))
		s.refill("1=1 2=800 8=3", volume(2, 2000, 0))
		time.Sleep(time.Hour)
		s.wantRest(1200)
	})
}

func TestAFilterWithAQuotaThatStillServesIsCharged(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(ppaq(1, 1, 2, 1000))
		s.command(coa, 507, byName, authorizeOnly, textAVP(state, "s"))
		s.refill("1=1 2=0 8=3", ppaq(1, 1, 2, 1000), textAVP(filterID, "acl"))
		if terms := s.terms(); terms.Filter == nil || terms.Buckets[0].Mode != datapath.Limited {
			s.Errorf("got %+v", terms)
		}
	})
}

func TestWhichFiltersLeaveTheWeb(t *testing.T) {
	for rules, want := range map[string]bool{
		"permit in ip from any to 192.0.2.80;permit in 17 from any to any 53;permit out ip from any to any": false,
		"permit in ip from any to 192.0.2.80;deny in ip from any to any":                                    false,
		"deny in ip from any to !192.0.2.80":                                                                false,
		"deny in ip from any to 192.0.2.80":                                                                 true,
		"permit in 6 from assigned to 0.0.0.0/0 80,443":                                                     true,
	} {
		list, err := filter.Parse(strings.Split(rules, ";"))
		if rig.Check(t, err); leavesTheWeb(list) != want {
			t.Errorf("%s: got %v", rules, !want)
		}
	}
}

func TestEachServiceHasItsOwnQuota(t *testing.T) {
	inSite(t, func(s *site) {
		admitted := s.add("services", subscriber.Identity{})
		requests := s.auth.take()
		if len(requests) != 2 || text(requests[0], sessionID) != text(requests[1], sessionID) {
			s.Fatalf("got %+v", requests)
		}
		for _, request := range requests {
			s.reply(request, codec.CodeAccessAccept, map[string]*codec.AVP{"video": volume(1, 100, 0), "web": volume(2, 1000, 0)}[text(request, calledStation)])
		}
		rig.Check(s, admitted())
		s.wantRest(100)
		s.refill("1=1 2=100 8=3")
		if final := s.report("1=1 2=100 8=4"); text(final, calledStation) != "video" || !s.Kernel.Uplink(alice, 1, 700) {
			s.Errorf("got %+v", final)
		}
		s.leave()
		s.report("1=2 2=700 8=6")
	})
}

func TestAnUnansweredFirstRequestMayHaveReservedQuota(t *testing.T) {
	inSite(t, func(s *site) {
		admitted := s.add("hotspot", subscriber.Identity{})
		if s.timeOut(s.next(&s.auth)); admitted() == nil {
			s.Error("admitted without an answer")
		}
		s.reply(s.report("2=0 8=8"), codec.CodeAccessReject) // it may have overtaken the first request
		s.silent()
		time.Sleep(overdue)
		s.reply(s.report("2=0 8=8"), codec.CodeAccessReject)
		time.Sleep(time.Hour)
		s.silent()
	})
}

func TestASilentServerStartsTheAllowance(t *testing.T) {
	inSite(t, func(s *site) {
		s.kill()
		s.Options.Policies["hotspot"] = subscriber.Policy{Credit: "prepaid", Allowance: subscriber.Allowance{Octets: 500, Attempts: 1}}
		s.Start()
		s.admit(ppaq(1, 1, 2, 1000))
		s.wantRest(1000)
		refill := s.report("1=1 2=1000 8=3")
		s.wantRest(0)
		time.Sleep(7 * time.Second)
		s.wantRest(500)
		s.reply(refill, codec.CodeAccessAccept, ppaq(1, 2, 2, 2000))
		s.wantRest(500)
		s.report("1=2 2=2000 8=3")
	})
}
