package ipfix

import (
	"slices"
	"time"

	"tallygate/lab/rig"
	"tallygate/spool"
)

// memorySpool is a spool with one consumer.
type memorySpool struct {
	blocks   []spool.Block
	head     uint64
	position uint64
	state    []byte
}

func (m *memorySpool) Head() (uint64, <-chan struct{}) { return m.head, nil }

func (m *memorySpool) Read(from uint64, into *spool.Block) (bool, error) {
	index := slices.IndexFunc(m.blocks, func(b spool.Block) bool { return from < b.First+uint64(b.Count) })
	if index >= 0 {
		*into = m.blocks[index]
	}
	return index >= 0, nil
}

func (m *memorySpool) Load() (uint64, []byte) { return m.position, m.state }

func (m *memorySpool) Save(position uint64, state []byte) error {
	m.position, m.state = position, state
	m.blocks = slices.DeleteFunc(m.blocks, func(b spool.Block) bool { return b.First+uint64(b.Count) <= position })
	return nil
}

// agent runs sessions as the driver does, on a simulation's clock, spool and socket.
type agent struct {
	*simulation
	bookmark *bookmark
	session  *session // nil between sessions
	records  *reader
	wakeAt   time.Time
}

func startAgent(s *simulation) *agent {
	loaded, err := loadBookmark(&s.spool, func() time.Time { return s.now })
	rig.Check(s.t, err)
	a := &agent{simulation: s, bookmark: loaded}
	a.save(loaded.saved)
	return a
}

func (a *agent) save(p progress) { rig.Check(a.t, a.bookmark.save(p)) }

func (a *agent) connect() {
	a.session = newSession(&a.settings, a.bookmark.drawnDomain, a.bookmark.saved.resume)
	if a.routed {
		a.session.expectLateErrors(a.bookmark.saved.keepFrom, a.chance(2))
	}
	a.records = &reader{spool: &a.spool, next: a.session.next.record}
	a.work()
}

// work turns until the session must wait.
func (a *agent) work() {
	for s := a.session; s != nil; s = a.session {
		s.observe(a.now, a.socket.queued())
		saveAt := a.bookmark.due(a.now, s.progress())
		if !saveAt.IsZero() && !saveAt.After(a.now) {
			a.save(s.progress())
		} else if message := s.compose(a.now, a.records); message != nil {
			written := a.socket.write(message)
			if s.wrote(a.now, written); written < len(message) {
				a.disconnect()
			}
		} else if !s.passOver(a.records.next) {
			if a.wakeAt = earlier(s.wake(a.now), saveAt); !a.wakeAt.IsZero() && !a.wakeAt.After(a.now) {
				a.fail("the session spins")
			}
			return
		}
	}
}

func (a *agent) disconnect() {
	bounce := a.socket.firstBounce()
	if bounce == nil {
		a.session.observe(a.now, a.socket.queued())
	}
	if bounce != nil && bounce.HostUnreachable && a.session.doubted != nil {
		a.count("doubts after a kill")
		a.done, a.renumbered = 0, true
	}
	a.save(a.session.end(bounce))
	a.socket.close(false)
	a.session, a.wakeAt = nil, time.Time{}
}
