// Package subscribertest runs the real ledger on a model of the kernel and a real spool, so that
// a protocol's tests need no root and can kill the agent.
//
// All its clocks are the time package's. Inside testing/synctest they are fake: time.Sleep moves
// them, and synctest.Wait returns when the ledger has done all that it can.
package subscribertest

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"testing"

	"tallygate/agent/subscriber"
	"tallygate/platform/alarm"
	"tallygate/spool"
	"tallygate/spool/record"
	"tallygate/spool/spooltest"
)

// Gateway is a ledger, with the kernel and the disk that outlive it.
type Gateway struct {
	// Ledger is that of the latest Start.
	Ledger *subscriber.Ledger
	Kernel *Kernel
	// Store is nil in a gateway that OnDisk made.
	Store *spooltest.Store
	// Options may be changed before a Start. Their Store and Alarms are filled in, and so is a Log that is nil.
	Options subscriber.Options

	t      testing.TB
	store  store
	alarms *alarm.Set
	setup  func(*subscriber.Ledger)
	stop   func() error
}

// store is a spooltest.Store or a Disk.
type store interface {
	spool.Store
	FailAt(n int, stored bool)
	Records() []record.Record
}

// New starts a gateway that lasts as long as the test. setup registers protocols and observers
// with each new ledger, as a starting agent does.
func New(t testing.TB, options subscriber.Options, setup func(*subscriber.Ledger)) *Gateway {
	t.Helper()
	onFile := spooltest.New(t)
	g := newGateway(t, onFile, onFile.Alarms, options, setup)
	g.Store = onFile
	g.Start()
	return g
}

// OnDisk is New without a file, for tests that run by the thousand. It leaves Start to the caller.
func OnDisk(t testing.TB, disk *Disk, options subscriber.Options, setup func(*subscriber.Ledger)) *Gateway {
	return newGateway(t, disk, alarm.NewSet(silent), options, setup)
}

var silent = slog.New(slog.DiscardHandler)

func newGateway(t testing.TB, store store, alarms *alarm.Set, options subscriber.Options, setup func(*subscriber.Ledger)) *Gateway {
	g := &Gateway{Kernel: &Kernel{}, Options: options, t: t, store: store, alarms: alarms, setup: setup}
	g.Kernel.boot()
	t.Cleanup(g.Kill)
	return g
}

// Start starts a new ledger, after Kill or Stop.
func (g *Gateway) Start() {
	g.t.Helper()
	if err := g.TryStart(); err != nil {
		g.t.Fatal(err)
	}
}

// TryStart is Start for a ledger that may refuse to.
func (g *Gateway) TryStart() error {
	g.store.FailAt(0, false)
	options := g.Options
	options.Store, options.Alarms, options.Log = g.store, g.alarms, cmp.Or(options.Log, silent)
	ledger := subscriber.New(options)
	g.Ledger = ledger
	g.setup(ledger)
	if err := ledger.Start(subscriber.Host{Kernel: g.Kernel, Epoch: g.Kernel.epoch, Now: g.Kernel.Now}); err != nil {
		return err
	}
	g.Kernel.listen(ledger.Notice)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- ledger.Run(ctx) }()
	g.stop = func() error {
		cancel()
		return <-done
	}
	return nil
}

// Stop is SIGTERM. The kernel goes on enforcing.
func (g *Gateway) Stop() {
	g.t.Helper()
	if g.stop == nil {
		return
	}
	g.Kernel.listen(nil)
	if err := g.stop(); err != nil && !errors.Is(err, spooltest.ErrKilled) {
		g.t.Errorf("the ledger failed: %v", err)
	}
	g.stop = nil
}

// Kill is kill -9: nothing more is stored. To die at a chosen commit, call Store.FailAt first.
func (g *Gateway) Kill() {
	g.t.Helper()
	g.store.FailAt(1, false)
	g.Stop()
}

// Reboot kills the ledger, empties the kernel and starts again.
func (g *Gateway) Reboot() {
	g.t.Helper()
	g.Kill()
	g.Kernel.boot()
	g.Start()
}

// Usage returns the usage records so far.
func (g *Gateway) Usage() (usage []record.Usage) {
	for _, r := range g.store.Records() {
		if r.Template == record.UsageID {
			usage = append(usage, r.Usage())
		}
	}
	return usage
}
