package capture

import (
	"bytes"
	"testing"

	"tallygate/collectors/flow"
	"tallygate/platform/clock"
	"tallygate/spool"
)

// oneEntry is a store with the same entry in every table, which no commit changes.
type oneEntry struct {
	spool.Store
	key, value []byte
}

func (e oneEntry) Get(spool.Table, []byte) ([]byte, error) { return e.value, nil }

func (e oneEntry) Each(_ spool.Table, _ []byte, visit func(key, value []byte) error) error {
	return visit(e.key, e.value)
}

func (oneEntry) Commit(*spool.Update) error { return nil }

// FuzzStored reads any entry as a file's mark, and as the state of a live capture.
func FuzzStored(f *testing.F) {
	f.Add(encode(markKey{Head: 7, Stage: metering}), append(encode(newReplay(24, flow.Settings{MaxFlows: 9})), "a.pcap"...))
	f.Add(runningKey, append([]byte{runningFormat}, encode(uint64(1000))...))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		store := oneEntry{key: key, value: value}
		marks, _ := loadMarks(store, nil)
		for _, m := range marks {
			if !bytes.HasPrefix(key, encode(m.markKey)) || !bytes.Equal(value, append(encode(m.replay), m.path...)) {
				t.Errorf("%x and %x were read as %+v", key, value, m)
			}
		}
		if gap, _ := markRunning(store, clock.Stamp{Wall: 5000}); gap != nil && (gap.Start > gap.End || gap.UnmeasuredMilliseconds == 0) {
			t.Errorf("%x gives the gap %+v", value, gap)
		}
	})
}
