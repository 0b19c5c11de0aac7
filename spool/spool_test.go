package spool

import (
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	bolt "go.etcd.io/bbolt"

	"tallygate/lab/rig"
	"tallygate/platform/alarm"
	"tallygate/spool/record"
)

var billing = Consumer{Name: "billing", Required: true}

func testOptions(dir string, maxSize uint64, consumers ...Consumer) Options {
	log := slog.New(slog.DiscardHandler)
	return Options{Dir: dir, MaxSize: maxSize, Consumers: consumers, Alarms: alarm.NewSet(log), Log: log}
}

func openSpool(t testing.TB, dir string, maxSize uint64, consumers ...Consumer) *Spool {
	t.Helper()
	s, err := Open(testOptions(dir, maxSize, consumers...))
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, s.Close()) })
	return s
}

const flowOctets = 100

func flowUpdate(count int) *Update {
	var update Update
	for i := range count {
		update.Records.AddFlow(&record.Flow{
			Octets: flowOctets, Packets: 1, Start: int64(1000 + i), End: int64(2000 + i), SourcePort: uint16(i),
			Source: netip.MustParseAddr("198.18.0.1"), Destination: netip.MustParseAddr("198.19.0.1"),
		})
	}
	return &update
}

// unread returns the records at and after a consumer's cursor, and the position after them.
func unread(t testing.TB, s *Spool, consumer string) (records []record.Record, end uint64) {
	t.Helper()
	end, _ = s.Cursor(consumer).Load()
	for {
		var block Block
		found, err := s.Read(end, &block)
		rig.Check(t, err)
		if !found {
			return records, end
		}
		for r := range block.Frames.All(block.First) {
			if r.ID >= end {
				records = append(records, r)
			}
		}
		end = block.end()
	}
}

// drain consumes records until the queue stays empty.
func drain(t testing.TB, s *Spool, consumer string) (all []record.Record) {
	t.Helper()
	for {
		records, end := unread(t, s, consumer)
		if len(records) == 0 {
			return all
		}
		all = append(all, records...)
		rig.Check(t, s.Cursor(consumer).Save(end, nil))
	}
}

func sumOctets(records []record.Record) (sum uint64) {
	for _, r := range records {
		octets, _ := r.Traffic()
		sum += octets
	}
	return sum
}

func TestRecordsStateAndCursorsSurviveReopening(t *testing.T) {
	dir := t.TempDir()
	s := openSpool(t, dir, 1<<30, billing)
	first, grown := s.Head()
	update := flowUpdate(2500)
	update.Put("progress", []byte("a1"), []byte("one"))
	update.Put("progress", []byte("a2"), nil)
	update.Put("progress", []byte("a3"), []byte("gone"))
	update.Put("progress", []byte("b"), []byte("other"))
	update.Delete("progress", []byte("a3"))
	rig.Check(t, s.Commit(update))
	<-grown
	rig.Check(t, s.Cursor("billing").Save(first+1500, []byte("dsn")))
	rig.Check(t, s.Close())

	s = openSpool(t, dir, 1<<30, billing)
	if position, state := s.Cursor("billing").Load(); position != first+1500 || string(state) != "dsn" {
		t.Errorf("cursor is at %d with %q", position-first, state)
	}
	records, _ := unread(t, s, "billing")
	if len(records) != 1000 || records[0].ID != first+1500 || records[0].Flow().SourcePort != 1500 {
		t.Errorf("%d records remain, the first being %+v", len(records), records[0])
	}
	var seen []string
	rig.Check(t, s.Each("progress", []byte("a"), func(key, value []byte) error {
		seen = append(seen, string(key)+"="+string(value))
		return nil
	}))
	if got := strings.Join(seen, " "); got != "a1=one a2=" {
		t.Errorf("state is %q", got)
	}
	if value, err := s.Get("progress", []byte("a3")); value != nil || err != nil {
		t.Errorf("a deleted key gives %q, %v", value, err)
	}
	if status := s.Status(); status.Records != 1000 || status.MeteredOctets != 2500*flowOctets {
		t.Errorf("status is %+v", status)
	}
}

func TestBlocksGoOnlyWhenEveryCursorHasPassed(t *testing.T) {
	dir := t.TempDir()
	archive := Consumer{Name: "archive"}
	s := openSpool(t, dir, 1<<30, billing, archive)
	rig.Check(t, s.Commit(flowUpdate(3000)))
	drain(t, s, "billing")
	rig.Check(t, s.Close())

	s = openSpool(t, dir, 1<<30, billing, archive, Consumer{Name: "new", Required: true})
	for _, name := range []string{"archive", "new"} {
		if got := len(drain(t, s, name)); got != 3000 {
			t.Errorf("%s got %d records, want 3000", name, got)
		}
	}
	if status := s.Status(); status.Size != 0 || status.Records != 0 {
		t.Errorf("after every consumer has passed, status is %+v", status)
	}
}

func TestWithoutConsumersNothingIsStoredAndNothingDeleted(t *testing.T) {
	dir := t.TempDir()
	s := openSpool(t, dir, 1<<30, billing)
	rig.Check(t, s.Commit(flowUpdate(10)))
	rig.Check(t, s.Close())
	s = openSpool(t, dir, 1<<30)
	rig.Check(t, s.Commit(flowUpdate(500)))
	rig.Check(t, s.Close())
	if got := len(drain(t, openSpool(t, dir, 1<<30, billing), "billing")); got != 10 {
		t.Errorf("got %d records, want the 10 from before", got)
	}
}

func TestConcurrentProducersAndAConsumer(t *testing.T) {
	s := openSpool(t, t.TempDir(), 1<<30, billing)
	var producers sync.WaitGroup
	for range 16 {
		producers.Go(func() {
			for range 20 {
				if err := s.Commit(flowUpdate(7)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	var all []record.Record
	rig.Eventually(t, "all records are read", func() bool {
		all = append(all, drain(t, s, "billing")...)
		return len(all) >= 16*20*7
	})
	producers.Wait()
	for i, r := range all {
		if r.ID != all[0].ID+uint64(i) {
			t.Fatalf("record %d has ID %d after %d", i, r.ID, all[0].ID)
		}
	}
}

func TestSecondAgentIsRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := openSpool(t, dir, 1<<30, billing)
	if _, err := Open(testOptions(dir, 1<<30)); !errors.Is(err, errInUse) {
		t.Errorf("second open: %v", err)
	}
	rig.Check(t, s.Close())
	if err := s.Commit(flowUpdate(1)); !errors.Is(err, ErrClosed) {
		t.Errorf("commit after close: %v", err)
	}
}

func TestLaterFormatIsRefusedByVersion(t *testing.T) {
	dir := t.TempDir()
	rig.Check(t, openSpool(t, dir, 1<<30).Close())
	db, err := openBolt(filepath.Join(dir, fileName))
	rig.Check(t, err)
	rig.Check(t, db.Update(func(tx *bolt.Tx) error { return put(tx, metaBucket, []byte(formatKey), []byte{0, 0, 0, 9}) }))
	rig.Check(t, db.Close())
	_, err = Open(testOptions(dir, 1<<30))
	if err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "format version 9") {
		t.Errorf("open: %v", err)
	}
}

func TestCrashDuringCreationLeavesNoDamage(t *testing.T) {
	dir := t.TempDir()
	rig.Check(t, os.WriteFile(filepath.Join(dir, fileName+".new"), []byte("half"), 0o600))
	rig.Check(t, openSpool(t, dir, 1<<30, billing).Commit(flowUpdate(1)))
}

func BenchmarkDurableAppend(b *testing.B) {
	s := openSpool(b, b.TempDir(), 1<<34, billing)
	update := flowUpdate(8192)
	for b.Loop() {
		rig.Check(b, s.Commit(update))
	}
	b.ReportMetric(float64(b.N*8192)/b.Elapsed().Seconds(), "records/s")
}
