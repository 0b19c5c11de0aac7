package identity

import (
	"encoding/json"
	"fmt"

	"tallygate/spool"
)

const table spool.Table = "identity"

const (
	lineageKey     = "lineage"
	lineageVersion = 1
)

func loadLineage(store spool.Store) (stored lineage, err error) {
	value, err := store.Get(table, []byte(lineageKey))
	if err != nil || value == nil {
		return stored, err
	}
	if json.Unmarshal(value, &stored) != nil || stored.Version != lineageVersion {
		return stored, fmt.Errorf("the spool's identity is not of version %d; run the version that wrote it", lineageVersion)
	}
	return stored, nil
}

func (l lineage) put(update *spool.Update) {
	l.Version = lineageVersion
	encoded, _ := json.Marshal(l) // it has only plain fields
	update.Put(table, []byte(lineageKey), encoded)
}

func (l lineage) commit(store spool.Store) error {
	var update spool.Update
	l.put(&update)
	return store.Commit(&update)
}

// MarkRestored makes a copy of the state Stale at its next start, with or without a witness.
func MarkRestored(store *spool.Spool) error {
	stored, err := loadLineage(store)
	if err != nil {
		return err
	}
	if !stored.Restored {
		_, stored.Written = store.Opened()
	}
	stored.Restored = true
	return stored.commit(store)
}
