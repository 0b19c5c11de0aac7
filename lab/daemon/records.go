package daemon

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"os"

	"tallygate/exporter/crane/client"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/alarm"
	"tallygate/spool"
)

// Record is a line of JSON from collect, flows or spool export, with the keys that tests look at.
type Record struct {
	Template string `json:"template"`
	ID       uint64 `json:"recordId"`
	Session  uint8  `json:"session"`
	BootTime uint32 `json:"bootTime"`
	DSN      uint32 `json:"dsn"`

	Octets    uint64 `json:"octetDeltaCount"`
	Packets   uint64 `json:"packetDeltaCount"`
	Start     int64  `json:"flowStartMilliseconds"`
	End       int64  `json:"flowEndMilliseconds"`
	Protocol  uint8  `json:"protocolIdentifier"`
	Direction uint8  `json:"flowDirection"`
	EndReason uint8  `json:"flowEndReason"`
	Interface string `json:"interfaceName"`
	UserName  string `json:"userName"`

	Cause                  string `json:"overflowCause"`
	UnmeasuredPackets      uint64 `json:"unmeasuredPackets"`
	UnmeasuredEvents       uint64 `json:"unmeasuredEvents"`
	UnmeasuredMilliseconds uint64 `json:"unmeasuredMilliseconds"`

	// Line is the whole record, for any other key.
	Line string `json:"-"`
}

// Records is a list of records.
type Records []Record

// ParseRecords reads JSON Lines. It ignores a last line that is still being written.
func ParseRecords(t topology.T, text []byte) (records Records) {
	t.Helper()
	for line := range bytes.Lines(text[:bytes.LastIndexByte(text, '\n')+1]) {
		r := Record{Line: string(line)}
		if err := json.Unmarshal(line, &r); err != nil {
			t.Fatalf("%v in the line %q", err, line)
		}
		records = append(records, r)
	}
	return records
}

// Records reads what collect has written to a file in the site's folder so far.
func (s *Site) Records(out string) Records {
	s.t.Helper()
	text, err := os.ReadFile(s.Path(out))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.t.Fatalf("%v", err)
	}
	return ParseRecords(s.t, text)
}

// OpenSpool opens a stopped agent's spool, to add records that wait for the session of Billing.
func (s *Site) OpenSpool() *spool.Spool {
	s.t.Helper()
	log := slog.New(slog.DiscardHandler)
	opened, err := spool.Open(spool.Options{
		Dir: s.Path("state"), MaxSize: 1 << 40, Consumers: []spool.Consumer{{Name: client.CursorName(1), Required: true}}, Alarms: alarm.NewSet(log), Log: log,
	})
	rig.Check(s.t, err)
	return opened
}

// Traffic sums keys 1 and 2.
func (records Records) Traffic() (sum topology.Count) {
	for _, r := range records {
		sum = sum.Plus(topology.Count{Octets: r.Octets, Packets: r.Packets})
	}
	return sum
}

// Where returns the records that match.
func (records Records) Where(match func(Record) bool) (matching Records) {
	for _, r := range records {
		if match(r) {
			matching = append(matching, r)
		}
	}
	return matching
}

// Overflows returns the overflow records.
func (records Records) Overflows() Records {
	return records.Where(func(r Record) bool { return r.Template == "overflow" })
}
