package agent

import (
	"context"
	"fmt"
	"time"

	"tallygate/agent/doctor"
	"tallygate/platform/audit"
	"tallygate/spool"
	"tallygate/spool/record"
)

func (a *assembly) startAudit() error {
	scope := doctor.PlanOf(a.Config).Scope()
	if scope.Empty() {
		return nil
	}
	auditor, err := audit.Open(audit.Options{
		Scope: scope, Datapath: a.datapath, Credit: a.credit, Order: &a.order, ReportGap: a.reportGap, Alarms: a.alarms, Log: a.Log,
	})
	if err != nil {
		return fmt.Errorf("audit: %w", err)
	}
	a.tasks.start("audit", auditor.Run)
	if a.credit != nil {
		options := a.sourceOptions()
		a.tasks.start("dropped packets", func(ctx context.Context) error { return a.deductor.Run(ctx, options) })
	}
	return nil
}

// deductDrops keeps what the datapath drops out of the flow records. It comes before any source starts.
func (a *assembly) deductDrops() error {
	if a.credit == nil {
		return nil // a table from before a reload stays in use, for the flows that are still open
	}
	err := a.order.Look(doctor.PlanOf(a.Config).Scope(), a.credit)
	if err != nil {
		return fmt.Errorf("subscribers: %w", err)
	}
	refusals, err := a.credit.Refusals()
	if err != nil {
		return fmt.Errorf("subscribers: %w", err)
	}
	a.deductor.Use(refusals, &a.order)
	return nil
}

func (a *Agent) reportGap(length time.Duration) error {
	end := time.Now().UnixMilli()
	var update spool.Update
	update.Records.AddOverflow(&record.Overflow{
		Cause: record.NotMetering, Start: max(end-length.Milliseconds(), 0), End: end, UnmeasuredMilliseconds: uint64(length.Milliseconds()),
	})
	return a.spool.Commit(&update)
}

// restartsAudit includes every restart of the datapath, which the audit reads.
func (c change) restartsAudit() bool { return c.restartsGateway() || c.touches("collectors") }
