// Package conntrack meters traffic from the counters of the kernel's connection tracking.
// It bills the growth of each counter over a stored baseline, and never zeroes one.
package conntrack

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"tallygate/collectors"
	"tallygate/platform/alarm"
	"tallygate/platform/conntrack"
	"tallygate/platform/host"
	"tallygate/platform/logs"
	"tallygate/spool/record"
)

// DefaultReceiveBuffer holds some ten thousand events. It takes memory only while it holds them.
const DefaultReceiveBuffer = 8 << 20

// FlowSize is about how many bytes of memory a connection takes, up to MaxFlows of them.
const FlowSize = 400

const (
	noCountersAlarm alarm.Name = "conntrack_no_counters"
	tableFullAlarm  alarm.Name = "conntrack_max_flows"
)

// Options configures the source.
type Options struct {
	collectors.Options
	// ReceiveBuffer is the size of the socket's queue of events, or 0 for the default.
	ReceiveBuffer int
}

// Source is the conntrack source.
type Source struct {
	options Options
	table   *conntrack.Table
	status  atomic.Pointer[collectors.Status]

	// These belong to Run.
	interval              time.Duration
	nextSweep, lastCommit time.Time
	overrunsAtSweep       uint64
	failure               error // of a commit

	// mu is held while the ledger changes, but never across a commit.
	mu     sync.Mutex
	ledger *ledger
}

// Open starts metering the calling thread's network namespace.
func Open(options Options) (*Source, error) {
	options.Log = logs.Throttled(options.Log)
	if err := checkHost(options); err != nil {
		return nil, err
	}
	boot, err := host.BootID()
	if err != nil {
		return nil, err
	}
	buffer := cmp.Or(options.ReceiveBuffer, DefaultReceiveBuffer)
	table, err := conntrack.Open(buffer)
	if err != nil {
		return nil, err
	}
	if table.Buffer() < buffer {
		options.Log.Warn("conntrack's receive buffer is smaller than asked for",
			"granted", table.Buffer(), "mend", fmt.Sprint("sysctl -w net.core.rmem_max=", buffer))
	}
	s := &Source{
		options: options, table: table,
		ledger: newLedger(boot, options.ActiveTimeout.Milliseconds(), options.IdleTimeout.Milliseconds(), options.MaxFlows),
	}
	if err := s.start(); err != nil {
		return nil, errors.Join(err, table.Close())
	}
	return s, nil
}

func checkHost(options Options) error {
	if err := host.Require("reading conntrack", host.NetAdmin); err != nil {
		return err
	}
	for _, finding := range append(conntrack.Inspect(), conntrack.InspectOffloads()...) {
		switch finding.Level {
		case host.Broken:
			return errors.New(finding.String())
		case host.Warning:
			options.Log.Warn("conntrack may miss traffic", "detail", finding.String())
		case host.Note:
			options.Log.Info("conntrack may be inexact", "detail", finding.String())
		case host.OK:
		}
	}
	return nil
}

// Retune changes the timeouts and the limit on connections from the next sweep on, with no gap.
func (s *Source) Retune(options collectors.Options) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ledger.active, s.ledger.idle = options.ActiveTimeout.Milliseconds(), options.IdleTimeout.Milliseconds()
	s.ledger.maxAccounts = options.MaxFlows
}

// Status implements collectors.Source.
func (s *Source) Status() collectors.Status { return *s.status.Load() }

func (s *Source) publish() {
	l := s.ledger
	s.status.Store(&collectors.Status{
		Source: "conntrack", Octets: l.totals.octets, Packets: l.totals.packets, Flows: len(l.accounts) + len(l.shelved),
		Counters: []collectors.Counter{
			{Name: "event_overruns", Value: l.totals.overruns},
			{Name: "repeated_events", Value: l.totals.repeated},
			{Name: "vanished_connections", Value: l.totals.vanished},
			{Name: "counter_resets", Value: l.totals.resets},
			{Name: "uncounted_connections", Value: l.totals.bare},
		},
	})
}

// Largest implements collectors.Source.
func (s *Source) Largest(n int) []record.Flow {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ledger.largest(n)
}

// report tells the operator what a sweep met.
func (s *Source) report(met census) {
	alarms := s.options.Alarms
	if met.bare > 0 {
		alarms.Raise(noCountersAlarm, "", fmt.Sprintf(
			"%d connections have no counters and go unmetered until they end: they began while nf_conntrack_acct was 0", met.bare))
	} else {
		alarms.Clear(noCountersAlarm, "")
	}
	if met.surplus > 0 {
		alarms.Raise(tableFullAlarm, "", fmt.Sprintf(
			"%d connections are past collectors.max_flows, or what memory allows: they are billed in full, but more slowly", met.surplus))
	} else {
		alarms.Clear(tableFullAlarm, "")
	}
}
