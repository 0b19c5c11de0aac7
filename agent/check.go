package agent

import (
	"errors"
	"fmt"
	"io/fs"

	"tallygate/agent/config"
	"tallygate/agent/doctor"
	"tallygate/platform/host"
)

// Warnings lists what looks wrong with a configuration, and if it is valid, with its use on this host. It needs no privilege.
func Warnings(r *config.Revision) (warnings []string) {
	for _, problem := range r.Warnings {
		warnings = append(warnings, problem.String())
	}
	c := r.Config
	if c == nil {
		return warnings
	}
	plan := doctor.PlanOf(c)
	for _, finding := range append(doctor.DoubleCounting(plan), doctor.Spool(plan)...) {
		// What is broken for this user may be fine for the agent's: doctor and the start report that.
		if finding.Level == host.Warning || finding.Level == host.Note {
			warnings = append(warnings, finding.String())
		}
	}
	_, missing := findCaptureFiles(c)
	for _, err := range missing {
		if failed, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrNotExist) {
			warnings = append(warnings, fmt.Sprintf("the capture file %q does not exist, and the agent will not start without it", failed.Path))
		}
	}
	return warnings
}
