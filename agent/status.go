package agent

import (
	"cmp"
	"os"
	"slices"
	"time"

	"tallygate/agent/api"
	"tallygate/agent/config"
	"tallygate/collectors"
	"tallygate/platform/clock"
	"tallygate/spool/record"
)

func (a *assembly) startControl() error {
	a.server = api.NewServer(api.Handler(a.Agent), a.Log)
	a.tasks.closeLater("api", a.server.Close)
	if err := a.retuneControl(); err != nil {
		return err
	}
	socket := string(a.Config.Control.Socket)
	listener, err := api.Listen(cmp.Or(socket, config.DefaultSocket))
	if err != nil && socket == "" {
		a.Log.Warn("running without a control socket; set control.socket to have one", "error", err)
		return nil
	}
	if err != nil {
		return err
	}
	a.server.ServeSocket(listener)
	return nil
}

func (a *assembly) retuneControl() error { return a.server.Configure(a.Config.API) }

// Status returns the state of every component, after any reload that is under way.
func (a *Agent) Status() api.Status {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.status()
}

func (a *Agent) status() api.Status {
	sources := a.allSources()
	status := api.Status{
		Version: a.version, PID: os.Getpid(), Started: clock.Redate(a.started), Now: time.Now(), Configuration: a.configurationStatus(),
		Alarms: a.alarms.List(), Sources: make([]collectors.Status, len(sources)), Spool: a.spool.Status(),
		Subscribers: a.subscriberStatus(), Readiness: a.readiness(), RADIUS: a.radius.status(),
	}
	for i, source := range sources {
		status.Sources[i] = source.Status()
	}
	if a.crane != nil {
		status.CRANE = new(a.crane.Status())
	}
	if a.ipfix != nil {
		status.IPFIX = new(a.ipfix.Status())
	}
	if a.gy != nil {
		status.Gy = new(a.gy.Status())
	}
	status.PCN = a.pcnStatus()
	if a.forecast != nil {
		status.Forecast = new(a.forecast.Status())
	}
	if a.diameter != nil {
		status.Diameter = new(a.diameter.Status())
	}
	return status
}

// LargestFlows returns up to n of the flows that have no record yet, most octets first.
func (a *Agent) LargestFlows(n int) (flows []record.Flow) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	for _, source := range a.allSources() {
		flows = append(flows, source.Largest(n)...)
	}
	slices.SortStableFunc(flows, func(x, y record.Flow) int { return cmp.Compare(y.Octets, x.Octets) })
	return a.nameFlows(flows[:min(n, len(flows))])
}

// statusRecord answers a CRANE server's status request.
func (a *Agent) statusRecord() record.Status {
	stored := a.spool.Status()
	return record.Status{
		Started: clock.Redate(a.started).UnixMilli(), MeteredOctets: stored.MeteredOctets, MeteredPackets: stored.MeteredPackets,
		OverflowOctets: stored.OverflowOctets, SpoolOctets: stored.Size, SpoolLimit: stored.MaxSize, Alarms: a.alarmNames(),
	}
}
