package spool

import (
	"fmt"

	"tallygate/spool/record"
)

// While the queue is full, records are summed into durable accumulators: one for each cause of
// overflow, and one for each subscriber and category. Each is stored as the record that it
// will become, under its template's ID and what it sums.

// hold adds records that do not fit to the accumulators.
func (t *transaction) hold(frames record.Frames) error {
	var flows record.Overflow
	for r := range frames.All(0) {
		var err error
		switch r.Template {
		case record.Flow4ID, record.Flow6ID:
			flow := r.Flow()
			t.OverflowOctets += flow.Octets
			addOverflow(&flows, record.Overflow{Octets: flow.Octets, Packets: flow.Packets, Start: flow.Start, End: flow.End, Cause: t.cause})
		case record.OverflowID:
			err = t.holdOverflow(r.Overflow())
		case record.UsageID:
			err = t.holdUsage(r.Usage())
		default:
			t.ShedRecords++
		}
		if err != nil {
			return err
		}
	}
	if flows.Cause == "" {
		return nil
	}
	t.countOverflow(flows)
	return t.holdOverflow(flows)
}

func (t *transaction) holdOverflow(sum record.Overflow) error {
	key := append(be.AppendUint16(nil, uint16(record.OverflowID)), sum.Cause...)
	body, err := get(t.tx, heldBucket, key)
	if err != nil {
		return err
	}
	if body != nil {
		addOverflow(&sum, heldRecord(key, body).Overflow())
	}
	return put(t.tx, heldBucket, key, sum.AppendBody(nil))
}

func addOverflow(sum *record.Overflow, more record.Overflow) {
	if sum.Cause == "" {
		*sum = more
		return
	}
	sum.Start, sum.End = min(sum.Start, more.Start), max(sum.End, more.End)
	sum.Octets += more.Octets
	sum.Packets += more.Packets
	sum.UnmeasuredPackets += more.UnmeasuredPackets
	sum.UnmeasuredEvents += more.UnmeasuredEvents
	sum.UnmeasuredMilliseconds += more.UnmeasuredMilliseconds
}

// holdUsage keeps the reason of the latest record.
func (t *transaction) holdUsage(sum record.Usage) error {
	key := fmt.Appendf(be.AppendUint16(nil, uint16(record.UsageID)), "%q%q%d", sum.Subscriber, sum.Category, sum.RatingGroup)
	body, err := get(t.tx, heldBucket, key)
	if err != nil {
		return err
	}
	if body != nil {
		earlier := heldRecord(key, body).Usage()
		sum.Start, sum.End = min(sum.Start, earlier.Start), max(sum.End, earlier.End)
		sum.UplinkOctets += earlier.UplinkOctets
		sum.DownlinkOctets += earlier.DownlinkOctets
		sum.UplinkPackets += earlier.UplinkPackets
		sum.DownlinkPackets += earlier.DownlinkPackets
		sum.Seconds += earlier.Seconds
	}
	return put(t.tx, heldBucket, key, sum.AppendBody(nil))
}

func isHeldKey(key []byte) bool {
	return len(key) >= 2 && heldRecord(key, nil).Template.Template() != nil
}

func heldRecord(key, body []byte) record.Record {
	return record.Record{Template: record.TemplateID(be.Uint16(key)), Body: body}
}

// releaseHeld turns the accumulators into records. They are on the disk already, so the cap does not apply.
func (t *transaction) releaseHeld() error {
	var batch record.Batch
	err := each(t.tx, heldBucket, nil, func(key, body []byte) bool {
		batch.Add(heldRecord(key, body))
		return true
	})
	if err != nil || batch.Len() == 0 {
		return err
	}
	if err := t.tx.DeleteBucket([]byte(heldBucket)); err != nil {
		return err
	}
	return t.appendAll(batch.Frames())
}
