package kernel

import (
	"encoding/binary"
	"fmt"

	"tallygate/spool"
)

const stateTable spool.Table = "kernel"

const (
	checkpointKey     = "checkpoint"
	checkpointVersion = 1
)

// checkpoint is how far billing has come. It commits with the records that it covers.
type checkpoint struct {
	Version uint8
	Epoch   uint64
	// Generation is that of the last table committed. A table is cleared before the next is
	// read, so this is the only one that can be both in the spool and in the kernel.
	Generation uint64
	// Metered is a time, in Unix milliseconds, at which the datapath was known to be counting.
	Metered int64
	// Interfaces is a checksum of the configured names and patterns.
	Interfaces uint32
}

// loadCheckpoint returns the zero value if the spool has none.
func loadCheckpoint(store spool.Store) (c checkpoint, err error) {
	stored, err := store.Get(stateTable, []byte(checkpointKey))
	if err != nil || stored == nil {
		return c, err
	}
	return decodeCheckpoint(stored)
}

func decodeCheckpoint(stored []byte) (c checkpoint, err error) {
	if _, err := binary.Decode(stored, binary.BigEndian, &c); err != nil || c.Version != checkpointVersion {
		return c, fmt.Errorf("the spool's state for collectors.kernel is not of version %d; run the version that wrote it", checkpointVersion)
	}
	return c, nil
}

func (c checkpoint) encode() []byte {
	c.Version = checkpointVersion
	encoded, _ := binary.Append(nil, binary.BigEndian, c) // every field has a fixed size
	return encoded
}
