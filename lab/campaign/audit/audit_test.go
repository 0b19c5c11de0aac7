package audit

import (
	"bytes"
	"encoding/hex"
	"go/build"
	"strings"
	"testing"
)

const (
	flow  = `{"recordId":7,"dsn":1,"octetDeltaCount":300,"packetDeltaCount":2,"userName":"a"}` + "\n"
	usage = `{"recordId":8,"dsn":2,"subscriber":"a+1","uplinkOctets":100,"downlinkOctets":200}` + "\n"
	// A header; template 256 with recordId and octetDeltaCount; record 7 with 300 octets.
	ipfix = "000a002c000000000000000000000001" + "00020014" + "01000002" + "8001000200007ed9" + "00010002" + "01000008" + "0007012c"
)

// sound has a record that the standby got again after a failover.
func sound(t *testing.T) Evidence {
	stream, err := hex.DecodeString(ipfix)
	if err != nil {
		t.Fatal(err)
	}
	return Evidence{
		Octets: 300, Packets: 2, CRANE: [][][]byte{{[]byte(flow), []byte(flow + usage)}}, IPFIX: [][]byte{stream, stream[:30]},
		Subscribers: []Subscriber{{"a", Volume{100, 200}, &Account{Balance: 300, Debited: 300, Reported: Volume{100, 200}, Sessions: 1}}},
		Reports:     []Report{{"s", 300, 300}},
	}
}

func TestEachBreachIsNamed(t *testing.T) {
	if breaches, records := Check(sound(t)); len(breaches) > 0 || records != 2 {
		t.Fatalf("sound evidence has %d records, and %v", records, breaches)
	}
	standby := func(old, changed string) func(*Evidence) {
		return func(e *Evidence) { e.CRANE[0][1] = bytes.Replace(e.CRANE[0][1], []byte(old), []byte(changed), 1) }
	}
	for want, c := range map[string]struct {
		rule  Rule
		spoil func(*Evidence)
	}{
		"the kernel counted 301": {BilledOnce, func(e *Evidence) { e.Octets++ }},
		"twice in one file":      {BilledOnce, standby(flow, flow+flow)},
		"under two DSNs":         {BilledOnce, standby(`"dsn":1`, `"dsn":3`)},
		"under one DSN":          {BilledOnce, standby(`"a"`, `"b"`)},
		"IPFIX lacks 1":          {BilledOnce, func(e *Evidence) { e.IPFIX = nil }},
		"301 octets in IPFIX":    {BilledOnce, func(e *Evidence) { e.IPFIX[0][43]++ }},
		"of a grant of 299":      {WithinGrant, func(e *Evidence) { e.Reports[0].Granted-- }},
		"on a balance of 299":    {WithinGrant, func(e *Evidence) { e.Subscribers[0].Account.Balance-- }},
		"debited 299":            {ReportedAsDelivered, func(e *Evidence) { e.Subscribers[0].Account.Debited-- }},
		"told {Up:200":           {ReportedAsDelivered, func(e *Evidence) { e.Subscribers[0].Account.Reported = Volume{200, 100} }},
		"usage records":          {ReportedAsDelivered, standby(usage, "")},
		"logged double_counting": {NoFalseAlarm, func(e *Evidence) { e.FalseAlarms = []string{"double_counting"} }},
		"a gap of 5 ms":          {NoFalseAlarm, standby(`"dsn":2`, `"dsn":2,"unmeasuredMilliseconds":5`)},
		"are open":               {SessionsClosed, func(e *Evidence) { e.Subscribers[0].Account.Open++ }},
	} {
		e := sound(t)
		c.spoil(&e)
		if got, _ := Check(e); len(got) != 1 || got[0].Rule != c.rule || !strings.Contains(got[0].Detail, want) {
			t.Errorf("want one breach with %q, and got %v", want, got)
		}
	}
}

func TestOnlyTheStandardLibraryIsImported(t *testing.T) {
	self, err := build.ImportDir(".", 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range self.Imports {
		if top, _, _ := strings.Cut(path, "/"); top == "tallygate" || strings.Contains(top, ".") {
			t.Errorf("the checker imports %s", path)
		}
	}
}
