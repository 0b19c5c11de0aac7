package subscriber

import (
	"bytes"
	"fmt"
	"time"

	"tallygate/agent/subscriber/compact"
	"tallygate/platform/datapath"
	"tallygate/spool"
)

// TakeLastReading moves the checkpoints of a ledger that is not running up to counts that are
// about to be removed, and returns the subscribers' IDs by handle. It needs no configuration.
func TakeLastReading(store spool.Store, remains datapath.Remains) (map[datapath.Handle]string, error) {
	stored, err := readMarks(store)
	if err != nil || stored.epoch != remains.Epoch {
		return nil, err
	}
	stale, err := isStale(store)
	if err != nil {
		return nil, err
	}
	accounts, err := loadDormant(store)
	if err != nil {
		return nil, fmt.Errorf("reading the stored subscribers: %w", err)
	}
	var update spool.Update
	err = remains.ReadAll(func(handle datapath.Handle, reading *datapath.Reading) {
		a, found := accounts[handle]
		if found && !stale && a.phase < ended && a.movedSinceCheckpoint(reading) {
			(&step{account: a.account, now: instant{reading.Time, time.Now()}, reading: reading}).takeCheckpoint()
			update.Put(accountTable, accountKey(handle), compact.Append(a.state, a.codeCheckpoint))
		}
	})
	if err == nil && !update.Empty() {
		err = store.Commit(&update)
	}
	names := make(map[datapath.Handle]string, len(accounts))
	for handle, a := range accounts {
		names[handle] = a.subscriber.ID
	}
	return names, err
}

// dormant is an account that was read without its policy, so its state goes back as it was stored.
type dormant struct {
	*account
	state []byte
}

func loadDormant(store spool.Store) (map[datapath.Handle]dormant, error) {
	noPolicies, err := newCatalog(&Options{}, nil)
	if err != nil {
		return nil, err
	}
	accounts := make(map[datapath.Handle]dormant)
	return accounts, eachAccount(store, noPolicies, func(a *account, state []byte) {
		accounts[a.handle] = dormant{a, bytes.Clone(state)}
	})
}
