package agent

import (
	"errors"
	"slices"

	"tallygate/agent/config"
	"tallygate/agent/memory"
	"tallygate/collectors"
	"tallygate/platform/alarm"
)

// part is components that start and stop together. Each survives that without loss, as it survives a kill.
type part struct {
	name  string
	steps []step
	// outlivesSources is set for the spool and its readers, which stop last.
	outlivesSources bool
	// restarts says whether a change needs the part stopped and started. If it is nil, none does.
	restarts func(change) bool
	// forget drops the agent's pointers to the stopped components.
	forget func(*Agent)
	// retune gives a part that keeps running its share of a new configuration.
	retune step

	running *assembly // nil while it is stopped
}

type step func(*assembly) error

// assembly is one run of a part: the configuration that it started with, and what it has started.
type assembly struct {
	*Agent
	Config    *config.Config
	tasks     *tasks
	alarms    *alarm.Set
	sources   []collectors.Source
	exporters []exporter
}

func (a *assembly) spareMemory() error {
	memory.Pace(a.Config.Subscribers != nil)
	return nil
}

// newParts lists the parts in the order in which they start.
func newParts() []*part {
	return []*part{
		{name: "spool", outlivesSources: true, steps: []step{(*assembly).startSpool, (*assembly).scrubSpool, (*assembly).noticeTrial}},
		{
			name: "crane", outlivesSources: true, steps: []step{(*assembly).startCRANE}, retune: (*assembly).retuneCRANE,
			restarts: onChangeOf("crane.listen", "crane.tls"), forget: func(a *Agent) { a.crane = nil },
		},
		{
			name: "ipfix", outlivesSources: true, steps: []step{(*assembly).startIPFIX},
			restarts: onChangeOf("ipfix"), forget: func(a *Agent) { a.ipfix = nil },
		},
		{
			name: "diameter", steps: []step{(*assembly).openDiameter},
			restarts: change.restartsDiameter, forget: func(a *Agent) { a.diameter = nil },
		},
		{
			name: "gateway", restarts: change.restartsGateway, forget: func(a *Agent) { a.gateway = gateway{} },
			steps: []step{
				(*assembly).spareMemory, (*assembly).removeLeftovers,
				(*assembly).takeOverDiameter, (*assembly).openLedger, (*assembly).openForecast,
				(*assembly).startGy, (*assembly).startRADIUS, (*assembly).startSubscribers, (*assembly).startForecast,
				(*assembly).listenForCoA, (*assembly).deductDrops, (*assembly).startKernel, (*assembly).startPCN, (*assembly).followInterfaces,
				(*assembly).connectDiameter, (*assembly).startPCNReplay, (*assembly).drainGyLater,
			},
		},
		{name: "audit", steps: []step{(*assembly).startAudit}, restarts: change.restartsAudit},
		{
			name: "conntrack", steps: []step{(*assembly).startConntrack}, retune: (*assembly).retuneConntrack,
			restarts: change.restartsConntrack, forget: func(a *Agent) { a.conntrack = nil },
		},
		{
			name: "capture.interfaces", steps: []step{(*assembly).startLiveCapture}, retune: (*assembly).retuneLiveCapture,
			restarts: func(c change) bool { return c.flips(capturesLive) }, forget: func(a *Agent) { a.capture = nil },
		},
		{
			name: "capture.files", steps: []step{(*assembly).startFiles},
			restarts: change.restartsFiles, forget: func(a *Agent) { a.files = nil },
		},
		{
			name: "hooks", steps: []step{(*assembly).startHooks},
			restarts: change.restartsHooks, forget: func(a *Agent) { a.keeper = nil },
		},
		// This part is never restarted, so its tasks may call Status and the like, which wait for a reload.
		{name: "control", steps: []step{(*assembly).startWatching, (*assembly).watchDescriptors, (*assembly).startControl, (*assembly).startSystemd}, retune: (*assembly).retuneControl},
		{name: "leases", steps: []step{(*assembly).reconcileLeases}, restarts: change.restartsHooks},
	}
}

func (a *Agent) assemble(c *config.Config) *assembly {
	return &assembly{Agent: a, Config: c, tasks: &tasks{fail: a.fail}, alarms: a.alarms.Part()}
}

// startPart leaves nothing of the part running if it fails.
func (a *Agent) startPart(p *part, c *config.Config) error {
	p.running = a.assemble(c)
	for _, start := range p.steps {
		if err := start(p.running); err != nil {
			return errors.Join(err, a.dropPart(p))
		}
	}
	return nil
}

// dropPart stops a part, and leaves no trace of it in the status.
func (a *Agent) dropPart(p *part) error {
	if p.running == nil {
		return nil
	}
	err := p.running.tasks.stop()
	if err != nil { // the components may not have let go, so they must not be started again
		a.fatal = errors.Join(a.fatal, err)
		a.fail()
	}
	p.running.alarms.Retire()
	if p.running = nil; p.forget != nil {
		p.forget(a)
	}
	return err
}

// stopParts ends, for good and latest first, the spool and its readers or else all the other parts.
func (a *Agent) stopParts(outliveSources bool) error {
	var errs []error
	for _, p := range slices.Backward(a.parts) {
		if p.running != nil && p.outlivesSources == outliveSources {
			errs = append(errs, p.running.tasks.stop())
		}
	}
	return errors.Join(errs...)
}

// switchParts restarts the parts that a change needs restarted, and retunes the others. After an
// error, the reverse change brings back all that it stopped.
func (a *Agent) switchParts(c change) error {
	for _, p := range slices.Backward(a.parts) {
		if p.restartedBy(c) {
			if err := a.dropPart(p); err != nil {
				return err
			}
		}
	}
	for _, p := range a.parts {
		var err error
		if p.running == nil {
			err = a.startPart(p, c.after)
		} else if p.retune != nil {
			err = p.retune(&assembly{Agent: a, Config: c.after})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *part) restartedBy(c change) bool { return p.restarts != nil && p.restarts(c) }

// gather lists something of every running part.
func gather[T any](a *Agent, of func(*assembly) []T) (all []T) {
	for _, p := range a.parts {
		if p.running != nil {
			all = append(all, of(p.running)...)
		}
	}
	return all
}

func (a *Agent) allSources() []collectors.Source {
	return gather(a, func(running *assembly) []collectors.Source { return running.sources })
}

func (a *Agent) allExporters() []exporter {
	return gather(a, func(running *assembly) []exporter { return running.exporters })
}
