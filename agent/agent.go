// Package agent is the daemon: it wires the components together, and starts and stops them in order.
//
// Begin with newParts, in parts.go: it lists what starts, in which order, and which changes restart it.
// Each feature's steps are in a file of its name. A start and a reload are both switchParts. change.go
// compares two configurations, reload.go puts one in force, and managed.go holds those from the API.
package agent

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"tallygate/agent/access"
	"tallygate/agent/api"
	"tallygate/agent/config"
	"tallygate/agent/diameter"
	"tallygate/agent/forecast"
	"tallygate/agent/gy"
	"tallygate/agent/identity"
	"tallygate/agent/subscriber"
	"tallygate/collectors/capture"
	"tallygate/collectors/conntrack"
	"tallygate/collectors/refused"
	"tallygate/exporter/crane/client"
	"tallygate/exporter/ipfix"
	"tallygate/platform/alarm"
	"tallygate/platform/audit"
	"tallygate/platform/datapath"
	"tallygate/spool"
)

// lastDelivery is how long a stopping agent lets connected servers take the final records.
const lastDelivery = 2 * time.Second

// Options configures an agent.
type Options struct {
	// Revision is the configuration to start with.
	Revision *config.Revision
	Version  string
	Log      *slog.Logger
	// Cancel, once it is closed, makes a long Start end with context.Canceled.
	Cancel <-chan struct{}
}

// Agent is a started daemon.
type Agent struct {
	version string
	Log     *slog.Logger
	started time.Time
	alarms  *alarm.Set
	spool   *spool.Spool
	// witnesses tell the next process whether its spool is still this one.
	witnesses *identity.Witnesses
	server    *api.Server
	watch     watching
	// namer is the ledger for the sources that outlive it.
	namer atomic.Pointer[subscriber.Ledger]
	// deductor takes the datapath's drops off the records of those sources.
	deductor refused.Deductor
	order    audit.Order
	// gySuccession outlives each Gy client.
	gySuccession gy.Succession
	// swapping is nil unless a reload holds mu, or waits for it.
	swapping atomic.Pointer[swap]
	// closing refuses new subscribers, while the last are ended.
	closing atomic.Bool
	// failed ends when a task returns an error.
	failed context.Context
	fail   context.CancelFunc

	// changing is held for the whole of a start or a reload. It comes before mu.
	changing    sync.Mutex
	final       bool            // no more reloads
	fatal       error           // why a reload has ended the agent
	cancelStart <-chan struct{} // nil once the agent has started
	goingBack   bool            // the configuration that is being started was in force before

	// mu guards the rest, which only the holder of changing writes. It is held while components are swapped.
	mu sync.RWMutex
	configuration
	parts []*part
	// Each component is nil unless it is configured.
	crane     *client.Client
	ipfix     *ipfix.Exporter
	diameter  *diameter.Node
	conntrack *conntrack.Source
	capture   *capture.Live
	files     *fileReading
	keeper    *access.Keeper
	gateway
}

// gateway is the components that share the datapath or the ledger.
type gateway struct {
	datapath *datapath.Datapath
	ledger   *subscriber.Ledger
	credit   *datapath.Credit
	gy       *gy.Client
	radius   *radiusParts
	pcn      pcnRoles
	forecast *forecast.Forecast
}

func newAgent(options Options) *Agent {
	a := &Agent{version: options.Version, Log: options.Log, started: time.Now(), alarms: alarm.NewSet(options.Log), parts: newParts()}
	a.inForce, a.since = options.Revision, a.started
	a.failed, a.fail = context.WithCancel(context.Background())
	return a
}

// Start puts every source and listener in place, the control socket last. Run or RunOnce must follow.
func Start(options Options) (*Agent, error) {
	a := newAgent(options)
	a.changing.Lock()
	defer a.changing.Unlock()
	a.logWarnings(Warnings(a.inForce))
	var err error
	a.cancelStart = options.Cancel
	a.locked(func() { err = a.switchParts(changeBetween(a.inForce, a.inForce)) })
	a.cancelStart, a.goingBack = nil, false
	if err == nil {
		err = a.witnesses.Announced()
	}
	if err != nil {
		a.final = true
		if a.failed.Err() != nil && errors.Is(err, context.Canceled) {
			err = a.fatal // the start was not called off: a component that had started failed, and its error is the one to give
		}
		return nil, errors.Join(err, a.stopParts(false), a.stopParts(true))
	}
	a.removeTrialNote()
	a.Log.Info("ready", "version", a.version, "state_dir", a.inForce.StateDir, "configuration", sourceOf(a.inForce))
	return a, nil
}

func (a *Agent) logWarnings(warnings []string) {
	for _, warning := range warnings {
		a.Log.Warn("configuration", "warning", warning)
	}
}

// Run serves until the context ends or a component fails. It then flushes the flows to the spool and stops.
func (a *Agent) Run(ctx context.Context) error {
	ctx, cancel := a.untilFailure(ctx)
	defer cancel()
	<-ctx.Done()
	a.endReloads()
	return a.stop()
}

// RunOnce stops when the capture files are read and every record is acknowledged. Ending sooner is an error.
func (a *Agent) RunOnce(ctx context.Context) error {
	ctx, cancel := a.untilFailure(ctx)
	defer cancel()
	a.endReloads()
	filesErr := errors.Join(a.files.wait(ctx), a.pcn.replay.wait(ctx))
	finished := a.deliver(ctx, a.allExporters()) == nil
	if err := errors.Join(a.stop(), filesErr); err != nil || finished {
		return err
	}
	return errors.New("stopped before everything was read and acknowledged; the next run carries on from here")
}

func (a *Agent) untilFailure(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(a.failed, cancel)
	return ctx, cancel
}

// endReloads waits for one that is under way. The components then stay as they are.
func (a *Agent) endReloads() {
	a.changing.Lock()
	defer a.changing.Unlock()
	a.final = true
}

func (a *Agent) stop() error {
	defer a.fail()
	a.Log.Info("stopping")
	if a.trial != nil && a.failed.Err() == nil {
		defer a.closeSessionsBefore(a.trial.fallback.Config)() // the next start rolls back
	}
	err := a.stopParts(false)
	if a.failed.Err() == nil {
		ctx, cancel := context.WithTimeout(a.failed, lastDelivery)
		defer cancel()
		_ = a.deliver(ctx, a.exportersWithPeers()) // what is left stays in the spool
	}
	err = errors.Join(a.fatal, err, a.stopParts(true))
	a.Log.Info("stopped", "undelivered_records", a.spool.Status().Records)
	return err
}
