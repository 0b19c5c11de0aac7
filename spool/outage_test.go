package spool

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"tallygate/lab/rig"
)

// fillWithBacklog returns how many flows it took to fill the disk.
func fillWithBacklog(t *testing.T, s *Spool) (flows uint64) {
	for !s.options.Alarms.Raised(AlarmDiskFull) {
		rig.Check(t, s.Commit(flowUpdate(1000)))
		flows += 1000
	}
	return flows
}

func takeTheRest(t *testing.T, dir string) {
	err := os.WriteFile(filepath.Join(dir, "filler"), make([]byte, 8<<20), 0o600)
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
}

func awaitRecovery(t *testing.T, s *Spool) {
	rig.Eventually(t, "the file is small, the ballast is back and the alarm has cleared", func() bool {
		file, fileErr := os.Stat(s.path)
		ballast, ballastErr := os.Stat(filepath.Join(s.options.Dir, ballastName))
		return fileErr == nil && file.Size() < 1<<20 && ballastErr == nil && ballast.Size() >= 1<<20 && len(s.options.Alarms.List()) == 0
	})
}

func TestDiskIsGivenBackAfterEachOutage(t *testing.T) {
	t.Parallel()
	s := openSpool(t, smallDisk(t), 1<<30, billing)
	for range 2 {
		flows := fillWithBacklog(t, s)
		octets := sumOctets(drain(t, s, "billing"))
		awaitRecovery(t, s)
		if octets != flows*flowOctets {
			t.Errorf("%d octets of %d flows", octets, flows)
		}
	}
}

func TestDiskWithNoRoomForTheCopyIsGivenBack(t *testing.T) {
	t.Parallel()
	dir := smallDisk(t)
	s := openSpool(t, dir, 1<<30, billing)
	var update Update
	update.Put("progress", []byte("kept"), make([]byte, 100_000))
	rig.Check(t, s.Commit(&update))
	fillWithBacklog(t, s)
	// The spool is stopped in the commit that frees the backlog, until another program has all that was left.
	s.commit = func(work func(*bolt.Tx) error) error {
		err := s.db.Update(work)
		_, missing := os.Stat(filepath.Join(dir, "filler"))
		if missing != nil {
			takeTheRest(t, dir)
		}
		return err
	}
	drain(t, s, "billing")
	awaitRecovery(t, s)
	rig.Check(t, s.Close())
	report, err := Inspect(dir, nil)
	if err != nil || len(report.Problems) > 0 || report.StateEntries != 1 {
		t.Errorf("%+v, %v", report, err)
	}
}

func TestStartOnAFullDiskGivesBackADeliveredBacklog(t *testing.T) {
	t.Parallel()
	roomy := t.TempDir()
	s := openSpool(t, roomy, 1<<30, billing)
	rig.Check(t, s.Commit(flowUpdate(60_000)))
	drain(t, s, "billing")
	rig.Check(t, s.Close())
	file, err := os.ReadFile(Path(roomy))
	rig.Check(t, err)

	dir := smallDisk(t)
	rig.Check(t, os.WriteFile(Path(dir), file[:min(len(file), 7<<20)], 0o600))
	takeTheRest(t, dir)
	awaitRecovery(t, openSpool(t, dir, 1<<30, billing))
}

func TestFailureToGrowTheFileIsAFullDisk(t *testing.T) {
	flattened := fmt.Errorf("file resize error: %s", &os.PathError{Op: "truncate", Path: fileName, Err: syscall.ENOSPC}) //nolint:errorlint // as bbolt does
	if !isNoSpace(flattened) || isNoSpace(syscall.EROFS) {
		t.Error("the causes are mistaken")
	}
}

func TestStopWaitingFailsTheCommitsThatADiskRefuses(t *testing.T) {
	t.Parallel()
	s := openSpool(t, t.TempDir(), 1<<30, billing)
	s.commit = func(func(*bolt.Tx) error) error { return syscall.EROFS }
	waiting := make(chan error)
	go func() { waiting <- s.Commit(flowUpdate(1)) }()
	rig.Eventually(t, "the alarm is raised", func() bool { return s.options.Alarms.Raised(AlarmWriteFailed) })
	s.StopWaiting()
	for _, err := range []error{<-waiting, s.Commit(flowUpdate(1)), s.Cursor("billing").Save(1, nil)} {
		if !errors.Is(err, syscall.EROFS) || !errors.Is(err, ErrClosed) {
			t.Errorf("got %v", err)
		}
	}
}
