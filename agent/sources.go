package agent

import (
	"fmt"

	"tallygate/agent/memory"
	"tallygate/collectors"
	"tallygate/collectors/capture"
	"tallygate/collectors/conntrack"
	"tallygate/collectors/kernel"
	"tallygate/platform/datapath"
)

func (a *assembly) sourceOptions() collectors.Options {
	section := &a.Config.Collectors
	return collectors.Options{
		Store: namingStore{a.spool, &a.namer}, Alarms: a.alarms, Log: a.Log,
		ActiveTimeout: section.ActiveTimeout, IdleTimeout: section.IdleTimeout, MaxFlows: section.MaxFlows,
	}
}

// optionsThatFit is for a source that holds its flows in the agent's own memory. Past MaxFlows it still bills them all.
func (a *assembly) optionsThatFit(flowSize uint64) collectors.Options {
	options := a.sourceOptions()
	fit := memory.FlowsThatFit(flowSize)
	if fit < options.MaxFlows {
		a.Log.Info("memory allows fewer open flows than collectors.max_flows; the others are billed sooner", "flows", fit)
		options.MaxFlows = fit
	}
	return options
}

// addSource runs a source that has just been opened, or explains why it was not.
func (a *assembly) addSource(key string, source collectors.Source, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	a.sources = append(a.sources, source)
	a.tasks.start(key, source.Run)
	return nil
}

// openDatapath loads the programs for the first feature that needs them.
func (a *assembly) openDatapath() (err error) {
	if a.datapath != nil {
		return nil
	}
	section := &a.Config.Datapath
	a.datapath, err = datapath.Open(datapath.Options{
		PinDir: string(section.PinDir), Attach: section.Attach, PCN: a.Config.PCN.InKernel(),
		Subscribers: a.ledger != nil, Owner: a.owner(), Cancel: a.cancelStart, Alarms: a.alarms, Log: a.Log,
	})
	if err != nil {
		return fmt.Errorf("datapath: %w", err)
	}
	a.tasks.closeLater("datapath", a.datapath.Close)
	err = a.storeFootprint(footprintOf(a.Config))
	if err != nil {
		return err
	}
	return a.witnesses.Pin(a.datapath)
}

// followInterfaces must come after every feature has claimed its interfaces.
func (a *assembly) followInterfaces() error {
	if a.datapath != nil {
		a.tasks.start("datapath", a.datapath.Run)
	}
	return nil
}

func (a *assembly) startKernel() error {
	section := a.Config.Collectors.Kernel
	if section == nil {
		return a.stopCounting()
	}
	if err := a.openDatapath(); err != nil {
		return err
	}
	options := a.sourceOptions()
	options.Store = a.deductor.ForKernel(options.Store)
	source, err := kernel.Open(kernel.Options{Options: options, Datapath: a.datapath, Interfaces: section.Interfaces, UserName: a.subscriberOf})
	return a.addSource("collectors.kernel", source, err)
}

func (a *assembly) startConntrack() error {
	configured := &a.Config.Collectors
	section := configured.Conntrack
	if section == nil {
		if configured.Kernel != nil || capturesLive(a.Config) {
			return conntrack.Forget(a.spool)
		}
		return nil
	}
	options := a.optionsThatFit(conntrack.FlowSize)
	options.Store = a.deductor.ForConntrack(options.Store)
	var err error
	a.conntrack, err = conntrack.Open(conntrack.Options{Options: options, ReceiveBuffer: int(section.ReceiveBuffer)})
	return a.addSource("collectors.conntrack", a.conntrack, err)
}

func (a *assembly) retuneConntrack() error {
	if a.conntrack != nil {
		a.conntrack.Retune(a.optionsThatFit(conntrack.FlowSize))
	}
	return nil
}

func (a *assembly) startLiveCapture() (err error) {
	if !capturesLive(a.Config) {
		return nil
	}
	err = a.deductor.ForgetUncaptured(tracksConnections(a.Config) || a.Config.Collectors.Kernel != nil)
	if err != nil {
		return fmt.Errorf("collectors.capture.interfaces: %w", err)
	}
	a.capture, err = capture.OpenLive(a.liveOptions())
	return a.addSource("collectors.capture.interfaces", a.capture, err)
}

func (a *assembly) retuneLiveCapture() error {
	if a.capture == nil {
		return nil
	}
	return a.capture.Retune(a.liveOptions())
}

func (a *assembly) liveOptions() capture.LiveOptions {
	options := a.optionsThatFit(capture.FlowSize)
	options.Store = a.deductor.ForCapture(options.Store)
	live := capture.LiveOptions{Options: options, Interfaces: a.Config.Collectors.Capture.Interfaces, Tap: a.pcn.captureTap()}
	if a.Config.Subscribers != nil {
		live.Subscribers = a.Config.Subscribers.Interfaces
	}
	return live
}
