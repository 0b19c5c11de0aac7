package ipfix

import (
	"bytes"
	"testing"
	"time"

	"tallygate/platform/transport"
	"tallygate/spool/record"
)

// FuzzStored reads its input as a cursor's state, and as the body of a record, which must reach a collector.
func FuzzStored(f *testing.F) {
	var batch record.Batch
	batch.AddFlow(flowOf(7))
	f.Add([]byte(batch.Frames()[4:]), uint8(0))
	f.Add((&record.Usage{Subscriber: string(make([]byte, 300)), Reason: "final"}).AppendBody(nil), uint8(3))
	f.Add(state{drawnDomain: 9, resume: place{5, 3}}.encode(), uint8(4))
	f.Fuzz(func(t *testing.T, stored []byte, template uint8) {
		if decoded, err := decodeState(stored); err == nil && !bytes.Equal(decoded.encode(), stored) {
			t.Errorf("%x came back as %x", stored, decoded.encode())
		}
		b := newBench(t, transport.TCP, 0, func(c *Collector) { c.MessageSize = MinMessageSize })
		var batch record.Batch
		batch.Add(record.Record{Template: templates[int(template)%len(templates)].ID, Body: stored[:min(len(stored), 8192)]})
		b.records.frames = batch.Frames()
		if _, records := b.runFor(time.Second); len(records) != 1 {
			t.Errorf("%d records arrived", len(records))
		}
	})
}
