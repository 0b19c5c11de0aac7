package capture

import (
	"sync"
	"sync/atomic"

	"tallygate/collectors"
	"tallygate/collectors/flow"
	"tallygate/spool"
	"tallygate/spool/record"
)

// recordsPerCommit makes a commit's two syncs cheap beside its records.
const recordsPerCommit = 8192

// FlowSize is about how many bytes of memory an open flow takes, with its slots and timers.
const FlowSize = 200

// station is what both sources are built on: a cache that other goroutines may look into,
// and a way to the spool that overlaps each commit with metering.
type station struct {
	source   string
	store    spool.Store
	settings flow.Settings

	// pending collects the next commit, while committing is on its way to the disk.
	pending, committing *spool.Update
	commitSize          int
	inFlight            sync.WaitGroup
	failed              atomic.Pointer[error] // the first commit error, after which nothing is committed

	// mu is held while the cache changes, but never while waiting for the disk.
	mu       sync.Mutex
	cache    *flow.Cache
	describe func(*flow.Flow) record.Flow
	totals   Totals
	// evicted counts the flows that left early because the cache was full.
	evicted uint64
}

func newStation(source string, options collectors.Options) *station {
	return &station{
		source: source, store: options.Store, settings: settingsOf(options),
		pending: new(spool.Update), committing: new(spool.Update), commitSize: recordsPerCommit,
	}
}

func settingsOf(options collectors.Options) flow.Settings {
	return flow.Settings{ActiveTimeout: options.ActiveTimeout, IdleTimeout: options.IdleTimeout, MaxFlows: options.MaxFlows}.Effective()
}

func (s *station) locked(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// keepLocked adds a flow to the pending update. When that is full it calls commit, with the lock released.
func (s *station) keepLocked(f *flow.Flow, commit func()) {
	finished := s.describe(f)
	s.pending.Records.AddFlow(&finished)
	if f.Reason == record.LackOfResources {
		s.evicted++
	}
	if s.pending.Records.Len() >= s.commitSize {
		s.mu.Unlock()
		defer s.mu.Lock()
		commit()
	}
}

// startCommit sends the pending update on its way, once the one before has arrived.
func (s *station) startCommit() {
	if s.awaitCommit() == nil && !s.pending.Empty() {
		s.pending, s.committing = s.committing, s.pending
		update := s.committing
		s.inFlight.Go(func() {
			if err := s.store.Commit(update); err != nil {
				s.failed.Store(&err)
			}
		})
	}
	s.pending.Reset()
}

func (s *station) awaitCommit() error {
	s.inFlight.Wait()
	return s.failure()
}

func (s *station) failure() error {
	if failed := s.failed.Load(); failed != nil {
		return *failed
	}
	return nil
}

// statusLocked adds the counters that both sources have to a source's own.
func (s *station) statusLocked(inputs int, counters ...collectors.Counter) collectors.Status {
	status := collectors.Status{
		Source: s.source, Octets: s.totals.Octets, Packets: s.totals.Packets, Inputs: inputs,
		Counters: append(counters, collectors.Counter{Name: "flows_exported_early", Value: s.evicted}),
	}
	if s.cache != nil {
		status.Flows = s.cache.Len()
	}
	for outcome, count := range s.totals.Frames.Skipped {
		status.Counters = append(status.Counters, collectors.Counter{Name: "skipped_" + outcome.String(), Value: count})
	}
	return status
}

// Largest implements collectors.Source.
func (s *station) Largest(n int) []record.Flow {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cache == nil || n <= 0 {
		return nil
	}
	largest := collectors.Largest{N: n}
	for f := range s.cache.All {
		if largest.Admits(f.Octets) {
			largest.Add(s.describe(f))
		}
	}
	return largest.Flows()
}
