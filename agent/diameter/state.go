package diameter

import (
	"fmt"
	"sync"
	"time"

	"tallygate/spool"
)

const stateTable spool.Table = "diameter"

const (
	stateKey     = "origin-state-id"
	stateVersion = 1
)

// StoredStateID returns the Origin-State-Id that belongs to a store. A new store gets the present
// time, so the value grows exactly when the sessions stored beside it are gone.
func StoredStateID(store spool.Store, now time.Time) (uint32, error) {
	value, err := store.Get(stateTable, []byte(stateKey))
	if err != nil {
		return 0, err
	}
	if value == nil {
		var update spool.Update
		update.Put(stateTable, []byte(stateKey), wire.AppendUint32([]byte{stateVersion}, uint32(now.Unix())))
		return uint32(now.Unix()), store.Commit(&update)
	}
	if len(value) != 5 || value[0] != stateVersion {
		return 0, fmt.Errorf("the stored Origin-State-Id is not of version %d: another release wrote it", stateVersion)
	}
	return wire.Uint32(value[1:]), nil
}

// AdvanceStateID is for a store that is an old copy. Sessions that only its original knew can never
// be closed, and a higher value lets their servers give them up (RFC 6733, section 8.16).
func AdvanceStateID(store spool.Store, update *spool.Update, now time.Time) error {
	value, err := store.Get(stateTable, []byte(stateKey))
	if err != nil || len(value) != 5 || value[0] != stateVersion {
		return err
	}
	next := max(wire.Uint32(value[1:])+1, uint32(now.Unix()))
	update.Put(stateTable, []byte(stateKey), wire.AppendUint32([]byte{stateVersion}, next))
	return nil
}

// endToEndIDs are the clock's microseconds, so that a restart repeats none and nothing need be
// stored. They come round after 71 minutes; RFC 6733, section 3 asks for 4.
type endToEndIDs struct {
	mu   sync.Mutex
	last int64
}

func (ids *endToEndIDs) next(now time.Time) uint32 {
	ids.mu.Lock()
	defer ids.mu.Unlock()
	ids.last = max(ids.last+1, now.UnixMicro())
	return uint32(ids.last)
}
