package gy

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
	"tallygate/lab/rig"
	"tallygate/platform/filter"
)

type avps = diameter.AVPs

func mscc(group uint32, members ...diameter.AVP) diameter.AVP {
	return creditControl.New(append(members, ratingGroup.New(group)))
}

func gsu(members ...diameter.AVP) diameter.AVP { return grantedUnits.New(members) }

func fui(action uint32, members ...diameter.AVP) diameter.AVP {
	return finalUnitIndication.New(append(members, finalUnitAction.New(action)))
}

func redirectTo(kind uint32, address string) diameter.AVP {
	return fui(1, redirectServer.New(avps{redirectAddressType.New(kind), redirectServerAddress.New(address)}))
}

func volumeOf(octets uint64) subscriber.Amount {
	return subscriber.Amount{Units: subscriber.TotalOctets, Total: octets}
}

// readCCA reads an answer to a request for rating groups 1 and 20.
func readCCA(options Options, kind subscriber.Kind, result diameter.Result, body ...diameter.AVP) conclusion {
	request := sampleRequest(kind, usedReport(subscriber.Needed, 0, 0), firstAsk)
	pending := newAttempt(&options, request, &server{})
	pending.left()
	outcome := diameter.Outcome{Peer: "a", Answer: &diameter.Message{AVPs: append(body, diameter.ResultCode.New(result))}}
	return (&cca{Options: &options, request: request, attempt: &pending, outcome: outcome}).read()
}

func (c conclusion) summary() string {
	if c.failure != nil {
		return "failure " + []string{"end", "retry", "reopen"}[c.failure.Handling]
	}
	return []string{"accepted", "refused", "postpaid", "vetoed", "faulty"}[c.answer.Verdict]
}

func TestCommandResults(t *testing.T) {
	o := Defaults(Standard)
	o.Handling = Continue
	for result, want := range map[diameter.Result][3]string{
		2001: {"accepted", "accepted", "accepted"},
		3004: {"failure retry", "failure retry", "failure retry"},
		4001: {"refused", "failure end", "accepted"},
		4010: {"refused", "refused", "accepted"},
		4011: {"postpaid", "postpaid", "accepted"},
		4012: {"refused", "accepted", "accepted"},
		5002: {"failure reopen", "failure reopen", "accepted"},
		5003: {"refused", "failure end", "accepted"},
		5030: {"refused", "failure end", "accepted"},
		5031: {"failure reopen", "failure reopen", "accepted"},
	} {
		for i, kind := range []subscriber.Kind{subscriber.Initial, subscriber.Update, subscriber.Final} {
			got := readCCA(o, kind, result, mscc(1, gsu(totalOctets.New(100)), diameter.ResultCode.New(2001)))
			if got.summary() != want[i] {
				t.Errorf("%v to kind %d: %s, want %s", result, kind, got.summary(), want[i])
			}
			for _, grant := range got.answer.Grants {
				if result != 2001 && (hasCredit(grant) || grant.Status != subscriber.OutOfCredit) {
					t.Errorf("%v left %+v", result, grant)
				}
			}
		}
	}
	if got := readCCA(o, subscriber.Initial, 4012, mscc(1, redirectTo(2, "http://portal/"))); got.summary() != "accepted" {
		t.Errorf("4012 with a portal: %s", got.summary())
	}
	got := readCCA(o, subscriber.Update, 5031, diameter.ErrorMessage.New("no tariff\n"), diameter.FailedAVP.New(avps{ratingGroup.New(1)}))
	if want := `the OCS answered 5031 DIAMETER_RATING_FAILED, "no tariff\n", about AVP 432`; got.failure.Reason != want {
		t.Errorf("the reason is %q", got.failure.Reason)
	}
}

func TestResultsInAnMSCC(t *testing.T) {
	for result, want := range map[diameter.Result]subscriber.Status{
		2001: subscriber.Granted, 4010: subscriber.Barred, 4011: subscriber.Free, 4012: subscriber.OutOfCredit,
		5003: subscriber.Barred, 5030: subscriber.Barred, 5031: subscriber.Barred, 5012: subscriber.Barred,
	} {
		body := mscc(1, diameter.ResultCode.New(result), gsu(totalOctets.New(100)))
		got := readCCA(Defaults(Standard), subscriber.Update, 2001, body).answer.Grants[0]
		if got.Status != want || hasCredit(got) != (result == 2001) {
			t.Errorf("%v: %+v", result, got)
		}
		unlisted := result == 5030 || result == 5012
		if got := readCCA(Defaults(Nokia), subscriber.Update, 2001, body).summary(); (got == "vetoed") != unlisted {
			t.Errorf("%v by the guide: %s", result, got)
		}
	}
}

func TestGrants(t *testing.T) {
	type grants = []subscriber.Grant
	change := time.Unix(1700003600, 0)
	hundred, terminate := gsu(totalOctets.New(100)), &subscriber.Ending{Action: subscriber.Terminate}
	rules, err := filter.Parse([]string{"permit in ip from any to 192.0.2.80"})
	rig.Check(t, err)
	reference := func(pool, unit uint32, digits int64, power int32) diameter.AVP {
		return poolReference.New(avps{poolIdentifier.New(pool), unitType.New(unit), unitValue.New(avps{valueDigits.New(digits), exponent.New(power)})})
	}
	unknown, service := diameter.Text("", 99999).OfVendor(1).New("x"), diameter.Unsigned32("", 439).New(7)
	for _, c := range []struct {
		name string
		body avps
		want grants
	}{
		{"every AVP", avps{mscc(1,
			gsu(totalOctets.New(1<<40), inputOctets.New(2), outputOctets.New(3), ccTime.New(60), tariffTimeChange.New(change)), validityTime.New(30),
			volumeThreshold.New(1), timeThreshold.New(10), quotaHoldingTime.New(0), quotaConsumptionTime.New(5),
			reference(9, 2, 25, -1), reference(9, 0, 3, 0), reference(8, 3, 1, 0),
		)}, grants{{
			RatingGroup: 1, Amount: subscriber.Amount{Units: subscriber.Volume | subscriber.Seconds, Total: 1 << 40, Uplink: 2, Downlink: 3, Seconds: 60},
			LowOctets: 1, LowSeconds: 10, Validity: 30 * time.Second, Holding: new(time.Duration(0)), Consumption: 5 * time.Second,
			TariffChange: change, Pool: &subscriber.Pool{ID: 9, Total: 2.5, Seconds: 3},
		}}},
		{"unknown AVPs and a service", avps{unknown, mscc(1, unknown, service, gsu(unknown, totalOctets.New(100)))}, grants{{RatingGroup: 1, Amount: volumeOf(100)}}},
		{"zeros beside a total", avps{mscc(1, gsu(inputOctets.New(0), outputOctets.New(0), totalOctets.New(100)))}, grants{{RatingGroup: 1, Amount: volumeOf(100)}}},
		{"a group twice", avps{mscc(1, service), mscc(1, hundred), mscc(1, hundred)}, grants{{RatingGroup: 1, Amount: volumeOf(100)}}},
		{"no group", avps{creditControl.New(avps{service, hundred})}, grants{{All: true, Amount: volumeOf(100)}}},
		{"command level", avps{hundred, fui(0), mscc(1)}, grants{{All: true, Amount: volumeOf(100), Final: terminate}}},
		{"both levels", avps{hundred, validityTime.New(1), fui(9), mscc(1, gsu(totalOctets.New(5)))},
			grants{{RatingGroup: 1, Amount: volumeOf(5), Validity: time.Second, Final: terminate}}},
		{"dual quota", avps{mscc(1, tariffChangeUsage.New(1), gsu(totalOctets.New(7), tariffTimeChange.New(change))), mscc(1, tariffChangeUsage.New(0), hundred)},
			grants{{RatingGroup: 1, Amount: volumeOf(100), TariffChange: change, AfterChange: new(volumeOf(7))}}},
		{"restriction", avps{mscc(1, hundred, fui(2, restrictionFilterRule.New(rules.String()), filterID.New("garden")))},
			grants{{RatingGroup: 1, Amount: volumeOf(100), Final: &subscriber.Ending{
				Action: subscriber.Restrict, Restriction: subscriber.Restriction{Rules: rules, Names: []string{"garden"}},
			}}}},
		{"a bad rule", avps{mscc(1, hundred, fui(2, restrictionFilterRule.New("deny nonsense"), filterID.New("garden")))},
			grants{{RatingGroup: 1, Amount: volumeOf(100), Final: &subscriber.Ending{Action: subscriber.Restrict}}}},
	} {
		got := readCCA(Defaults(Standard), subscriber.Update, 2001, c.body...).answer.Grants
		if diff := cmp.Diff(c.want, got, cmp.Transformer("lines", func(l *filter.List) []string {
			if l == nil {
				return nil
			}
			return l.Lines()
		})); diff != "" {
			t.Errorf("%s: -want +got:\n%s", c.name, diff)
		}
	}
}

func TestTheGuideCountsThresholdsAsUsed(t *testing.T) {
	body := mscc(1, gsu(totalOctets.New(1000), ccTime.New(60)), volumeThreshold.New(800), timeThreshold.New(90))
	if got := readCCA(Defaults(Nokia), subscriber.Update, 2001, body).answer.Grants[0]; got.LowOctets != 200 || got.LowSeconds != 0 {
		t.Errorf("%+v", got)
	}
}

func TestPortalAddresses(t *testing.T) {
	for _, c := range []struct {
		kind          uint32
		address, want string
	}{
		{0, "192.0.2.80", "http://192.0.2.80/"}, {1, "2001:db8::80", "http://[2001:db8::80]/"}, {2, "portal.example/pay", "http://portal.example/pay"},
		{2, "https://p.example/?ip=$IP&u=$URL", "https://p.example/?ip=$IP&u=$URL"},
		{3, "sip:pay@example.net", ""}, {2, "http://p/\r\nSet-Cookie: x", ""}, {2, "ftp://p/", ""}, {2, "http://p/" + strings.Repeat("x", maxURL), ""},
	} {
		got := readCCA(Defaults(Standard), subscriber.Update, 2001, mscc(1, redirectTo(c.kind, c.address)))
		if grant := got.answer.Grants[0]; grant.Final.URL != c.want || grant.Status != subscriber.OutOfCredit || (got.flaw != nil) != (c.want == "") {
			t.Errorf("%q: %+v, %v", c.address, grant.Final, got.flaw)
		}
	}
}

func TestMalformedAnswersGrantNothing(t *testing.T) {
	short := diameter.AVP{Key: totalOctets.Key, Data: []byte{1, 2, 3}}
	sound := mscc(20, gsu(totalOctets.New(100)))
	for _, c := range []struct {
		name                    string
		flaw                    diameter.AVP
		terminating, continuing string
	}{
		{"another session", diameter.SessionID.New("other"), "failure end", "failure retry"},
		{"another number", requestNumber.New(9), "failure end", "failure retry"},
		{"another type", requestType.New(3), "failure end", "failure retry"},
		{"a short result", diameter.AVP{Key: diameter.ResultCode.Key}, "failure end", "failure retry"},
		{"a short grant", mscc(1, gsu(short)), "vetoed", "accepted"},
		{"a broken group", diameter.AVP{Key: creditControl.Key, Data: []byte{0, 0, 1, 175, 64, 0, 9, 9}}, "vetoed", "accepted"},
	} {
		for handling, want := range map[Handling]string{Terminate: c.terminating, Continue: c.continuing} {
			got := readCCA(Options{Handling: handling}, subscriber.Update, 2001, c.flaw, sound)
			if got.summary() != want || got.flaw == nil || first(got.answer.Grants, hasCredit).Amount.Total != 0 {
				t.Errorf("%s under %s: %s, %+v", c.name, handling, got.summary(), got)
			}
		}
	}
}
