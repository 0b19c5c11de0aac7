package doctor

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tallygate/agent/api"
	"tallygate/agent/config"
	"tallygate/agent/identity"
	"tallygate/collectors/refused"
	"tallygate/platform/alarm"
	"tallygate/platform/audit"
	"tallygate/platform/datapath"
	"tallygate/platform/descriptors"
	"tallygate/platform/host"
	"tallygate/platform/intake"
	"tallygate/spool"
)

// agentPatience bounds the wait for an agent that is stuck.
const agentPatience = 3 * time.Second

var foundByWatching = []alarm.Name{
	audit.AlarmForeignProgram, audit.AlarmCountersDiffer, audit.AlarmForwardedPort, intake.AlarmMaybeMirror, refused.AlarmDropsBilled,
	datapath.AlarmPCNMarksLost,
}

// ofTheProcess are about the agent's own state, disk and limits, which may differ from what doctor sees.
var ofTheProcess = []alarm.Name{identity.AlarmRestored, descriptors.AlarmLow, spool.AlarmDiskFull, spool.AlarmWriteFailed}

// AskAgent returns what the configuration's agent has found by watching traffic or at its start, which one look at the
// host cannot show. If no agent answers there is nothing.
func AskAgent(ctx context.Context, c *config.Config) (findings []host.Finding) {
	ctx, cancel := context.WithTimeout(ctx, agentPatience)
	defer cancel()
	status, err := api.NewClient(cmp.Or(string(c.Control.Socket), config.DefaultSocket)).Status(ctx)
	if err != nil {
		return nil
	}
	for _, raised := range status.Alarms {
		if slices.Contains(ofTheProcess, raised.Name) {
			findings = append(findings, host.Finding{Check: string(raised.Name), Level: host.Warning, Detail: raised.Detail})
		}
		if slices.Contains(foundByWatching, raised.Name) {
			findings = append(findings, audit.Fault{Alarm: raised.Name, Detail: raised.Detail}.Finding())
		}
	}
	return findings
}
