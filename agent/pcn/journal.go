package pcn

import (
	"context"
	"sync"

	"tallygate/spool"
	"tallygate/spool/record"
)

// congestedTable has a key for each aggregate that a decision point may take to be congested. Without
// it, pre-congestion that ended while no agent ran would never be reported to have ended.
const congestedTable spool.Table = "pcn_congested"

const congestedVersion = 1

// maxPendingRecords bounds what waits for a stalled disk. More are shed, as at the spool's cap.
const maxPendingRecords = 1 << 18

// journal writes to the spool without making the measurement wait for the disk.
type journal struct {
	store spool.Store
	wake  chan struct{}

	committing sync.Mutex
	mu         sync.Mutex
	pending    *spool.Update
}

func newJournal(store spool.Store) *journal {
	return &journal{store: store, wake: make(chan struct{}, 1), pending: new(spool.Update)}
}

func (j *journal) change(edit func(*spool.Update)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	edit(j.pending)
	select {
	case j.wake <- struct{}{}:
	default:
	}
}

func (j *journal) record(r *record.PCN) {
	j.change(func(u *spool.Update) {
		if u.Records.Len() < maxPendingRecords {
			u.Records.AddPCN(r)
		}
	})
}

func (j *journal) remember(aggregate string) {
	j.change(func(u *spool.Update) { u.Put(congestedTable, []byte(aggregate), []byte{congestedVersion}) })
}

func (j *journal) forget(aggregate string) {
	j.change(func(u *spool.Update) { u.Delete(congestedTable, []byte(aggregate)) })
}

func (j *journal) remembered() (aggregates []string, err error) {
	err = j.store.Each(congestedTable, nil, func(key, _ []byte) error {
		aggregates = append(aggregates, string(key))
		return nil
	})
	return aggregates, err
}

func (j *journal) run(ctx context.Context) error {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-j.wake:
		}
		if err := j.flush(); err != nil {
			return err
		}
	}
	return j.flush()
}

// flush returns when all that was given so far is on disk.
func (j *journal) flush() error {
	j.committing.Lock()
	defer j.committing.Unlock()
	j.mu.Lock()
	update := j.pending
	j.pending = new(spool.Update)
	j.mu.Unlock()
	return j.store.Commit(update)
}
