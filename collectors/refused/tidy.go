package refused

import (
	"context"
	"errors"
	"fmt"
	"time"

	"tallygate/collectors"
	"tallygate/platform/alarm"
	"tallygate/platform/datapath"
	"tallygate/spool"
)

// AlarmDropsBilled means that the kernel's table of drops is full, or, with the subject "nat", that NAT hides whose they are.
const AlarmDropsBilled alarm.Name = "drops_billed"

const (
	tidyInterval = 5 * time.Second
	// recordDelay is how long after its active timeout a flow's record may still be on its way.
	recordDelay = time.Minute
	// tidyCommit bounds the keys that one commit removes.
	tidyCommit = 8192
)

// Run removes the drops that have come off records, and those that no record will hold, until ctx ends.
// It must end before the next Use.
func (d *Deductor) Run(ctx context.Context, options collectors.Options) error {
	began := datapath.Now()
	ticker := time.NewTicker(tidyInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		// What was dropped while no agent ran has its records only now.
		var expired time.Duration
		if datapath.Now()-began > options.ActiveTimeout+recordDelay {
			expired = datapath.Now() - options.ActiveTimeout - recordDelay
		}
		err := d.tidy(options, expired, datapath.Now()-tidyInterval)
		if err != nil {
			return err
		}
	}
}

// tidy leaves alone the flows that have had a drop since quiet, and gives up those that have had none since expired.
func (d *Deductor) tidy(options collectors.Options, expired, quiet time.Duration) error {
	d.readTranslations(options.Alarms)
	var flows int
	var failure error
	err := d.refusals.Each(func(key datapath.RefusalKey, refusal datapath.Refusal) {
		flows++
		if refusal.Last < quiet && failure == nil {
			failure = d.removeIfDone(options.Store, key, expired, quiet)
		}
	})
	if flows >= d.refusals.Capacity() {
		options.Alarms.Raise(AlarmDropsBilled, "", fmt.Sprintf("packets of more than %d flows are being dropped, and those of further flows stay in "+
			"the flow records: stop the flood, lower collectors.active_timeout, or use collectors.kernel", flows))
	} else {
		options.Alarms.Clear(AlarmDropsBilled, "")
	}
	return errors.Join(err, failure, d.dropOrphans(options.Store))
}

func (d *Deductor) readTranslations(alarms *alarm.Set) {
	const subject = "nat"
	var err error
	if d.order.MetersFarSide() {
		err = d.nat.read(d.refusals)
	}
	if err == nil {
		alarms.Clear(AlarmDropsBilled, subject)
		return
	}
	alarms.Raise(AlarmDropsBilled, subject, fmt.Sprintf(
		"behind NAT, dropped packets may stay in the flow records of the far side (%v): meter the side that faces subscribers", err))
}

func (d *Deductor) removeIfDone(store spool.Store, key datapath.RefusalKey, expired, quiet time.Duration) error {
	refusal, found := d.refusals.Lookup(key) // the batch may be out of date
	if !found || refusal.Last >= quiet {
		return nil
	}
	made, err := loadDeduction(store, key, refusal)
	if err != nil {
		return err
	}
	if refusal.Last < expired || made.Octets == refusal.Octets && made.Packets == refusal.Packets {
		return d.refusals.Remove(key)
	}
	return nil
}

// dropOrphans removes the deductions whose entries the kernel no longer has.
func (d *Deductor) dropOrphans(store spool.Store) error {
	var orphans []datapath.RefusalKey
	err := store.Each(deductionTable, nil, func(stored, _ []byte) error {
		var key datapath.RefusalKey
		copy(key[:], stored)
		_, found := d.refusals.Lookup(key)
		if !found {
			orphans = append(orphans, key)
		}
		return nil
	})
	for ; err == nil && len(orphans) > 0; orphans = orphans[min(len(orphans), tidyCommit):] {
		var update spool.Update
		for _, key := range orphans[:min(len(orphans), tidyCommit)] {
			_, back := d.refusals.Lookup(key)
			if !back {
				update.Delete(deductionTable, key[:])
			}
		}
		err = store.Commit(&update)
	}
	return err
}

// ForgetUncaptured comes before a capture starts, since none of its records holds what was dropped until then.
// Those of another source do, if one runs too.
func (d *Deductor) ForgetUncaptured(withOthers bool) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.refusals == nil {
		return nil
	}
	var failure error
	err := d.refusals.Each(func(key datapath.RefusalKey, _ datapath.Refusal) {
		if failure == nil && (!withOthers || !key.Downlink()) {
			failure = d.refusals.Remove(key)
		}
	})
	return errors.Join(err, failure)
}
