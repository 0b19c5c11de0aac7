package gy

import (
	"testing"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// A call leads to the client that made it, and so to a whole ledger, which must not outlive the call.
func TestABequestLetsGoOfACallThatHasEnded(t *testing.T) {
	bequeathed := func() (*Succession, *exchange) {
		node, err := diameter.Open(diameter.Options{})
		if err != nil {
			t.Fatal(err)
		}
		s := new(Succession)
		e := &exchange{client: &Client{format: format{Options: Options{Succession: s}}}, request: &subscriber.Request{Kind: subscriber.Update}}
		e.call = node.Send(diameter.Request{Message: node.NewRequest(application, commandCreditControl), Done: func(diameter.Outcome) {}})
		s.bequeath(map[*exchange]struct{}{e: {}})
		return s, e
	}
	s, e := bequeathed()
	s.settle(e.key(), diameter.Outcome{Err: diameter.ErrPathFailed})
	if s.bequests[e.key()].call != nil {
		t.Error("a bequest that nobody has claimed keeps its call")
	}
	s, e = bequeathed()
	s.claim(e.key(), func(*diameter.Call, diameter.Outcome) {})
	e.withdraw()
	if len(s.bequests) > 0 {
		t.Error("a bequest stays after its heir has given up")
	}
}
