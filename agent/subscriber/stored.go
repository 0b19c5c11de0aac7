package subscriber

import (
	"encoding/binary"
	"fmt"

	"tallygate/agent/subscriber/compact"
	"tallygate/platform/clock"
	"tallygate/platform/datapath"
	"tallygate/spool"
)

const (
	accountTable spool.Table = "subscribers"
	marksTable   spool.Table = "subscribers.marks"
	marksKey                 = "marks"
)

// marks is what the ledger stores besides the accounts.
type marks struct {
	epoch  uint64
	serial uint64
	handle datapath.Handle
	// boot is the one to which the stored uptimes belong.
	boot clock.Boot
}

func readMarks(store spool.Store) (m marks, err error) {
	value, err := store.Get(marksTable, []byte(marksKey))
	if err == nil && value != nil {
		err = compact.Read(value, m.code)
	}
	return m, err
}

func accountKey(handle datapath.Handle) []byte {
	return binary.BigEndian.AppendUint32(nil, uint32(handle))
}

// eachAccount reads every stored account. state is its value without the checkpoint, and lasts only for the visit.
func eachAccount(store spool.Store, known *catalog, visit func(a *account, state []byte)) error {
	return store.Each(accountTable, nil, func(key, value []byte) error {
		a, state := new(account), value
		err := compact.Read(value, func(c *compact.Coder) {
			a.codeState(c, known)
			state = value[:len(value)-c.Unread()]
			a.codeCheckpoint(c)
			if !c.Since(2) {
				a.placeRecords()
			}
			c.Require(len(key) == 4 && a.coherent())
		})
		if err != nil {
			return fmt.Errorf("entry %x: %w", key, err)
		}
		a.handle = datapath.Handle(binary.BigEndian.Uint32(key))
		visit(a, state)
		return nil
	})
}

// coherent reports whether a stored account has the shape that its steps take for granted.
func (a *account) coherent() bool {
	if a.subscriber == nil || a.phase > gone || a.candidacy > configured || !a.cause.known() {
		return false
	}
	meters := len(a.scheme.categories)
	if a.phase == gone {
		meters = 0
	}
	if len(a.meters) != meters || meters > datapath.MaxBuckets || len(a.quotas) != a.quotaCount() {
		return false
	}
	for i := range a.quotas {
		if int(a.quotas[i].bucket) != i {
			return false
		}
	}
	for _, c := range a.sessions {
		if c == nil || !a.canHold(c) {
			return false
		}
	}
	return true
}

func (a *account) canHold(c *session) bool {
	if c.phase >= closed {
		return c.phase == closed && c.final != nil
	}
	return a.phase < ended && c.credit == a.scheme.credit && c.cause.known() && c.only >= 0 && c.only <= len(a.quotas)
}
