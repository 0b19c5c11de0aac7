package spool

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"tallygate/lab/rig"
	"tallygate/spool/internal/boltfile"
	"tallygate/spool/record"
)

const sampleRecords = 40*150 - 700

// sampleFile returns a spool with an index of two levels, free pages, state and a cursor,
// and its undelivered records by ID.
func sampleFile(t testing.TB) ([]byte, map[uint64][]byte) {
	t.Helper()
	dir := t.TempDir()
	s := openSpool(t, dir, 1<<30, billing)
	first, _ := s.Head()
	for i := range 40 {
		update := flowUpdate(150)
		update.Put("progress", []byte(strconv.Itoa(i)), make([]byte, 300))
		rig.Check(t, s.Commit(update))
	}
	rig.Check(t, s.Cursor("billing").Save(first+700, []byte("dsn")))
	records, _ := unread(t, s, "billing")
	rig.Check(t, s.Close())
	bodies := make(map[uint64][]byte)
	for _, r := range records {
		bodies[r.ID] = r.Body
	}
	file, err := os.ReadFile(filepath.Join(dir, fileName))
	rig.Check(t, err)
	return append(bytes.TrimRight(file, "\x00"), make([]byte, boltfile.PageSize)...), bodies
}

func folderWith(t testing.TB, file []byte) string {
	t.Helper()
	dir := t.TempDir()
	rig.Check(t, os.WriteFile(filepath.Join(dir, fileName), file, 0o600))
	return dir
}

// readAll opens a spool as the agent does and counts the records that it can read.
func readAll(dir string) (count int, err error) {
	s, err := Open(testOptions(dir, 1<<30, billing))
	if err != nil {
		return 0, err
	}
	position, _ := s.Cursor("billing").Load()
	var block Block
	for found := true; found && err == nil; position = block.end() {
		if found, err = s.Read(position, &block); found {
			count += int(block.end() - max(position, block.First))
		}
	}
	return count, errors.Join(err, s.Close())
}

func damage(random *rand.Rand, file []byte) []byte {
	page := random.IntN(len(file)/boltfile.PageSize) * boltfile.PageSize
	if random.IntN(4) == 0 {
		page = random.IntN(2) * boltfile.PageSize
	}
	switch random.IntN(5) {
	case 0:
		return file[:random.IntN(len(file))]
	case 1:
		clear(file[page : page+boltfile.PageSize])
	case 2:
		file[page+random.IntN(96)] ^= 1 << random.IntN(8)
	case 3:
		copy(file[page:page+boltfile.PageSize], file[random.IntN(len(file)):])
	default:
		for range 10 {
			file[random.IntN(len(file))] ^= 0xff
		}
	}
	return file
}

func TestDamageIsReportedRecoveredFromAndNeverMisread(t *testing.T) {
	sample, bodies := sampleFile(t)
	found := 0
	for seed := range uint64(150) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			file := damage(rand.New(rand.NewPCG(seed, 0)), bytes.Clone(sample))
			dir := folderWith(t, file)
			report, recovered := inspectAgainst(t, dir, bodies)
			count, err := readAll(dir)
			if err != nil && !errors.Is(err, ErrDamaged) || err == nil && count != sampleRecords {
				t.Fatalf("the agent read %d records: %v", count, err)
			}
			after, _ := os.ReadFile(filepath.Join(dir, fileName))
			headers := min(2*boltfile.PageSize, len(file)) // a torn one is mended
			if !bytes.Equal(after[headers:], file[headers:]) || err != nil && !bytes.Equal(after, file) {
				t.Fatal("the file was changed")
			}
			if len(report.Problems) == 0 {
				if err != nil || recovered != sampleRecords {
					t.Fatalf("no problem reported, but %d records recovered and the agent says: %v", recovered, err)
				}
				return
			}
			found++
			if len(file) == len(sample) && recovered < sampleRecords-10*150 {
				t.Errorf("only %d records recovered: %v", recovered, report.Problems)
			}
			checkRepair(t, dir, file, uint64(recovered)*flowOctets)
		})
	}
	if found < 50 {
		t.Errorf("only %d runs hit anything", found)
	}
}

// inspectAgainst counts the undelivered records that Inspect recovers, and requires them to be intact.
func inspectAgainst(t *testing.T, dir string, bodies map[uint64][]byte) (report Report, recovered int) {
	t.Helper()
	report, err := Inspect(dir, func(r record.Record) error {
		if body, undelivered := bodies[r.ID]; undelivered {
			recovered++
			if !bytes.Equal(body, r.Body) {
				t.Errorf("record %d was misread", r.ID)
			}
		}
		return nil
	})
	rig.Check(t, err)
	return report, recovered
}

// checkRepair requires the undelivered octets that were recovered to reach the consumer.
func checkRepair(t *testing.T, dir string, file []byte, undelivered uint64) {
	t.Helper()
	before, kept, err := Repair(dir)
	rig.Check(t, err)
	if copied, _ := os.ReadFile(kept); !bytes.Equal(copied, file) {
		t.Fatal("the damaged file was not kept")
	}
	after, err := Inspect(dir, nil)
	if err != nil || len(after.Problems) > 0 || after.Octets != before.Octets {
		t.Fatalf("before the repair %+v, after it %+v, %v", before, after, err)
	}
	s := openSpool(t, dir, 1<<30, billing)
	records := drain(t, s, "billing")
	if loss := records[len(records)-1].Overflow(); loss.Cause != record.SpoolDamage || loss.UnmeasuredEvents != before.LostRecords {
		t.Errorf("%d records were lost, and the last record is %+v", before.LostRecords, loss)
	}
	if counted := s.Status().Overflows[7]; counted.Cause != record.SpoolDamage || counted.Incidents != 1 {
		t.Errorf("the repair is counted as %+v", counted)
	}
	// Without its totals, a report also counts records that the cursor has passed.
	if !slices.ContainsFunc(before.Problems, func(problem string) bool { return strings.Contains(problem, "totals are lost") }) {
		undelivered = after.Octets
	}
	if got := sumOctets(records); got < undelivered || s.Status().Size != 0 {
		t.Errorf("%d of %d octets delivered, %d bytes left; the problems were %q", got, undelivered, s.Status().Size, before.Problems)
	}
}

// The index's reader takes what a cut file lacks for zeros, so such a block passes its checksum.
func TestABlockThatLostOnlyZerosIsRecovered(t *testing.T) {
	block := Block{First: 1, Count: 3, Frames: flowUpdate(3).Records.Frames()}
	whole := block.encode()
	cut := bytes.TrimRight(whole, "\x00")
	file, err := os.Open(Path(folderWith(t, cut)))
	rig.Check(t, err)
	defer file.Close()
	var recovered record.Frames
	s := salvage{file: file, blocks: []extent{extentOf(&block, 0)}}
	rig.Check(t, s.eachBlock(func(b *Block) error { recovered = b.Frames; return nil }))
	if len(cut) == len(whole) || !bytes.Equal(recovered, block.Frames) {
		t.Errorf("%d of %d bytes gave %x", len(cut), len(whole), recovered)
	}
}

func TestInspectGivesUndeliveredAndHeldRecords(t *testing.T) {
	dir := t.TempDir()
	s := openSpool(t, dir, 32<<10, billing)
	first, _ := s.Head()
	rig.Check(t, s.Commit(flowUpdate(1000)))
	rig.Check(t, s.Cursor("billing").Save(first+10, nil))
	rig.Check(t, s.Close())
	var last record.Record
	report, err := Inspect(dir, func(r record.Record) error { last = r; return nil })
	rig.Check(t, err)
	if len(report.Problems) > 0 || report.Octets != 990*flowOctets || last.Template != record.OverflowID {
		t.Errorf("the report is %+v", report)
	}
	if _, kept, err := Repair(dir); kept != "" || err != nil {
		t.Errorf("a sound spool was repaired: %q, %v", kept, err)
	}
	if delivered := drain(t, openSpool(t, dir, 32<<10, billing), "billing"); delivered[len(delivered)-1].ID != last.ID {
		t.Error("the overflow record has another ID when delivered")
	}
}

func TestDamageUnderARunningSpoolIsAnError(t *testing.T) {
	sample, _ := sampleFile(t)
	for _, size := range []int64{0, 2 * boltfile.PageSize} {
		dir := folderWith(t, sample)
		s, err := Open(testOptions(dir, 1<<30, billing))
		rig.Check(t, err)
		rig.Check(t, os.Truncate(filepath.Join(dir, fileName), size))
		_, readErr := s.Read(0, new(Block))
		for _, err := range []error{readErr, s.Commit(flowUpdate(1)), s.Close()} {
			if !errors.Is(err, ErrDamaged) {
				t.Errorf("cut to %d bytes: %v", size, err)
			}
		}
	}
}

func FuzzDamagedFile(f *testing.F) {
	sample, _ := sampleFile(f)
	f.Add(uint16(2), uint8(10), []byte{0xff, 0xff})
	f.Fuzz(func(t *testing.T, page uint16, offset uint8, junk []byte) {
		file := bytes.Clone(sample)
		copy(file[(int(page)*boltfile.PageSize+int(offset))%len(file):], junk)
		dir := folderWith(t, file)
		_, err := Inspect(dir, nil)
		rig.Check(t, err)
		if count, err := readAll(dir); err == nil && count != sampleRecords {
			t.Errorf("read %d records without an error", count)
		}
	})
}

func TestLostHeaderCostsNeitherCursorsNorProgress(t *testing.T) {
	for _, tables := range []int{1, 30} { // the root is a leaf, or a branch
		dir := t.TempDir()
		s := openSpool(t, dir, 1<<30, billing)
		first, _ := s.Head()
		for i := range 60 {
			update := flowUpdate(100)
			update.Put(Table(strconv.Itoa(i%tables)), []byte("progress"), bytes.Repeat([]byte{byte(i)}, 500))
			rig.Check(t, s.Commit(update))
		}
		rig.Check(t, s.Cursor("billing").Save(first+750, []byte("dsn")))
		rig.Check(t, s.Close())
		file, err := os.ReadFile(filepath.Join(dir, fileName))
		rig.Check(t, err)
		clear(file[:2*boltfile.PageSize])

		dir = folderWith(t, file)
		report, _, err := Repair(dir)
		rig.Check(t, err)
		s = openSpool(t, dir, 1<<30, billing)
		progress, err := s.Get(Table(strconv.Itoa(59%tables)), []byte("progress"))
		rig.Check(t, err)
		_, state := s.Cursor("billing").Load()
		if got := sumOctets(drain(t, s, "billing")); got != 5250*flowOctets || string(state) != "dsn" ||
			report.StateEntries != tables || !bytes.HasPrefix(progress, []byte{59}) {
			t.Errorf("%d tables: %d octets, the cursor %q, the progress %.1x, and %+v", tables, got, state, progress, report)
		}
	}
}

func TestSpoolThatIsNoFileIsRefused(t *testing.T) {
	for _, plant := range []func(string, uint32) error{syscall.Mkdir, syscall.Mkfifo} {
		dir := t.TempDir()
		rig.Check(t, plant(filepath.Join(dir, fileName), 0o700))
		_, inspectErr := Inspect(dir, nil)
		_, openErr := readAll(dir)
		for _, err := range []error{inspectErr, openErr} {
			if err == nil || !strings.Contains(err.Error(), "not a regular file") {
				t.Errorf("got %v", err)
			}
		}
	}
}

func TestRepairByRootKeepsTheOwner(t *testing.T) {
	rig.NeedRoot(t)
	dir := folderWith(t, nil)
	path := filepath.Join(dir, fileName)
	rig.Check(t, os.Chown(path, 12, 34))
	_, _, err := Repair(dir)
	rig.Check(t, err)
	var stat syscall.Stat_t
	if rig.Check(t, syscall.Stat(path, &stat)); stat.Uid != 12 || stat.Gid != 34 {
		t.Errorf("the owner is %d:%d", stat.Uid, stat.Gid)
	}
}
