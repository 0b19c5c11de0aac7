package client

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"
)

const stateVersion = 1

const (
	// reservation is how far ahead of the sender the saved mark is put, in records. It is renewed
	// at half, so that sending does not wait for the disk.
	reservation = 1 << 19
	// saveInterval spaces the saves that only note progress through a backlog.
	saveInterval = 250 * time.Millisecond
)

// state is what a session keeps with its cursor.
type state struct {
	Version int `json:"version"`
	numbering
	// Reserved is above every record that may be sent before the next save.
	Reserved    uint64 `json:"reserved"`
	ConfigID    uint8  `json:"configId"`
	Fingerprint uint64 `json:"fingerprint"`
	// Declined is the keys that the servers have had disabled.
	Declined keySet `json:"declined"`
	// Wishes is empty in a state that was saved before they were kept. Declined then holds until a server answers.
	Wishes wishes `json:"wishes,omitempty"`
}

func newState(now time.Time, firstDSN uint32, position uint64) state {
	return state{Version: stateVersion, numbering: numbering{
		BootTime: uint32(now.Unix()), FirstDSN: firstDSN, Position: place{ID: position},
	}}
}

func decodeState(stored []byte) (s state, err error) {
	if err := json.Unmarshal(stored, &s); err != nil {
		return state{}, fmt.Errorf("its state in the spool cannot be read: %w", err)
	}
	if s.Version != stateVersion {
		return state{}, fmt.Errorf("its state in the spool has version %d, and this program reads version %d", s.Version, stateVersion)
	}
	return s, nil
}

// snapshot is a state on its way to the disk.
type snapshot struct {
	state
	revision int
}

// saving is a machine's dealings with the disk. One save is under way at a time.
type saving struct {
	// revision counts the changes that must be on disk before anything more goes on the wire.
	revision int
	reserved uint64
	durable  snapshot
	saveBusy bool
	saveAt   time.Time // when progress alone is next worth a save
}

func (s *saving) settled() bool { return s.durable.revision == s.revision }

func (m *machine) snapshot() snapshot {
	numbering := m.ledger.numbering
	numbering.Epochs = slices.Clone(numbering.Epochs)
	return snapshot{revision: m.revision, state: state{
		Version: stateVersion, numbering: numbering, Reserved: max(m.reserved, m.ledger.mark),
		ConfigID: m.latest.configID, Fingerprint: m.latest.fingerprint, Declined: m.latest.declined, Wishes: m.wishes,
	}}
}

// reserve keeps the saved mark ahead of the sender while there is a server to send to.
func (m *machine) reserve() {
	if next := m.ledger.next.ID; m.active != nil && m.reserved < next+reservation/2 {
		m.reserved = next + reservation
	}
}

// nextSave returns a state that is due to be saved. The caller reports back with saved.
func (m *machine) nextSave(now time.Time) (snapshot, bool) {
	urgent := !m.settled() || max(m.reserved, m.ledger.mark) != m.durable.Reserved
	progress := m.ledger.Position != m.durable.Position || m.ledger.Acked != m.durable.Acked
	if m.saveBusy || !urgent && !progress {
		return snapshot{}, false
	}
	if !urgent && m.hasBacklog() && !m.due(now, m.saveAt) {
		return snapshot{}, false
	}
	m.saveBusy, m.saveAt = true, now.Add(saveInterval)
	return m.snapshot(), true
}

func (m *machine) saved(s snapshot) {
	m.saveBusy, m.durable = false, s
	if m.settled() {
		m.templates = m.latest
	}
}

// lastSave returns the exact state of a machine that will send no more, and whether it needs saving.
func (m *machine) lastSave() (snapshot, bool) {
	m.reserved = m.ledger.mark
	s := m.snapshot()
	return s, !m.settled() || s.Reserved != m.durable.Reserved || s.Position != m.durable.Position || s.Acked != m.durable.Acked
}
