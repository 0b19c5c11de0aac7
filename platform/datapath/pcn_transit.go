package datapath

import (
	"fmt"
	"time"

	"tallygate/platform/alarm"
)

// AlarmPCNMarksLost means that the ingress erases or drops marks that may be another node's. Its subject is their link of arrival.
const AlarmPCNMarksLost alarm.Name = "pcn_marks_lost"

const lostMarksHold = time.Minute

// reportLostMarks is called with the Datapath locked.
func (d *Datapath) reportLostMarks() {
	if d.pcn == nil {
		return
	}
	table := d.pcn.maps["pcn_lost_marks"]
	losing := make(map[string]bool)
	err := deleteKeys(table, func(index uint32) (kept bool) {
		var last time.Duration
		err := table.Lookup(index, &last)
		p := d.ports[int(index)]
		if err != nil || p == nil || p.working&rolePCNInterior != 0 || Now()-last > lostMarksHold {
			return false
		}
		losing[p.Name] = true
		return true
	})
	if err != nil {
		d.log.Warn("cannot read which marks the PCN ingress has erased", "error", err)
		return
	}
	for name := range losing {
		d.alarms.Raise(AlarmPCNMarksLost, name, fmt.Sprintf(
			"packets with a PCN DSCP arrive on %s threshold-marked or excess-marked, and the ingress erases the mark or drops them: "+
				"if %[1]s leads to other PCN nodes, list it under pcn.interior; if not, its hosts should not use ECN with that DSCP", name))
	}
	for name := range d.losingMarks {
		if !losing[name] {
			d.alarms.Clear(AlarmPCNMarksLost, name)
		}
	}
	d.losingMarks = losing
}
