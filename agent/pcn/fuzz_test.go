package pcn

import (
	"slices"
	"testing"
	"time"

	"tallygate/agent/diameter"
	"tallygate/lab/rig"
)

// FuzzMessages reads a message both as a poll and as the answer to a report.
func FuzzMessages(f *testing.F) {
	d, start := newDictionary(DefaultCodes()), time.Unix(1_800_000_000, 0)
	for _, avps := range []diameter.AVPs{
		{diameter.SessionID.New("s"), d.aggregateID.New("a-b"), diameter.EventTimestamp.New(start.Add(time.Second))},
		{diameter.ResultCode.New(diameter.Success), diameter.OriginHost.New("pdp"), diameter.OriginStateID.New(1)},
		{diameter.ResultCode.New(diameter.TooBusy)},
	} {
		f.Add((&diameter.Message{AVPs: avps}).Encode())
	}
	measured := history{length: time.Second, span: time.Minute}
	for i := range 3 {
		measured.add(start.Add(time.Duration(i)*time.Second), []uint64{1000})
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		message, err := diameter.Decode(wire)
		if err != nil {
			return
		}
		if _, err := judge(diameter.Outcome{Answer: message}); (err == nil) != saysSuccess(message) {
			t.Errorf("the verdict on %x is %v", wire, err)
		}
		p, err := d.readPoll(message.AVPs)
		if err != nil {
			return
		}
		period, ready := measured.find(p.at, start.Add(2*time.Second))
		if !ready {
			t.Fatalf("a poll for %v waits, though no period is about to end", p.at)
		}
		if !p.at.IsZero() && period.end.After(p.at) && period.end.After(start) {
			t.Errorf("a poll for %v gets the period of %v", p.at, period.end)
		}
		sent, err := d.sentInfo.Need(d.pollAnswer(p.aggregate, period.rate(0), period.end))
		if rig.Check(t, err); d.aggregateID.Or(sent, "") != d.aggregateID.Or(message.AVPs, "?") || d.sentRate.Or(sent, 0) != 1000 {
			t.Errorf("a poll for %q gets %v", p.aggregate, sent)
		}
	})
}

func saysSuccess(answer *diameter.Message) bool {
	result, err := answer.Result()
	return err == nil && 2000 <= result && result < 3000
}

// FuzzParseFlow holds that a description which is taken names one flow, and is written as that flow.
func FuzzParseFlow(f *testing.F) {
	f.Add("permit in 17 from 192.0.2.10 5004 to 198.51.100.7 5006")
	f.Add("permit out 6 from 2001:db8::1/128 0 to 2001:db8::2 65535")
	f.Add("permit in 50 from 192.0.2.1 to 192.0.2.2")
	f.Fuzz(func(t *testing.T, text string) {
		flow, err := parseFlow(text)
		if err != nil {
			return
		}
		if flow.Source.Addr().Is4() != flow.Destination.Addr().Is4() || !slices.Contains(portProtocols, flow.Protocol) && flow.Source.Port()|flow.Destination.Port() != 0 {
			t.Errorf("no packet is of %v, which %q gives", flow, text)
		}
		if again, err := parseFlow(describeFlow(flow)); again != flow {
			t.Errorf("%q gives %v, and then %v (%v)", text, flow, again, err)
		}
	})
}
