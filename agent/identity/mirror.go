package identity

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"tallygate/spool"
)

// A mirror is a witness that has a whole table. It is for progress through input that an old copy of
// the state would find again, and could not tell from new. The file is JSON Lines: a mirrorHead, the
// table's entries, and then each change.

type mirrorHead struct {
	Spool uint64 `json:"spool"`
}

// mirrored sets a key, or deletes it if Value is nil.
type mirrored struct {
	Key   []byte `json:"key"`
	Value []byte `json:"value"`
}

func (w *Witnesses) mirrorPath(table spool.Table) string {
	return w.socket + "." + string(table) + Suffix
}

// Recall puts the table of the state that a Stale one has replaced in an update, if there is a mirror of it.
func (w *Witnesses) Recall(table spool.Table, update *spool.Update) error {
	file, err := os.Open(w.mirrorPath(table))
	if err != nil {
		return nil
	}
	defer file.Close()
	lines := json.NewDecoder(file)
	var head mirrorHead
	if lines.Decode(&head) != nil || head.Spool != w.evidence.Spool {
		return nil
	}
	err = w.spool.Each(table, nil, func(key, _ []byte) error {
		update.Delete(table, key)
		return nil
	})
	for {
		var entry mirrored
		if lines.Decode(&entry) != nil || len(entry.Key) == 0 { // the end, or a line that a kill has torn
			return err
		}
		if entry.Value == nil {
			update.Delete(table, entry.Key)
		} else {
			update.Put(table, entry.Key, entry.Value)
		}
	}
}

// Mirror returns a store that keeps a mirror of one table, or the same store if there can be none.
func (w *Witnesses) Mirror(store spool.Store, table spool.Table) spool.Store {
	if w.runtime == nil {
		return store
	}
	m := mirror{Store: store, witnesses: w, table: table, path: w.mirrorPath(table)}
	err := m.begin()
	if err != nil {
		m.giveUp(err)
		return store
	}
	return m
}

type mirror struct {
	spool.Store
	witnesses *Witnesses
	table     spool.Table
	path      string
}

func (m mirror) begin() error {
	draft := m.path + ".new"
	_ = os.Remove(draft) // only a kill leaves one
	err := writeLines(draft, os.O_CREATE|os.O_EXCL, func(lines *json.Encoder) error {
		err := lines.Encode(mirrorHead{m.witnesses.lineage.Spool})
		if err != nil {
			return err
		}
		return m.Each(m.table, nil, func(key, value []byte) error { return lines.Encode(mirrored{key, value}) })
	})
	if err != nil {
		return errors.Join(err, os.Remove(draft))
	}
	return os.Rename(draft, m.path)
}

// Commit notes the changes first, so that a kill cannot leave billed input out of the mirror.
func (m mirror) Commit(update *spool.Update) error {
	err := writeLines(m.path, os.O_APPEND, func(lines *json.Encoder) (err error) {
		update.Changes(func(table spool.Table, key, value []byte) {
			if table == m.table && err == nil {
				err = lines.Encode(mirrored{key, value})
			}
		})
		return err
	})
	if err != nil {
		m.giveUp(err)
	}
	return m.Store.Commit(update)
}

// giveUp removes the mirror, since one that lags could take a restored table backwards.
func (m mirror) giveUp(cause error) {
	_ = os.Remove(m.path) // there may be none
	m.witnesses.log.Warn(fmt.Sprintf("the runtime folder cannot keep the progress of %s, which a restore would therefore repeat", m.table), "error", cause)
}

func writeLines(path string, flags int, write func(*json.Encoder) error) error {
	file, err := os.OpenFile(path, flags|os.O_WRONLY, 0o640)
	if err != nil {
		return err
	}
	buffer := bufio.NewWriter(file)
	return errors.Join(write(json.NewEncoder(buffer)), buffer.Flush(), file.Close())
}
