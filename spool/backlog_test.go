package spool

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/lab/rig"
)

var backlogSize = flag.Uint64("backlog", 1024, "the size of BenchmarkBacklog's spool, in MiB")

// storeBacklog stores blocks of so many records each, as that many commits would, but with few syncs.
func storeBacklog(t testing.TB, dir string, size uint64, perBlock int) {
	s := openSpool(t, dir, 1<<40, billing)
	update := flowUpdate(perBlock)
	w := writer{spool: s, written: s.snapshot()} // the spool's own has nothing to do
	for w.written.Size < size {
		w.group = nil
		for range 8192 / perBlock {
			w.group = append(w.group, &request{update: update})
		}
		rig.Check(t, w.attempt(w.limit()))
	}
	rig.Check(t, s.Close())
}

func evict(t testing.TB, dir string) {
	file, err := os.Open(Path(dir))
	rig.Check(t, err)
	defer file.Close()
	rig.Check(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
}

func cpuTime(t testing.TB) time.Duration {
	var now unix.Timespec
	rig.Check(t, unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &now))
	return time.Duration(now.Nano())
}

// mappedMiB is how much of a spool's file counts as this process's resident memory.
func mappedMiB(t testing.TB, s *Spool) float64 {
	maps, err := os.ReadFile("/proc/self/smaps")
	rig.Check(t, err)
	_, mapping, _ := strings.Cut(string(maps), s.path+"\n")
	_, resident, _ := strings.Cut(mapping, "Rss:")
	var kiB float64
	_, err = fmt.Sscan(resident, &kiB)
	rig.Check(t, err)
	return kiB / 1024
}

// deliver reads records until the queue is down to a size, and saves the cursor after every so many.
// It returns the most of the file that was resident.
func deliver(t testing.TB, s *Spool, downTo, saveEvery uint64) (peakMiB float64) {
	cursor := s.Cursor(billing.Name)
	saved, _ := cursor.Load()
	var block Block
	for next, looked := saved, saved; s.snapshot().Size > downTo; {
		found, err := s.Read(next, &block)
		rig.Check(t, err)
		if next = block.end(); !found || next >= saved+saveEvery {
			rig.Check(t, cursor.Save(next, nil))
			saved = next
		}
		if !found || next >= looked+50_000 {
			peakMiB, looked = max(peakMiB, mappedMiB(t, s)), next
		}
	}
	return peakMiB
}

// BenchmarkBacklog follows a large spool from its start to its delivery, which is from the disk in
// the first half. CRANE saves its cursor about every 2^18 records, and IPFIX every 1,024.
func BenchmarkBacklog(b *testing.B) {
	for _, shape := range []struct{ perBlock, saveEvery int }{{1024, 1 << 18}, {16, 1 << 18}, {1024, 1024}} {
		b.Run(fmt.Sprintf("block=%d,save=%d", shape.perBlock, shape.saveEvery), func(b *testing.B) {
			dir, size := b.TempDir(), *backlogSize<<20
			timed := func(unit string, times int, work func()) {
				began, cpu := time.Now(), cpuTime(b)
				for range times {
					work()
				}
				b.ReportMetric(time.Since(began).Seconds()*1000/float64(times), unit+"-ms")
				b.ReportMetric((cpuTime(b)-cpu).Seconds()*1000/float64(times), unit+"-cpu-ms")
			}
			var s *Spool
			open := func() { s = openSpool(b, dir, 1<<40, billing) }
			commit := func() { rig.Check(b, s.Commit(flowUpdate(1))) }
			var peak float64
			deliverTo := func(size uint64) { peak = max(peak, deliver(b, s, size, uint64(shape.saveEvery))) }

			timed("fill", 1, func() { storeBacklog(b, dir, size, shape.perBlock) })
			timed("open", 1, open)
			rig.Check(b, s.Close())
			evict(b, dir)
			timed("cold-open", 1, open)
			timed("full-commit", 50, commit)
			timed("first-half", 1, func() { deliverTo(size / 2) })
			timed("half-commit", 50, commit)
			timed("second-half", 1, func() { deliverTo(0) })
			b.ReportMetric(peak, "mapped-MiB")
		})
	}
}
