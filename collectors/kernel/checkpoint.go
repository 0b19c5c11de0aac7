package kernel

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"time"

	"tallygate/platform/clock"
	"tallygate/spool"
)

const stateTable spool.Table = "kernel"

const (
	checkpointKey = "checkpoint"
	// A checkpoint between two tables is stored without Begun, as version 1, which earlier releases read.
	betweenTables = 1
	withinTable   = 2
)

// checkpoint is how far billing has come. It commits with the records that it covers.
type checkpoint struct {
	Epoch uint64
	// Generation is that of the last table committed. A table is cleared before the next is
	// read, so this is the only one that can be both in the spool and in the kernel.
	Generation uint64
	// Metered is a time, in Unix milliseconds, at which the datapath was known to be counting.
	Metered int64
	// Interfaces is a checksum of the configured names and patterns.
	Interfaces uint32
	// Boot and Uptime are the rest of Metered's stamp. Earlier releases neither write nor read them.
	Boot   clock.Boot
	Uptime time.Duration
	// Begun is the table that is billed in part, if there is one.
	Begun progress
}

func (c *checkpoint) metered() clock.Stamp {
	return clock.Stamp{Wall: c.Metered, Boot: c.Boot, Uptime: c.Uptime}
}

// progress is how many of a table's flows are committed.
type progress struct{ Generation, Flows uint64 }

// loadCheckpoint returns the zero value if the spool has none.
func loadCheckpoint(store spool.Store) (c checkpoint, err error) {
	stored, err := store.Get(stateTable, []byte(checkpointKey))
	if err != nil || stored == nil {
		return c, err
	}
	return decodeCheckpoint(stored)
}

func decodeCheckpoint(stored []byte) (c checkpoint, err error) {
	fields := make([]byte, binary.Size(c))
	copy(fields, stored[min(1, len(stored)):])
	_, _ = binary.Decode(fields, binary.BigEndian, &c) // there is room for every field
	if !bytes.Equal(stored, c.encode()) {
		return c, fmt.Errorf("the spool's state for collectors.kernel is not of version %d or %d; run the version that wrote it", betweenTables, withinTable)
	}
	return c, nil
}

func (c checkpoint) encode() []byte {
	encoded, _ := binary.Append([]byte{withinTable}, binary.BigEndian, c) // every field has a fixed size
	if c.Begun != (progress{}) {
		return encoded
	}
	encoded[0] = betweenTables
	unused := binary.Size(c.Begun)
	if c.Boot == 0 && c.Uptime == 0 {
		unused += binary.Size(c.Boot) + binary.Size(c.Uptime)
	}
	return encoded[:len(encoded)-unused]
}
