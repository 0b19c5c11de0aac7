package ipfix

import (
	"testing"
	"time"

	"tallygate/lab/rig"
)

// slowDisk moves its own clock on with each save.
type slowDisk struct {
	memorySpool
	now time.Time
}

func (d *slowDisk) Save(position uint64, state []byte) error {
	d.now = d.now.Add(2 * saveInterval)
	return d.memorySpool.Save(position, state)
}

func TestASlowSaveLeavesAWholeIntervalForSending(t *testing.T) {
	disk := &slowDisk{now: time.Unix(1, 0)}
	b, err := loadBookmark(disk, func() time.Time { return disk.now })
	rig.Check(t, err)
	rig.Check(t, b.save(progressAt(place{record: 1})))
	if wait := b.due(disk.now, progressAt(place{record: 2})).Sub(disk.now); wait != saveInterval {
		t.Errorf("the next save is due in %v", wait)
	}
}
