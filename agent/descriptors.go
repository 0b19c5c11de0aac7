package agent

import (
	"context"
	"fmt"
	"time"

	"tallygate/platform/descriptors"
)

const (
	descriptorsInterval = time.Second
	// descriptorsHold keeps the alarm from flapping as connections come and go.
	descriptorsHold = 10 * time.Second
)

func (a *assembly) watchDescriptors() error {
	a.tasks.start("descriptors", func(ctx context.Context) error {
		var raised time.Time
		checks, known := time.Tick(descriptorsInterval), descriptors.TurnedAway()
		for {
			select {
			case <-ctx.Done():
				return nil
			case <-checks:
			}
			turnedAway := descriptors.TurnedAway()
			trouble := descriptorTrouble(turnedAway > known)
			known = turnedAway
			if trouble != "" {
				raised = time.Now()
				a.alarms.Raise(descriptors.AlarmLow, "", fmt.Sprintf("the agent may have only %d file descriptors, %s: %s", descriptors.Limit(), trouble, descriptors.Cure))
			} else if time.Since(raised) > descriptorsHold {
				a.alarms.Clear(descriptors.AlarmLow, "")
			}
		}
	})
	return nil
}

func descriptorTrouble(turnsAway bool) string {
	switch {
	case descriptors.Short():
		return "and has next to none left, so records, connections and its checks may have to wait"
	case turnsAway:
		return "so a listener that has used its share is closing connections"
	default:
		return ""
	}
}
