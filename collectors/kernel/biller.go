package kernel

import (
	"errors"
	"hash/crc32"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"tallygate/platform/clock"
	"tallygate/platform/datapath"
	"tallygate/spool"
	"tallygate/spool/record"
)

// flowsPerStep bounds the memory of one commit, to a few megabytes.
const flowsPerStep = 16384

// biller moves retired tables into the spool, each once, and reports the time that none covers.
type biller struct {
	store      spool.Store
	names      userNames
	checkpoint checkpoint
	step       int
	gaps       atomic.Uint64
	// lastGapEnd keeps gaps from overlapping, so that their times can be added up.
	lastGapEnd clock.Stamp
}

func newBiller(store spool.Store) (*biller, error) {
	stored, err := loadCheckpoint(store)
	return &biller{store: store, checkpoint: stored, step: flowsPerStep}, err
}

// start is what a new process finds.
type start struct {
	epoch      uint64
	interfaces []string
	// newTables says that there was no table to adopt, and newlyAttached that some interface was not being metered.
	newTables, newlyAttached bool
}

// resume reports a gap if metering stopped at some time after the checkpoint.
func (b *biller) resume(found start) error {
	stored := b.checkpoint
	b.checkpoint.Epoch = found.epoch
	b.checkpoint.Interfaces = crc32.ChecksumIEEE([]byte(strings.Join(slices.Sorted(slices.Values(found.interfaces)), " ")))

	lostMaps := stored.Epoch != found.epoch || found.newTables
	// An interface that has only now been configured was not missed.
	missedInterface := found.newlyAttached && stored.Interfaces == b.checkpoint.Interfaces
	switch {
	case stored.Metered != 0 && (lostMaps || missedInterface):
		return b.reportGap(stored.metered())
	case b.checkpoint != stored:
		return b.commit(&spool.Update{})
	default:
		return nil
	}
}

// reportGap records that traffic may have passed uncounted from this time until now.
func (b *biller) reportGap(since clock.Stamp) error {
	now := clock.Now()
	if b.lastGapEnd != (clock.Stamp{}) && now.Since(b.lastGapEnd) < now.Since(since) {
		since = b.lastGapEnd
	}
	b.lastGapEnd = now
	start, end, length := now.Span(since)
	var update spool.Update
	update.Records.AddOverflow(&record.Overflow{Cause: record.NotMetering, Start: start, End: end, UnmeasuredMilliseconds: length})
	b.gaps.Add(1)
	return b.commit(&update)
}

// billRetired reads, commits and clears each retired table. After a crash at any step the next
// process finds the table again, and the checkpoint tells it how much of it was committed.
func (b *biller) billRetired(tables *datapath.FlowTables, reason record.EndReason, idle time.Duration) error {
	for table, ok := tables.Retired(); ok; table, ok = tables.Retired() {
		if table.Generation != b.checkpoint.Generation {
			if err := b.bill(table, closing{readClock(), reason, idle}); err != nil {
				return err
			}
		}
		if err := tables.Clear(); err != nil {
			return err
		}
	}
	return nil
}

// bill commits a table in steps. Nothing changes a retired table, so it always yields its flows
// in the same order, and their number is enough to say how far the steps have come.
func (b *biller) bill(table datapath.Table, end closing) error {
	var billed uint64
	if b.checkpoint.Begun.Generation == table.Generation {
		billed = b.checkpoint.Begun.Flows
	}
	var (
		update  spool.Update
		stepErr error
	)
	reached := progress{Generation: table.Generation}
	overflow, err := table.Read(func(flow *datapath.Flow) {
		if stepErr == nil && update.Records.Len() >= b.step {
			b.checkpoint.Begun = reached
			stepErr = b.commit(&update)
			update.Reset()
		}
		reached.Flows++
		if stepErr == nil && reached.Flows > billed {
			closed := end.record(flow, b.names)
			update.Records.AddFlow(&closed)
		}
	})
	err = errors.Join(stepErr, err)
	if err != nil {
		return err
	}
	if overflow.Packets > 0 {
		update.Records.AddOverflow(&record.Overflow{
			Cause: record.FlowTableFull, Octets: overflow.Octets, Packets: overflow.Packets,
			Start: end.millis(overflow.First), End: end.millis(overflow.Last),
		})
	}
	if update.Empty() {
		return nil
	}
	b.checkpoint.Generation, b.checkpoint.Begun = table.Generation, progress{}
	return b.commit(&update)
}

// finish bills the last tables, and notes the time even if they were empty: a gap may start here.
func (b *biller) finish(tables *datapath.FlowTables, idle time.Duration) error {
	before := b.checkpoint
	if err := b.billRetired(tables, record.ForcedEnd, idle); err != nil || b.checkpoint != before {
		return err
	}
	return b.commit(&spool.Update{})
}

func (b *biller) commit(update *spool.Update) error {
	now := clock.Now()
	b.checkpoint.Metered, b.checkpoint.Boot, b.checkpoint.Uptime = now.Wall, now.Boot, now.Uptime
	update.Put(stateTable, []byte(checkpointKey), b.checkpoint.encode())
	return b.store.Commit(update)
}
