package spool

import (
	"errors"
	"os"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"tallygate/lab/rig"
	"tallygate/spool/internal/boltfile"
	"tallygate/spool/record"
)

// perMiB is how many of storeMiB's records take about a MiB.
const perMiB = 330

func storeMiB(t *testing.T, s *Spool, size int) {
	t.Helper()
	text := strings.Repeat("x", record.MaxText)
	var update Update
	for range 4 * perMiB {
		update.Records.AddUsage(&record.Usage{Subscriber: text, Category: text, Reason: text})
	}
	for range size / 4 {
		rig.Check(t, s.Commit(&update))
	}
}

func usedSize(t *testing.T, s *Spool) (size int64) {
	t.Helper()
	rig.Check(t, s.view(func(tx *bolt.Tx) error { size = tx.Size(); return nil }))
	return size
}

// withSpentBlocks returns a closed spool that has had 72 of its 80 MiB delivered.
func withSpentBlocks(t *testing.T) (dir string, position uint64) {
	dir = t.TempDir()
	s := openSpool(t, dir, 1<<30, billing)
	position, _ = s.Head()
	storeMiB(t, s, 80)
	position += 72 * perMiB
	rig.Check(t, s.Cursor("billing").Save(position, nil))
	if free, size := s.freeSize(), s.Status().Size; free > enoughFree+2<<20 || size > 9<<20 {
		t.Fatalf("%d bytes are listed as free, and %d count against the cap", free, size)
	}
	rig.Check(t, s.Close())
	return dir, position
}

func TestSpentBlocksAreReusedAndNeverDeliveredAgain(t *testing.T) {
	t.Parallel()
	dir, position := withSpentBlocks(t)
	if report, err := Inspect(dir, nil); err != nil || len(report.Problems) > 0 || report.Records != 8*perMiB {
		t.Errorf("%+v, %v", report, err)
	}
	s := openSpool(t, dir, 1<<30, billing, Consumer{Name: "new"})
	if records, _ := unread(t, s, "new"); len(records) != 8*perMiB || records[0].ID != position {
		t.Errorf("a new consumer gets %d records", len(records))
	}
	before := usedSize(t, s)
	storeMiB(t, s, 60)
	if records, _ := unread(t, s, "billing"); len(records) != 68*perMiB || usedSize(t, s) > before {
		t.Errorf("%d records, in a file that went from %d to %d bytes", len(records), before, usedSize(t, s))
	}
}

func TestSpentBlocksGoWhenTheBacklogIsDelivered(t *testing.T) {
	t.Parallel()
	dir, position := withSpentBlocks(t)
	s := openSpool(t, dir, 1<<30, billing)
	rig.Check(t, s.Cursor("billing").Save(position+7*perMiB, nil))
	rig.Eventually(t, "the file shrinks", func() bool { return usedSize(t, s) < 2<<20 })
	if got := len(drain(t, s, "billing")); got != perMiB {
		t.Errorf("%d records are left", got)
	}
}

func TestRepairLeavesSpentBlocksOut(t *testing.T) {
	t.Parallel()
	dir, position := withSpentBlocks(t)
	file, err := os.OpenFile(Path(dir), os.O_WRONLY, 0)
	rig.Check(t, err)
	defer file.Close()
	_, err = file.Write(make([]byte, 2*boltfile.PageSize))
	rig.Check(t, err)
	_, _, err = Repair(dir)
	rig.Check(t, err)
	if records := drain(t, openSpool(t, dir, 1<<30, Consumer{Name: "new"}), "new"); len(records) != 8*perMiB+1 || records[0].ID != position {
		t.Errorf("%d records, with that of the repair", len(records))
	}
}

func TestBlockUnderAWrongKeyIsNotDeleted(t *testing.T) {
	s := openSpool(t, t.TempDir(), 1<<30, billing)
	first, _ := s.Head()
	rig.Check(t, s.db.Update(func(tx *bolt.Tx) error {
		return tx.Bucket([]byte(blocksBucket)).Put(be.AppendUint64(nil, first-1), (&Block{First: first, Count: 1}).encode())
	}))
	if err := s.Commit(flowUpdate(1)); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

// Two such blocks just fail to fit a page, so the file is twice the size of its records.
func TestFileShrinksAfterABacklogOfSmallBlocks(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	storeBacklog(t, dir, 80<<20, boltfile.PageSize/2/len(flowUpdate(1).Records.Frames())+1)
	s := openSpool(t, dir, 1<<30, billing)
	head, _ := s.Head()
	rig.Check(t, s.Cursor("billing").Save(head, nil))
	rig.Check(t, s.Commit(flowUpdate(1))) // which follows the compaction
	if size := usedSize(t, s); size > 1<<20 {
		t.Errorf("an empty spool takes %d bytes", size)
	}
}
