// Package kernel turns the eBPF datapath's flow tables into records. The kernel counts whether
// or not the agent is running, and each table is billed once.
package kernel

import (
	"context"
	"errors"
	"sync"
	"time"

	"tallygate/collectors"
	"tallygate/platform/alarm"
	"tallygate/platform/clock"
	"tallygate/platform/datapath"
	"tallygate/spool/record"
)

// AlarmSwapFailed means that flows are being counted but cannot be read out.
const AlarmSwapFailed alarm.Name = "flow_swap_failed"

// Options configures the source.
type Options struct {
	collectors.Options
	// Datapath stays the caller's to run, and to close after the source's Run has returned.
	Datapath *datapath.Datapath
	// Interfaces holds names and patterns. Both directions of each are metered.
	Interfaces []string
	// UserName, if set, names the subscriber that has or had a handle, or returns "". It is called
	// for each flow that has one, from any goroutine, and until its table is billed.
	UserName func(handle uint32) string
}

// Source meters interfaces with the datapath.
type Source struct {
	options Options
	tables  *datapath.FlowTables
	claim   *datapath.Claim
	biller  *biller
	ranking ranking
	atOpen  datapath.Counters

	mu sync.Mutex
	// latest is the last reading of the counters, and atSwap the one just before the last swap.
	latest, atSwap datapath.Counters
	swaps          uint64
	// stopped says that Run has returned, so that the datapath may be closed.
	stopped bool
}

var _ collectors.Source = (*Source)(nil)

// Open starts metering, or carries on where an earlier process left off.
func Open(options Options) (*Source, error) {
	s := &Source{options: options}
	var err error
	if s.biller, err = newBiller(options.Store); err != nil {
		return nil, err
	}
	s.biller.names, s.ranking.names = options.UserName, options.UserName
	if s.atOpen, err = options.Datapath.Counters(); err != nil {
		return nil, err
	}
	s.latest, s.atSwap = s.atOpen, s.atOpen
	if s.tables, s.claim, err = options.Datapath.CountFlows(options.Interfaces, options.MaxFlows); err != nil {
		return nil, err
	}
	s.ranking.use(s.tables)
	err = s.biller.passOverDoubtful(s.tables, options.Log)
	if err != nil {
		return nil, err
	}
	err = s.biller.resume(start{
		epoch: options.Datapath.Epoch(), interfaces: options.Interfaces,
		newTables: s.tables.Fresh(), newlyAttached: !s.claim.Continuous(),
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Run implements collectors.Source. The programs go on counting after it returns.
func (s *Source) Run(ctx context.Context) error {
	plan := newSchedule(s.options.Options, datapath.Now())
	poll := time.NewTicker(plan.poll)
	defer poll.Stop()
	defer s.release()

	// The first swap bills what was counted while no agent was running.
	reason, due := record.ActiveTimeout, true
	for {
		if due {
			if err := s.swapAndBill(reason); err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return s.stop()
		case <-poll.C:
		}
		if err := s.reportLapse(); err != nil {
			return err
		}
		reason, due = plan.advance(datapath.Now(), s.sinceSwap())
	}
}

// swapAndBill outlasts a failed swap, which loses nothing.
func (s *Source) swapAndBill(reason record.EndReason) error {
	if err := s.swap(); err != nil {
		s.options.Alarms.Raise(AlarmSwapFailed, "", "flows are counted, but no records are made: "+err.Error())
	} else {
		s.options.Alarms.Clear(AlarmSwapFailed, "")
	}
	return s.biller.billRetired(s.tables, reason, s.options.IdleTimeout)
}

func (s *Source) swap() error {
	// Read first: whatever reaches the new table then shows in the counters.
	s.mu.Lock()
	before := s.readLocked()
	s.mu.Unlock()
	if err := s.tables.Swap(); err != nil {
		return err
	}
	s.mu.Lock()
	s.atSwap = before
	s.swaps++
	s.mu.Unlock()
	s.ranking.use(s.tables)
	return nil
}

func (s *Source) stop() error {
	swapErr := s.swap()
	if err := s.reportLapse(); err != nil {
		return err
	}
	return errors.Join(swapErr, s.biller.finish(s.tables, s.options.IdleTimeout))
}

func (s *Source) reportLapse() error {
	if since, lapsed := s.claim.TakeLapse(); lapsed {
		return s.biller.reportGap(clock.Now().Add(since - datapath.Now()))
	}
	return nil
}

func (s *Source) sinceSwap() datapath.Counters {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.readLocked().Since(s.atSwap)
}

// release keeps Status and Largest away from the datapath.
func (s *Source) release() {
	s.ranking.use(nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readLocked()
	s.stopped = true
}

// readLocked falls back on the last reading.
func (s *Source) readLocked() datapath.Counters {
	if s.stopped {
		return s.latest
	}
	if counters, err := s.options.Datapath.Counters(); err == nil {
		s.latest = counters
	}
	return s.latest
}

// Status implements collectors.Source.
func (s *Source) Status() collectors.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.readLocked()
	total := now.Since(s.atOpen)
	return collectors.Status{
		Source: "kernel", Octets: total.Octets, Packets: total.Packets,
		Flows: int(now.Since(s.atSwap).Flows), Inputs: s.claim.Attached(),
		Counters: []collectors.Counter{
			{Name: "overflow_octets", Value: total.OverflowOctets},
			{Name: "overflow_packets", Value: total.OverflowPackets},
			{Name: "not_ip_frames", Value: total.NotIP},
			{Name: "malformed_frames", Value: total.Malformed},
			{Name: "gaps", Value: s.biller.gaps.Load()},
			{Name: "table_swaps", Value: s.swaps},
			{Name: "link_resyncs", Value: s.options.Datapath.LinkResyncs()},
		},
	}
}

// Largest implements collectors.Source.
func (s *Source) Largest(n int) []record.Flow { return s.ranking.largest(n) }
