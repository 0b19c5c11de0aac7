package conntrack

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"tallygate/platform/clock"
	"tallygate/platform/conntrack"
	"tallygate/spool"
	"tallygate/spool/record"
)

// Every stored value is a version byte and then 64-bit numbers.
const version = 1

const (
	// baselineTable maps a connection's key to its octets and packets, each way, as of its last record.
	baselineTable spool.Table = "conntrack.baselines"
	// stateTable holds aliveKey and disownedKey.
	stateTable spool.Table = "conntrack"
)

// aliveKey holds the time of the last commit. It appears once the first start has taken its baselines.
var aliveKey = []byte("alive")

// disownedKey is there from Disown until new baselines are taken.
var disownedKey = []byte("disowned")

func encode(numbers ...uint64) []byte {
	value := []byte{version}
	for _, number := range numbers {
		value = be.AppendUint64(value, number)
	}
	return value
}

func decode(value []byte, numbers ...*uint64) error {
	if len(value) != 1+8*len(numbers) || value[0] != version {
		return fmt.Errorf("conntrack's stored state is not of version %d: a newer tallygate may have written it", version)
	}
	for i, number := range numbers {
		*number = be.Uint64(value[1+8*i:])
	}
	return nil
}

// restore connects a new ledger, whose time is set, to the store. After an earlier run it commits a
// gap for the time between, in which whole connections may have come and gone.
func restore(l *ledger, store spool.Store) error {
	l.stored = func(k key) (c conntrack.Counters, err error) {
		value, err := store.Get(baselineTable, k[:])
		if err == nil && value != nil {
			err = decode(value, &c[0].Octets, &c[0].Packets, &c[1].Octets, &c[1].Packets)
		}
		return c, err
	}
	disowned, err := dropDisowned(store)
	if err != nil {
		return err
	}
	err = store.Each(baselineTable, nil, func(stored, _ []byte) error {
		var k key
		copy(k[:], stored)
		l.shelved[k] = presence{}
		return nil
	})
	if err != nil {
		return err
	}
	value, err := store.Get(stateTable, aliveKey)
	l.sweep.previous, l.sweep.settled = l.now.monotonic, l.now.monotonic
	l.adopting = value == nil
	if err != nil || l.adopting {
		return err
	}
	l.adopting = disowned
	alive, err := decodeAlive(value)
	if err != nil {
		return err
	}
	start, end, away := l.now.stamp().Span(alive)
	l.sweep.previous, l.sweep.settled = l.now.monotonic-(end-start), l.now.monotonic-(end-start)
	var update spool.Update
	update.Records.AddOverflow(&record.Overflow{Cause: record.NotMetering, Start: start, End: end, UnmeasuredMilliseconds: away})
	markAlive(&update, l.now)
	return store.Commit(&update)
}

// Forget drops the stored baselines, and is for a run in which another source meters the traffic.
// A later return to conntrack is then a first start, and does not bill that traffic again.
func Forget(store spool.Store) error {
	// aliveKey goes first: without it, a start takes new baselines, whatever a kill has left of the old.
	for _, table := range []spool.Table{stateTable, baselineTable} {
		err := empty(store, table)
		if err != nil {
			return fmt.Errorf("drop conntrack's stored state: %w", err)
		}
	}
	return nil
}

// Disown says that the baselines are an old copy, whose original may have billed the growth over them.
// The next source reports its gap, and bills the open connections from then on.
func Disown(update *spool.Update) { update.Put(stateTable, disownedKey, encode()) }

func dropDisowned(store spool.Store) (disowned bool, err error) {
	mark, err := store.Get(stateTable, disownedKey)
	if err != nil || mark == nil {
		return false, err
	}
	return true, empty(store, baselineTable)
}

var errEnough = errors.New("enough for one commit")

// empty deletes a table's entries, in steps.
func empty(store spool.Store, table spool.Table) error {
	for {
		var update spool.Update
		deleted := 0
		err := store.Each(table, nil, func(stored, _ []byte) error {
			if deleted == commitSize {
				return errEnough
			}
			update.Delete(table, stored)
			deleted++
			return nil
		})
		more := errors.Is(err, errEnough)
		if err != nil && !more {
			return err
		}
		err = store.Commit(&update)
		if err != nil || !more {
			return err
		}
	}
}

func markAlive(update *spool.Update, now instant) {
	stamp := now.stamp()
	update.Put(stateTable, aliveKey, encode(uint64(stamp.Wall), uint64(stamp.Boot), uint64(stamp.Uptime)))
}

func decodeAlive(value []byte) (clock.Stamp, error) {
	var wall, boot, uptime uint64
	err := decode(value, &wall, &boot, &uptime)
	if err != nil {
		err = decode(value, &wall) // as earlier releases stored it
	}
	return clock.Stamp{Wall: int64(wall), Boot: clock.Boot(boot), Uptime: time.Duration(uptime)}, err
}

// update takes the ledger's output as one transaction.
func (l *ledger) update() *spool.Update {
	out, update := l.take(), new(spool.Update)
	for i := range out.flows {
		update.Records.AddFlow(&out.flows[i])
	}
	if out.gap.UnmeasuredEvents > 0 {
		update.Records.AddOverflow(&out.gap)
	}
	// bbolt takes many keys much faster in order.
	for _, k := range slices.SortedFunc(maps.Keys(out.baselines), func(a, b key) int { return bytes.Compare(a[:], b[:]) }) {
		if c := out.baselines[k]; c == (conntrack.Counters{}) {
			update.Delete(baselineTable, k[:])
		} else {
			update.Put(baselineTable, k[:], encode(c[0].Octets, c[0].Packets, c[1].Octets, c[1].Packets))
		}
	}
	if !l.adopting {
		markAlive(update, l.now)
		update.Delete(stateTable, disownedKey)
	}
	return update
}
