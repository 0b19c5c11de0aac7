package gy

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

func FuzzAnswer(f *testing.F) {
	f.Add((&diameter.Message{AVPs: avps{
		diameter.ResultCode.New(2001), chargingRuleBaseName.New("standard"), failureHandling.New(1),
		mscc(1, gsu(totalOctets.New(9), ccTime.New(1)), volumeThreshold.New(1), redirectTo(2, "http://p/"), tariffChangeUsage.New(1)),
		mscc(2, fui(2, restrictionFilterRule.New("permit in ip from any to any")), poolReference.New(avps{unitValue.New(avps{valueDigits.New(1)})})),
	}}).Encode()[20:])
	f.Fuzz(func(t *testing.T, body []byte) {
		list, err := creditControl.Value(diameter.AVP{Data: body})
		options, request := Defaults(Standard), sampleRequest(subscriber.Initial, firstAsk)
		outcome := diameter.Outcome{Answer: &diameter.Message{AVPs: list}, Err: err}
		got := (&cca{Options: &options, request: request, attempt: &attempt{}, outcome: outcome}).read()
		if hasCredit(first(got.answer.Grants, hasCredit)) && (err != nil || !got.result.IsSuccess()) {
			t.Errorf("credit from a failed or damaged answer: %+v", got)
		}
		if got.answer.State != nil && len(got.answer.State(nil)) > 1024 {
			t.Error("the stored state has no bound")
		}
	})
}

// FuzzOrder applies any RAR or ASR to any stored state of a session.
func FuzzOrder(f *testing.F) {
	stored := changeServer(func(s *server) {
		*s = server{peer: "a", host: "ocs", realm: "example.net", handling: 2, failover: 2, singleService: true, prediction: []byte{1}}
	})(nil)
	rar := creditControl.New(avps{diameter.OriginHost.New("ocs2"), ratingGroup.New(1), mscc(20, poolIdentifier.New(7))}).Data
	f.Add(rar, stored, false)
	f.Add(rar, []byte{}, true)
	f.Fuzz(func(t *testing.T, body, stored []byte, abort bool) {
		list, _ := creditControl.Value(diameter.AVP{Data: body}) // the node refuses a damaged message, but its first AVPs will do
		in := &diameter.Incoming{Message: &diameter.Message{Command: diameter.CommandReAuth, AVPs: list}, Peer: "b"}
		if abort {
			in.Command = diameter.CommandAbortSession
		}
		order, err := readOrder(in)
		if err != nil {
			return
		}
		if order.Disconnect != abort || order.Reauthorize == abort {
			t.Errorf("command %d gave %+v", in.Command, order)
		}
		if group, found, _ := ratingGroup.Get(list); found && !abort && !slices.Contains(order.RatingGroups, group) {
			t.Errorf("group %d is missing from %v", group, order.RatingGroups)
		}
		original := bytes.Clone(stored)
		before, after := decodeServer(stored), decodeServer(order.State(stored))
		if !slices.Contains(Handlings, after.failureHandling(Terminate)) || len(after.host) > max(maxIdentity, len(before.host)) {
			t.Errorf("the state is %+v", after)
		}
		before.peer, before.host, before.realm = "b", after.host, after.realm
		if !reflect.DeepEqual(before, after) || !bytes.Equal(stored, original) {
			t.Errorf("an order changed more than the route: %+v, then %+v", before, after)
		}
	})
}
