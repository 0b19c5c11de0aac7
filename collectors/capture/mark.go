package capture

import (
	"encoding/binary"
	"fmt"
	"time"

	"tallygate/collectors/flow"
	"tallygate/spool"
)

// FilesTable has the progress through capture files.
const FilesTable spool.Table = "capture.files"

const (
	markFormat = 1
	// meterVersion must grow with any change that makes some capture give other records, or
	// the same in another order. TestMeterVersion notices most such changes.
	meterVersion = 1
)

// stage says how far the content before a mark has been accounted for.
type stage uint8

const (
	// finished: a file ended here, and all of it is in the spool. The mark stays for ever,
	// so that copies of the file are known too.
	finished stage = iota
	// paused: all before the mark is in the spool, and the file goes on. Like the stages below,
	// it serves one file only, and goes when that file's next mark is stored.
	paused
	// metering: some flows from before the mark were still in the cache.
	metering
	// flushing: likewise, and the cache was being emptied at the mark.
	flushing
)

// markKey identifies content, whatever file holds it.
type markKey struct {
	// Head is the hash of the content to the end of its first packet. It finds the few marks
	// that a file could match, without reading all of it.
	Head uint64
	position
	Stage stage
}

// replay is what it takes to bring the cache back to where it was at a mark.
type replay struct {
	Format, Meter uint8
	// From is the offset at which the cache was last empty.
	From int64
	// What has been committed since From.
	Records, Octets, Packets   uint64
	ActiveTimeout, IdleTimeout time.Duration
	MaxFlows                   int64
}

// mark is a file's progress. It is committed together with the records that it accounts for.
type mark struct {
	markKey
	replay
	path string // where the content was last seen
}

func newReplay(from int64, settings flow.Settings) replay {
	return replay{
		Format: markFormat, Meter: meterVersion, From: from,
		ActiveTimeout: settings.ActiveTimeout, IdleTimeout: settings.IdleTimeout, MaxFlows: int64(settings.MaxFlows),
	}
}

func (r *replay) settings() flow.Settings {
	return flow.Settings{ActiveTimeout: r.ActiveTimeout, IdleTimeout: r.IdleTimeout, MaxFlows: int(r.MaxFlows)}
}

// settled reports whether everything before the mark is in the spool.
func (m *mark) settled() bool { return m.Stage == finished || m.Stage == paused }

func (m *mark) put(update *spool.Update) {
	update.Put(FilesTable, encode(m.markKey), append(encode(m.replay), m.path...))
}

func (m *mark) delete(update *spool.Update) { update.Delete(FilesTable, encode(m.markKey)) }

// encode is big-endian, so that the marks of one head sort by offset and then by stage.
func encode[T uint64 | markKey | replay](value T) []byte {
	encoded, _ := binary.Append(nil, binary.BigEndian, value) // fails only for a type of no fixed size
	return encoded
}

// loadMarks returns the marks whose keys start with prefix.
func loadMarks(store spool.Store, prefix []byte) (marks []mark, err error) {
	err = store.Each(FilesTable, prefix, func(key, value []byte) error {
		var m mark
		_, keyErr := binary.Decode(key, binary.BigEndian, &m.markKey)
		size, valueErr := binary.Decode(value, binary.BigEndian, &m.replay)
		if keyErr != nil || valueErr != nil || m.Format != markFormat {
			return fmt.Errorf("it is not in format %d; a newer Tallygate may have written it", markFormat)
		}
		m.path = string(value[size:])
		marks = append(marks, m)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the stored progress of capture files: %w", err)
	}
	return marks, nil
}
