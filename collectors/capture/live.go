package capture

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"tallygate/collectors"
	"tallygate/collectors/flow"
	"tallygate/collectors/packet"
	"tallygate/platform/clock"
	"tallygate/platform/intake"
	"tallygate/platform/links"
	"tallygate/platform/logs"
	"tallygate/platform/ring"
	"tallygate/spool/record"
)

// housekeepingInterval is how often flows are expired, drops are read and records are committed.
const housekeepingInterval = 500 * time.Millisecond

// LiveOptions configures the source that captures on interfaces.
type LiveOptions struct {
	collectors.Options
	// Interfaces are names or glob patterns.
	Interfaces []string
	// Subscribers are the interfaces that face subscribers, in the same form.
	Subscribers []string
	// Tap may be nil.
	Tap Tap
}

// Live is the source that meters both directions of interfaces through a packet ring.
type Live struct {
	*station
	log    *slog.Logger
	roster *roster
	sieve  *sieve
	tap    Tap
	// retuned is options that the capture's goroutine has yet to take up.
	retuned atomic.Pointer[LiveOptions]
	clock   liveClock
	batch   batch
	// lastIndex, lastMember and lastLink save look-ups for each packet. They last for one block.
	lastIndex  int
	lastMember member
	lastLink   *intake.Intake
	// safeUntil is a time before which every packet is in a record.
	safeUntil int64
	// dropsRead is when the kernel's drops were last read.
	dropsRead int64

	// Under the station's lock.
	epoch   int64
	dropped uint64
}

var _ collectors.Source = (*Live)(nil)

// OpenLive starts capturing in the calling thread's network namespace. An interface that does not
// exist yet raises an alarm, and is captured when it appears.
func OpenLive(options LiveOptions) (*Live, error) {
	patterns := links.Patterns(options.Interfaces)
	if err := patterns.Validate(); err != nil {
		return nil, err
	}
	l := &Live{station: newStation("capture.interfaces", options.Options), log: logs.Throttled(options.Log), tap: options.Tap}
	l.cache, l.describe = l.newCache(), l.record
	l.clock.read()
	l.clock.reached, l.safeUntil, l.dropsRead = l.clock.now, l.clock.now, l.clock.now
	var err error
	l.sieve, err = openSieve(options.Alarms)
	if err != nil {
		return nil, err
	}
	l.sieve.subscribers = options.Subscribers
	l.roster, err = openRoster(patterns, options.Alarms, l.log)
	if err != nil {
		return nil, errors.Join(err, l.sieve.close())
	}
	gap, err := markRunning(l.store, clock.Now())
	if err != nil {
		return nil, errors.Join(err, l.roster.close(), l.sieve.close())
	}
	if gap != nil {
		l.log.Warn("nothing was capturing; the time is reported as a gap", "since", time.UnixMilli(gap.Start))
	}
	if !l.roster.ring.SeesOffloads() {
		l.log.Warn("this kernel does not describe offloaded buffers, so each counts as one packet; " +
			"turn offload off with: ethtool -K INTERFACE gro off gso off tso off")
	}
	return l, nil
}

func (l *Live) newCache() *flow.Cache {
	return flow.New(l.settings, func(f *flow.Flow) { l.keepLocked(f, l.commit) })
}

// Retune changes the interfaces, the timeouts, the limit on flows and the tap. The ring stays open, so there is no gap.
func (l *Live) Retune(options LiveOptions) error {
	patterns := links.Patterns(options.Interfaces)
	if err := patterns.Validate(); err != nil {
		return err
	}
	l.retuned.Store(&options)
	return l.roster.choose(patterns)
}

// takeUp ends every flow if the settings differ, since a cache keeps its own.
func (l *Live) takeUp(options *LiveOptions) {
	l.tap, l.sieve.subscribers = options.Tap, options.Subscribers
	if settings := settingsOf(options.Options); settings != l.settings {
		l.locked(func() {
			l.cache.Flush()
			l.settings = settings
			l.cache = l.newCache()
		})
	}
}

// Run implements collectors.Source.
func (l *Live) Run(ctx context.Context) error {
	// The roster outlives ctx, since draining the ring may need news of an interface.
	following, stopFollowing := context.WithCancel(context.WithoutCancel(ctx))
	followed := make(chan error)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	for _, follow := range []func(context.Context) error{l.roster.follow, l.sieve.follow} {
		go func() {
			err := follow(following)
			stop()
			followed <- err
		}()
	}
	stopped := make(chan error)
	context.AfterFunc(ctx, func() { stopped <- l.roster.ring.Stop() })
	err := l.capture()
	stopFollowing()
	return errors.Join(err, <-followed, <-followed, <-stopped, l.finish(err == nil), l.roster.close(), l.sieve.close())
}

// capture meters until the ring is stopped and empty.
func (l *Live) capture() error {
	due, visit := time.Now().Add(housekeepingInterval), l.visit
	for l.failure() == nil {
		found, err := l.roster.ring.Read(due, visit)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read the packet ring: %w", err)
		}
		if l.retuned.Load() != nil {
			l.takeUp(l.retuned.Swap(nil))
		}
		if found {
			l.count()
		}
		if now := time.Now(); !now.Before(due) {
			due = now.Add(housekeepingInterval)
			if err := l.keepHouse(found); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *Live) visit(p *ring.Packet) {
	if l.lastIndex == 0 {
		l.clock.read()
	}
	if p.Interface != l.lastIndex {
		l.lastIndex, l.lastMember = p.Interface, l.roster.await(p.Interface)
		l.lastLink = l.sieve.link(p.Interface)
	}
	frame := packet.Frame{
		Link: packet.LinkNone, Protocol: p.Protocol, Data: p.Data, Length: p.Length, TrustLength: true,
		Time: l.clock.place(p.Time), Interface: uint32(p.Interface), Egress: p.Outgoing, StrippedVLAN: p.VLAN,
		Offload: packet.Offload{SegmentSize: p.SegmentSize, TCP: p.TCP, Transport: p.Transport},
	}
	if p.Ethernet {
		frame.Link = packet.LinkEthernet
	}
	if frame.Time <= l.lastMember.until && l.sieve.passes(l.lastLink, p) {
		l.batch.decode(&frame)
	}
}

func (l *Live) count() {
	l.locked(func() {
		l.epoch = l.clock.epoch
		l.totals.Add(&l.batch.totals)
		l.cache.Add(l.batch.packets)
	})
	if l.tap != nil {
		l.tap.Add(l.batch.packets, l.clock.epoch)
	}
	l.batch.reset()
	l.lastIndex = 0
}

func (l *Live) record(f *flow.Flow) record.Flow {
	return f.Record(l.epoch, l.roster.name(int(f.Interface)))
}

// keepHouse expires flows only as far as the ring has been read, which is to the present if it is empty.
func (l *Live) keepHouse(busy bool) error {
	if l.clock.read(); !busy {
		l.clock.reached = max(l.clock.reached, l.clock.now-2*int64(ring.Latency))
	}
	l.sieve.keepHouse(time.Now())
	reached := l.clock.reached
	if l.tap != nil {
		l.tap.Advance(l.clock.epoch + reached)
	}
	l.locked(func() {
		l.epoch = l.clock.epoch
		l.cache.Expire(reached)
	})
	settled := reached - reorderLimit - int64(l.settings.ActiveTimeout)
	l.roster.forget(settled)
	if l.cache.Len() == 0 {
		settled = reached
	}
	l.safeUntil = max(l.safeUntil, settled)
	err := l.reportDrops()
	if !l.pending.Empty() {
		l.commit()
	}
	return err
}

func (l *Live) reportDrops() error {
	dropped, err := l.roster.ring.Drops()
	if dropped > 0 {
		l.pending.Records.AddOverflow(&record.Overflow{
			Cause: record.CaptureDrop, UnmeasuredPackets: dropped,
			Start: l.clock.unixMilli(l.dropsRead), End: l.clock.unixMilli(l.clock.now),
		})
		l.locked(func() { l.dropped += dropped })
		l.log.Warn("the kernel dropped packets before they were metered", "packets", dropped)
	}
	l.dropsRead = l.clock.now
	return err
}

func (l *Live) commit() {
	putRunning(l.pending, stampOf(l.safeUntil))
	l.startCommit()
}

// finish commits all that is left. If the ring was drained, the gap that the next start reports begins only now.
func (l *Live) finish(drained bool) error {
	l.clock.read()
	l.locked(l.cache.Flush)
	err := l.reportDrops()
	if drained && err == nil {
		putRunning(l.pending, stampOf(l.clock.now))
	}
	l.startCommit()
	if failed := l.awaitCommit(); failed != nil {
		return errors.Join(err, fmt.Errorf("store the captured flows: %w", failed))
	}
	return err
}

// Status implements collectors.Source.
func (l *Live) Status() collectors.Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.statusLocked(l.roster.count(), collectors.Counter{Name: "dropped_packets", Value: l.dropped})
}
