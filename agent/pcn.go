package agent

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"tallygate/agent/config"
	"tallygate/agent/pcn"
	"tallygate/collectors/capture"
	"tallygate/collectors/marks"
	"tallygate/collectors/packet"
	"tallygate/platform/alarm"
	"tallygate/platform/datapath"
)

const alarmPCNReplay alarm.Name = "pcn_replay_failed"

// pcnRoles is the gateway's part in a pre-congestion domain. What is not configured is nil.
type pcnRoles struct {
	kernel  *datapath.PCN
	periods *marks.Kernel
	egress  *pcn.Egress
	ingress *pcn.Ingress
	// These feed an egress that has no interface.
	replay *fileReading
	tap    *pcnTap
}

func (a *assembly) startPCN() error {
	section := a.Config.PCN
	if section == nil {
		return nil
	}
	err := a.startPCNEgress()
	if err == nil {
		err = a.startPCNKernel()
	}
	if err != nil {
		return fmt.Errorf("pcn: %w", err)
	}
	if a.diameter != nil && (section.Egress != nil || section.Ingress != nil) {
		a.diameter.Register(pcn.Application(pcn.Codes(section.Codes), a.pcn.ingress))
	}
	return nil
}

func (a *assembly) startPCNEgress() error {
	section := a.Config.PCN
	egress := section.Egress
	if egress == nil {
		return nil
	}
	options := pcn.EgressOptions{
		Rules: marks.Rules{
			Behaviour: section.Behaviour, Period: section.Period, Weight: egress.Smoothing, Onset: egress.Onset, End: egress.End, Change: egress.CLEChange,
		},
		Aggregates: egress.List(), Codes: pcn.Codes(section.Codes), FlowNumbers: egress.FlowNumbers,
		DestinationRealm: section.DestinationRealm, DestinationHost: section.DestinationHost,
		AnswerTimeout: egress.AnswerTimeout, SummaryInterval: egress.SummaryInterval, MaxReportSize: int(egress.MaxReportSize),
		Store: a.spool, Alarms: a.alarms, Log: a.Log,
	}
	if a.Config.Diameter.Serves(pcn.ApplicationName) {
		options.Node = a.diameter
	}
	a.pcn.egress = pcn.NewEgress(options)
	a.tasks.start("pcn records", a.pcn.egress.Run)
	if section.ReadsCapture() {
		a.pcn.tap = &pcnTap{tally: a.newTally(a.pcn.egress.Live)}
		if len(a.Config.Collectors.Capture.Files) > 0 {
			return nil // a replay starts afresh, and opens the tap when it ends
		}
		a.pcn.tap.open.Store(true)
	}
	return a.pcn.egress.Resume()
}

func (a *assembly) newTally(deliver func(*marks.Period) (settled bool)) *marks.Tally {
	section := a.Config.PCN
	return marks.NewTally(marks.TallyOptions{
		DSCP: section.DSCP, Period: section.Period, Aggregates: section.Egress.List(), FlowList: section.Egress.FlowList, Deliver: deliver,
	})
}

func pcnSettings(section *config.PCN) datapath.PCNSettings {
	settings := datapath.PCNSettings{DSCP: section.DSCP, Period: section.Period}
	if egress := section.Egress; egress != nil && !section.ReadsCapture() {
		settings.Egress, settings.FlowList = datapath.PCNEdge{Interface: egress.Interface, Aggregates: egress.List()}, egress.FlowList
	}
	if ingress := section.Ingress; ingress != nil {
		settings.Ingress, settings.FlowTimeout = datapath.PCNEdge{Interface: ingress.Interface, Aggregates: ingress.List()}, ingress.FlowTimeout
		settings.ExplicitAdmission = ingress.Admission == config.PCNExplicit
		settings.DropRefused, settings.DropLookalikes = ingress.Refused == config.PCNDrop, ingress.Lookalikes == config.PCNDrop
	}
	for _, link := range section.Interior {
		settings.Interior = append(settings.Interior, link.Meter)
	}
	return settings
}

func (a *assembly) startPCNKernel() (err error) {
	section, roles := a.Config.PCN, &a.pcn
	if !section.InKernel() {
		return nil
	}
	if err := a.openDatapath(); err != nil {
		return err
	}
	settings := pcnSettings(section)
	if roles.kernel, err = a.datapath.MarkPCN(settings); err != nil {
		return err
	}
	if section.Ingress != nil {
		roles.ingress = pcn.NewIngress(pcn.IngressOptions{
			Aggregates: settings.Ingress.Aggregates, Period: section.Period, History: section.Ingress.History,
			Codes: pcn.Codes(section.Codes), Explicit: settings.ExplicitAdmission, Kernel: roles.kernel, Log: a.Log,
		})
		a.tasks.start("pcn ingress", roles.ingress.Run)
	}
	measuresEgress := settings.Egress.Interface != ""
	if !measuresEgress && roles.ingress == nil {
		return nil
	}
	roles.periods = marks.NewKernel(roles.kernel, &settings)
	a.tasks.start("pcn periods", func(ctx context.Context) error {
		return roles.periods.Run(ctx, func(period *marks.Period) {
			if roles.ingress != nil {
				roles.ingress.Live(period)
			}
			if measuresEgress {
				roles.egress.Live(period)
			}
		})
	})
	return nil
}

// pcnTap measures a live capture, once any replay is over.
type pcnTap struct {
	tally *marks.Tally
	open  atomic.Bool
}

func (t *pcnTap) Add(packets []packet.Packet, epoch int64) {
	if t.open.Load() {
		t.tally.Add(packets, epoch)
	}
}

func (t *pcnTap) Advance(now int64) {
	if t.open.Load() {
		t.tally.Advance(now)
	}
}

func (r *pcnRoles) captureTap() capture.Tap {
	if r.tap == nil {
		return nil
	}
	return r.tap
}

// startPCNReplay reads the files apart from billing, which so neither waits for the decision point
// nor hides a file that it has accounted for.
func (a *assembly) startPCNReplay() error {
	if !a.Config.PCN.ReadsCapture() || len(a.Config.Collectors.Capture.Files) == 0 {
		return nil
	}
	replay := &fileReading{done: make(chan struct{})}
	a.pcn.replay = replay
	a.tasks.start("pcn replay", func(ctx context.Context) error {
		defer close(replay.done)
		defer a.pcn.tap.open.Store(true)
		if err := a.replayPCN(ctx); err != nil && ctx.Err() == nil {
			replay.err = fmt.Errorf("pcn: %w", err)
			a.alarms.Raise(alarmPCNReplay, "", err.Error())
		}
		return a.pcn.egress.Flush()
	})
	return nil
}

// replayPCN goes on after a damaged file, but not after a report that cannot be delivered.
func (a *assembly) replayPCN(ctx context.Context) error {
	var undelivered, damage error
	tally := a.newTally(func(period *marks.Period) (settled bool) {
		if undelivered == nil {
			settled, undelivered = a.pcn.egress.Replay(ctx, period)
		}
		return settled || undelivered != nil
	})
	for _, path := range a.Config.Collectors.Capture.Files {
		err := capture.Replay(ctx, string(path), func(packets []packet.Packet) error {
			tally.Add(packets, 0)
			return undelivered
		})
		if undelivered != nil || ctx.Err() != nil {
			return errors.Join(damage, undelivered)
		}
		damage = errors.Join(damage, err)
	}
	tally.Finish()
	return errors.Join(damage, undelivered)
}

// PCNIngress returns the ingress role, or nil.
func (a *Agent) PCNIngress() *pcn.Ingress {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.pcn.ingress
}

func (a *Agent) pcnStatus() *pcn.Status {
	section, roles := a.inForce.PCN, &a.pcn
	if section == nil {
		return nil
	}
	status := &pcn.Status{Behaviour: section.Behaviour}
	if roles.egress != nil {
		status.Egress = roles.egress.Status()
	}
	if roles.ingress != nil {
		status.Ingress = roles.ingress.Status()
	}
	if roles.periods != nil {
		status.MissedPeriods = roles.periods.Missed()
	}
	if roles.kernel == nil { // also after a reload that could not go back
		return status
	}
	status.Packets, _ = roles.kernel.Counters() // a lookup in an open map cannot fail
	for _, link := range section.Interior {
		totals, _ := roles.kernel.MeterTotals(link.Interface)
		status.Interior = append(status.Interior, pcn.MeterStatus{Interface: link.Interface, PCNMeterTotals: totals})
	}
	return status
}
