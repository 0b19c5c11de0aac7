package spool

import (
	"bytes"
	"context"
	"io"
	"os"
	"testing"

	"tallygate/lab/rig"
	"tallygate/spool/record"
)

// copySpool returns a state folder with a copy of an open spool.
func copySpool(t *testing.T, s *Spool) string {
	t.Helper()
	var content bytes.Buffer
	rig.Check(t, s.Copy(func(int64) (io.Writer, error) { return &content, nil }))
	dir := t.TempDir()
	rig.Check(t, os.WriteFile(Path(dir), content.Bytes(), 0o600))
	return dir
}

func TestAJumpKeepsOldIDsAndCountsAsNoRecords(t *testing.T) {
	dir := t.TempDir()
	s := openSpool(t, dir, 1<<30, billing)
	first, _ := s.Head()
	rig.Check(t, s.Commit(flowUpdate(3)))
	rig.Check(t, s.Renew(0, flowUpdate(2)))
	rig.Check(t, s.Renew(0, new(Update)))
	rig.Check(t, s.Close())

	report, err := Inspect(dir, nil)
	rig.Check(t, err)
	if report.Records != 5 || report.LostRecords != 0 || len(report.Problems) != 0 {
		t.Errorf("the report is %+v", report)
	}
	s = openSpool(t, dir, 1<<30, billing)
	status := s.Status()
	if status.Records != 5 || status.Consumers[0].Pending != 5 {
		t.Errorf("the status is %+v", status)
	}
	records, end := unread(t, s, "billing")
	jump := s.Boundaries()[0]
	if records[2].ID != first+2 || jump.From != first+3 || records[3].ID != jump.To || records[4].ID != jump.To+1 || jump.To < jump.From+1<<32 {
		t.Errorf("from %d, across %+v, the records are %+v", first, jump, records)
	}
	rig.Check(t, s.Cursor("billing").Save(end, nil))
	head, _ := s.Head()
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	rig.Check(t, s.Cursor("billing").Await(ended, head, nil))
	status = s.Status()
	if status.Records != 0 || status.Consumers[0].Skipped != 0 {
		t.Errorf("after delivery the status is %+v", status)
	}
}

func TestCopiesJumpApartAndBeyondAKnownID(t *testing.T) {
	original := openSpool(t, t.TempDir(), 1<<30, billing)
	first, _ := original.Head()
	above := first + 1<<45
	heads := make(map[uint64]bool)
	for range 5 {
		clone := openSpool(t, copySpool(t, original), 1<<30, billing)
		rig.Check(t, clone.Renew(above, new(Update)))
		head, _ := clone.Head()
		if heads[head] || head <= above || clone.Status().Size != 0 {
			t.Errorf("a copy goes on at %d, after %v, with %+v", head, heads, clone.Status())
		}
		heads[head] = true
	}
}

func TestIDsStayExactInJSONAfterManyReboots(t *testing.T) {
	id := newTotals().Next
	for range 50_000 {
		id = jumpFrom(id)
	}
	if id >= exactIDs {
		t.Errorf("the IDs have reached %d", id)
	}
}

func TestHeldSumsKeepTheOldIdentity(t *testing.T) {
	s := openSpool(t, t.TempDir(), MinSize, billing)
	rig.Check(t, s.Commit(flowUpdate(500)))
	before, _ := s.Head()
	rig.Check(t, s.Renew(0, new(Update)))
	records := drain(t, s, "billing")
	last := records[len(records)-1]
	if last.Template != record.OverflowID || last.ID != before || sumOctets(records) != 500*flowOctets {
		t.Errorf("%d octets, the last in %+v; want it to have the ID %d", sumOctets(records), last, before)
	}
}

func TestAJumpIsNotSkippedRecords(t *testing.T) {
	s := openSpool(t, t.TempDir(), MinSize, Consumer{Name: "archive"})
	rig.Check(t, s.Commit(flowUpdate(1)))
	rig.Check(t, s.Renew(0, new(Update)))
	for range 50 {
		rig.Check(t, s.Commit(flowUpdate(10)))
	}
	archive := s.Status().Consumers[0]
	if archive.Skipped == 0 || archive.Skipped+archive.Pending != 501 {
		t.Errorf("of 501 records: %+v", archive)
	}
}

func TestAFollowerHearsOfACommitBeforeItsProducer(t *testing.T) {
	s := openSpool(t, t.TempDir(), 1<<30, billing)
	var heard Progress
	s.Follow(func(p Progress) { heard = p })
	rig.Check(t, s.Commit(flowUpdate(2)))
	opened, written := openSpool(t, copySpool(t, s), 1<<30, billing).Opened()
	if heard != opened || heard.Commits != 1 || written.IsZero() {
		t.Errorf("the follower heard %+v, and a copy has %+v, written at %v", heard, opened, written)
	}
}
