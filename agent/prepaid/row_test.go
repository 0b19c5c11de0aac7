package prepaid

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/rfc3162"
	"layeh.com/radius/rfc4818"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
	"tallygate/lab/rig"
)

// rowKey is what FreeRADIUS keys a row on, apart from the session's ID.
func rowKey(request radius.Request) string {
	words := []string{text(request, userNameType), text(request, rfc2865.NASIdentifier_Type), text(request, rfc2869.NASPortID_Type)}
	for _, kind := range []codec.Type{rfc2865.NASIPAddress_Type, rfc3162.NASIPv6Address_Type} {
		address, given := netip.AddrFromSlice(request.Attributes.Get(kind))
		if given {
			words = append(words, address.String())
		}
	}
	return strings.Join(words, " ")
}

func (s *site) wantKey(request radius.Request, want string) {
	s.Helper()
	if rowKey(request) != want {
		s.Errorf("the row is that of %q, want %q", rowKey(request), want)
	}
}

func leavingFrom(source string) func() (ipv4, ipv6 netip.Addr) {
	return func() (ipv4, ipv6 netip.Addr) { return netip.MustParseAddr(source), netip.Addr{} }
}

func TestAStayKeepsItsRowThroughEveryChange(t *testing.T) {
	inSite(t, func(s *site) {
		const first = "alice gw1 port1 192.0.2.1"
		admitted := s.add("hotspot", subscriber.Identity{Circuit: "port1"})
		request := s.next(&s.auth)
		s.wantKey(request, first)
		s.reply(request, codec.CodeAccessAccept, volume(1, 1000, 0))
		rig.Check(s, admitted())
		s.wantKey(s.acknowledge("40=1"), first)
		rig.Check(s, s.add("hotspot", subscriber.Identity{Circuit: "port2", MAC: "02:00:5e:10:00:01"})())

		s.kill()
		s.options.NAS = NAS{Identifier: "gw2", Sources: leavingFrom("0.0.0.0")}
		s.Reboot()
		s.wantKey(s.acknowledge("40=2"), first)
		final, next := s.auth.take(), "02:00:5e:10:00:01 gw2 port2 192.0.2.1" // with no route, the last address serves
		if len(final) != 2 {
			s.Fatalf("got %+v", final)
		}
		for _, request := range final {
			s.wantKey(request, map[bool]string{true: first, false: next}[isFinal(request)])
		}
	}, func(o *Options) { o.NAS.Sources = leavingFrom("192.0.2.1") })
}

func TestAStayThatBeganWithNoNASAddressNamesItOnlyOnceItMoves(t *testing.T) {
	inSite(t, func(s *site) {
		rig.Check(s, s.add("postpaid", subscriber.Identity{})())
		s.acknowledge("40=1")
		s.kill()
		s.options.NAS = NAS{Identifier: "gw1", Sources: leavingFrom("192.0.2.1")}
		s.Start()
		time.Sleep(time.Minute)
		s.wantKey(s.acknowledge("40=3"), "alice gw1 ")
		s.leave()
		s.record("40=2")
		s.kill()
		s.options.NAS.Sources = leavingFrom("192.0.2.9")
		s.Start()
		s.wantKey(s.acknowledge("40=2"), "alice gw1  192.0.2.1")
	}, func(o *Options) { o.NAS = NAS{} })
}

func TestTheClassThatKeysARowStaysFirst(t *testing.T) {
	key, other := "ai:"+strings.Repeat("1", 32), "ai:"+strings.Repeat("2", 32)
	for _, c := range []struct{ first, later, want string }{
		{key, other, key + other}, {key, key, key}, {key, "gold", key + "gold"}, {"gold", other, ""}, {"gold", "silver", "silver"},
	} {
		inSite(t, func(s *site) {
			s.admit(volume(1, 1000, 0), textAVP(class, c.first))
			s.acknowledge("40=1")
			s.command(coa, 0, byName, textAVP(class, c.later))
			s.kill()
			s.Start()
			s.leave()
			got := text(s.acknowledge("40=2"), class)
			if got != c.want {
				t.Errorf("%+v: got %q", c, got)
			}
		})
	}
}

func TestAnOpenRowIsClosedWhenItsPolicyIsGone(t *testing.T) {
	inSite(t, func(s *site) {
		rig.Check(s, s.add("postpaid", subscriber.Identity{})())
		s.acknowledge("40=1")
		s.use(700)
		s.kill()
		delete(s.options.Policies, "postpaid")
		delete(s.Options.Policies, "postpaid")
		s.Start()
		s.acknowledge("40=2 42=700")
	})
}

func TestOnlyALoginThatMayHaveBeenAcceptedGetsAnEmptyStop(t *testing.T) {
	inSite(t, func(s *site) {
		refused := s.add("hotspot", subscriber.Identity{})
		s.reply(s.next(&s.auth), codec.CodeAccessReject)
		if refused() == nil || len(s.acct.take()) > 0 {
			s.Error("a rejected login was admitted, or has a record")
		}
		s.add("services", subscriber.Identity{})
		requests := s.auth.take()
		s.leave()
		stop := s.acknowledge("40=2 42=0 43=0 46=0")
		if text(stop, sessionID) != text(requests[0], sessionID) {
			s.Errorf("after %+v came %+v", requests[0], stop)
		}
	})
}

func TestEachSessionOfItsOwnGetsAStop(t *testing.T) {
	inSite(t, func(s *site) {
		s.add("services", subscriber.Identity{})
		open := map[string]bool{}
		for _, request := range s.auth.take() {
			open[text(request, sessionID)] = true
			s.reply(request, codec.CodeAccessAccept)
		}
		open[text(s.acknowledge("40=1"), sessionID)] = true
		s.use(700)
		s.leave()
		var octets uint64
		stops := s.acct.take()
		for _, stop := range stops {
			delete(open, text(stop, sessionID))
			octets += number(stop, inputOctets)
		}
		if len(stops) != 3 || len(open) != 0 || octets != 700 {
			s.Errorf("%d Stops have %d octets, and leave %v open", len(stops), octets, open)
		}
	}, func(o *Options) { o.SessionPerService = true })
}

func TestWithoutAccountingEachCategoryHasItsOwnSession(t *testing.T) {
	inSite(t, func(s *site) {
		s.add("services", subscriber.Identity{})
		requests := s.auth.take()
		if len(requests) != 2 || text(requests[0], sessionID) == text(requests[1], sessionID) {
			s.Errorf("got %+v", requests)
		}
	}, func(o *Options) { o.Policies["services"] = Policy{Prepaid: true, PerService: true} })
}

func TestACategoryIsNotRefusedForTheLoginOfItsSibling(t *testing.T) {
	loggedIn := textAVP(rfc2865.ReplyMessage_Type, "You are already logged in - access denied")
	for _, c := range []struct {
		refusal, accept []*codec.AVP
		passes          bool
	}{
		{refusal: []*codec.AVP{loggedIn}, passes: true},
		{refusal: []*codec.AVP{loggedIn}, accept: []*codec.AVP{volume(1, 1000, 0)}},
		{refusal: []*codec.AVP{textAVP(rfc2865.ReplyMessage_Type, "no video")}},
	} {
		inSite(t, func(s *site) {
			admitted := s.add("services", subscriber.Identity{})
			requests := s.auth.take()
			s.reply(requests[0], codec.CodeAccessReject, c.refusal...)
			s.reply(requests[1], codec.CodeAccessAccept, c.accept...)
			rig.Check(s, admitted())
			if s.Kernel.Uplink(alice, 0, 10) != c.passes || !s.Kernel.Uplink(alice, 1, 10) {
				t.Errorf("%+v: wrong service", c)
			}
		})
	}
}

func TestEachPrefixHasItsAttribute(t *testing.T) {
	delegated := netip.MustParsePrefix("2001:db8:2::/64")
	who := &subscriber.Subscriber{
		Addresses: []netip.Prefix{netip.MustParsePrefix("2001:db8::/56"), netip.MustParsePrefix("2001:db8:1::/64"), delegated},
		Delegated: []netip.Prefix{delegated},
	}
	var attributes codec.Attributes
	addAddresses(&attributes, who)
	packet := &codec.Packet{Attributes: attributes}
	framed, err := rfc3162.FramedIPv6Prefix_Gets(packet)
	rig.Check(t, err)
	routed, err := rfc4818.DelegatedIPv6Prefix_Gets(packet)
	rig.Check(t, err)
	got := fmt.Sprint(framed, routed)
	if got != "[2001:db8:1::/64 2001:db8::/56] [2001:db8::/56 2001:db8:2::/64]" {
		t.Error(got)
	}
}

func TestAWrongPasswordWithAnotherPolicyChangesNothing(t *testing.T) {
	inSite(t, func(s *site) {
		s.admit(volume(1, 1000, 0))
		refused := make(chan error, 1)
		go func() {
			_, err := s.Ledger.AddAddresses(s.Context(), subscriber.Subscriber{
				ID: "alice", Policy: "strict", Password: "wrong", Addresses: []netip.Prefix{netip.PrefixFrom(alice, 32)},
			})
			refused <- err
		}()
		s.reply(s.next(&s.auth), codec.CodeAccessReject)
		if <-refused == nil {
			s.Error("admitted")
		}
		s.silent()
		s.wantRest(1000)
	})
}
