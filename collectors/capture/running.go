package capture

import (
	"encoding/binary"
	"fmt"

	"tallygate/platform/clock"
	"tallygate/spool"
	"tallygate/spool/record"
)

// The live source keeps one value: a time before which all traffic is in the spool. It rides along
// with records, and so costs an idle agent no writes.
const liveTable spool.Table = "capture.interfaces"

// The value is the format, then the wall time and, from format 2, the rest of its stamp.
const (
	wallOnly      = 1
	runningFormat = 2
)

var runningKey = []byte("running")

func putRunning(update *spool.Update, safeUntil clock.Stamp) {
	value, _ := binary.Append([]byte{runningFormat}, binary.BigEndian, safeUntil) // every field has a fixed size
	update.Put(liveTable, runningKey, value)
}

func decodeRunning(value []byte) (safeUntil clock.Stamp, err error) {
	switch {
	case len(value) == 1+binary.Size(safeUntil.Wall) && value[0] == wallOnly:
		_, err = binary.Decode(value[1:], binary.BigEndian, &safeUntil.Wall)
	case len(value) == 1+binary.Size(safeUntil) && value[0] == runningFormat:
		_, err = binary.Decode(value[1:], binary.BigEndian, &safeUntil)
	default:
		err = fmt.Errorf("the state of the last capture is not in format %d or %d; a newer Tallygate may have written it", wallOnly, runningFormat)
	}
	return safeUntil, err
}

// markRunning stores the value, with a gap since the time that the process before left.
func markRunning(store spool.Store, now clock.Stamp) (gap *record.Overflow, err error) {
	left, err := store.Get(liveTable, runningKey)
	if err != nil {
		return nil, fmt.Errorf("read the state of the last capture: %w", err)
	}
	var update spool.Update
	if left != nil {
		since, err := decodeRunning(left)
		if err != nil {
			return nil, err
		}
		start, end, length := now.Span(since)
		gap = &record.Overflow{Cause: record.NotMetering, Start: start, End: end, UnmeasuredMilliseconds: max(1, length)}
		update.Records.AddOverflow(gap)
	}
	putRunning(&update, now)
	if err := store.Commit(&update); err != nil {
		return nil, fmt.Errorf("store the start of the capture: %w", err)
	}
	return gap, nil
}
