package kernel

import (
	"log/slog"

	"tallygate/platform/datapath"
	"tallygate/spool"
)

// staleKey is in stateTable from Disown until the tables have been looked at.
const staleKey = "stale"

// Disown tells the next source that its checkpoint is an old copy.
func Disown(update *spool.Update) { update.Put(stateTable, []byte(staleKey), []byte{1}) }

// StoredEpoch returns that of the maps which the source last billed from, or 0.
func StoredEpoch(store spool.Store) (uint64, error) {
	stored, err := loadCheckpoint(store)
	return stored.Epoch, err
}

// passOverDoubtful gives up the table that a killed process was billing, if the state that said how
// far it had come has been replaced. It comes before this process retires a table.
func (b *biller) passOverDoubtful(tables *datapath.FlowTables, log *slog.Logger) error {
	stale, err := b.store.Get(stateTable, []byte(staleKey))
	if err != nil || stale == nil {
		return err
	}
	table, retired := tables.Retired()
	if retired && table.Generation != b.checkpoint.Generation {
		var octets uint64
		overflow, err := table.Read(func(flow *datapath.Flow) { octets += flow.Octets })
		if err != nil {
			return err
		}
		log.Warn("a flow table may have been billed before the state was restored, so it is not billed again", "octets", octets+overflow.Octets)
		b.checkpoint.Generation = table.Generation
	}
	var update spool.Update
	update.Delete(stateTable, []byte(staleKey))
	update.Put(stateTable, []byte(checkpointKey), b.checkpoint.encode())
	return b.store.Commit(&update)
}
