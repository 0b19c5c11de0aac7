package subscribertest

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"sync"

	"tallygate/spool"
	"tallygate/spool/record"
	"tallygate/spool/spooltest"
)

// Disk is a spool.Store in memory. The zero value is empty.
type Disk struct {
	// Writing, if set, is what goes on in the world while a commit is on its way to the disk.
	Writing func()

	mu      sync.Mutex
	tables  map[spool.Table]map[string][]byte
	records record.Batch
	// untilFailure counts commits down, and keepLast says that the one which fails is stored.
	untilFailure     int
	keepLast, failed bool
}

// FailAt is as in spooltest.Store, but a disk that has failed stays so until FailAt(0, false).
func (d *Disk) FailAt(n int, stored bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.untilFailure, d.keepLast, d.failed = n, stored, d.failed && n > 0
}

// calm ends what goes on during commits, while a ledger is running.
func (d *Disk) calm() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.Writing = nil
}

// Failed reports whether a commit has failed, which no agent survives.
func (d *Disk) Failed() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.failed
}

// Commit implements spool.Store.
func (d *Disk) Commit(update *spool.Update) error {
	d.mu.Lock()
	writing := d.Writing
	d.mu.Unlock()
	if writing != nil {
		writing()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failed {
		return spooltest.ErrKilled
	}
	d.untilFailure--
	if d.failed = d.untilFailure == 0; !d.failed || d.keepLast {
		update.Changes(d.set)
		for r := range update.Records.Frames().All(0) {
			d.records.Add(r)
		}
	}
	if d.failed {
		return spooltest.ErrKilled
	}
	return nil
}

func (d *Disk) set(table spool.Table, key, value []byte) {
	if d.tables == nil {
		d.tables = make(map[spool.Table]map[string][]byte)
	}
	if d.tables[table] == nil {
		d.tables[table] = make(map[string][]byte)
	}
	if d.tables[table][string(key)] = value; value == nil {
		delete(d.tables[table], string(key))
	}
}

// Get implements spool.Store.
func (d *Disk) Get(table spool.Table, key []byte) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return bytes.Clone(d.tables[table][string(key)]), nil
}

// Each implements spool.Store.
func (d *Disk) Each(table spool.Table, prefix []byte, visit func(key, value []byte) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(d.tables[table])) {
		if !strings.HasPrefix(key, string(prefix)) {
			continue
		}
		if err := visit([]byte(key), d.tables[table][key]); err != nil {
			return err
		}
	}
	return nil
}

// Records returns every stored record, in order.
func (d *Disk) Records() []record.Record {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(d.records.Frames().All(0))
}
