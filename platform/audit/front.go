package audit

import (
	"fmt"
	"slices"

	"tallygate/platform/alarm"
	"tallygate/platform/datapath"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// The subject of these alarms is an interface.
const (
	// AlarmForeignProgram means that another program takes packets before the datapath sees them.
	AlarmForeignProgram alarm.Name = "foreign_program"
	// AlarmXDP means that an XDP program may do so, where no counter would show it.
	AlarmXDP alarm.Name = "xdp_program"
)

// overtaken is for doctor alone, since a running agent gets back in front by itself.
func overtaken(v *View) (faults []Fault) {
	for _, link := range datapath.Overtaken(v.PinDir, slices.Concat(v.Kernel, v.Subscribers).Select(v.Links)) {
		faults = append(faults, Fault{Alarm: AlarmForeignProgram, Subject: link.Name, Detail: fmt.Sprintf(
			"another tc program runs before the datapath on %s, and can hide packets from it: start the agent, which gets back in front", link.Name)})
	}
	return faults
}

// contested needs no gap of its own: the datapath reports one each time that it gets back in front.
func contested(attached []datapath.Attachment) (faults []Fault) {
	for _, link := range attached {
		if link.Contested {
			faults = append(faults, Fault{Alarm: AlarmForeignProgram, Subject: link.Name, Detail: fmt.Sprintf(
				"another tool keeps attaching a tc program in front of the datapath on %s, and packets are missed until the agent is back in front: "+
					"have that tool attach last; `bpftool net show dev %[1]s` lists the programs", link.Name)})
		}
	}
	return faults
}

// xdpPrograms finds those that run before a source. Nothing can get in front of them.
func xdpPrograms(v *View) (faults []Fault) {
	if len(v.withXDP()) == 0 {
		return nil
	}
	metered := slices.Concat(v.Subscribers, v.Kernel, v.Capture)
	carriers := v.carriersOf(metered)
	for _, link := range v.withXDP() {
		if v.Conntrack || carriers[link.Name] || metered.Match(link.Name) && !v.compared[link.Index] {
			faults = append(faults, Fault{Alarm: AlarmXDP, Subject: link.Name, Gap: true, Mend: removeXDP(link), Detail: fmt.Sprintf(
				"XDP program %d runs on %s before packets are counted, so any that it forwards are neither counted nor stopped: "+
					"remove it, unless it only passes and drops", link.XDP, link.Name)})
		}
	}
	return faults
}

// withXDP lists the links whose XDP program may forward.
func (v *View) withXDP() []links.Link {
	return slices.DeleteFunc(slices.Clone(v.Links), func(link links.Link) bool {
		if link.XDP == 0 {
			return true
		}
		_, judged := v.forwarding[link.XDP]
		if !judged {
			v.forwarding[link.XDP] = mayForward(link.XDP)
		}
		return !v.forwarding[link.XDP]
	})
}

func removeXDP(link links.Link) string {
	return fmt.Sprintf("ip link set dev %s xdpgeneric off && ip link set dev %[1]s xdp off", host.Quote(link.Name))
}
