package main

import (
	"regexp"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"tallygate/lab/rig"
	"tallygate/platform/alarm"
	hostaudit "tallygate/platform/audit"
	"tallygate/spool/record"
)

// attachForeign puts a program that lets every packet pass in front of the agent's. The senders go
// on once the agent is first again and has recorded the gap, and the program stays behind it.
func (w *world) attachForeign() (end func()) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_OK)), asm.Return()},
	})
	w.must(err)
	defer program.Close()
	direction := []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress}[w.random.IntN(2)]
	var attached link.Link
	w.whileUnmetered(func() {
		gaps := w.gapsRecorded()
		w.gateway.Do(func() {
			attached, err = link.AttachTCX(link.TCXOptions{Interface: w.gateway.LAN.Index, Program: program, Attach: direction, Anchor: link.Head()})
		})
		w.must(err)
		w.agent.overtaken[w.agent.Process]++
		rig.Eventually(w.t, "the agent is back in front, and has recorded the gap", func() bool {
			return !w.isFirst(attached, direction) && w.gapsRecorded() > gaps
		})
	})
	return func() { w.must(attached.Close()) }
}

func (w *world) isFirst(attached link.Link, direction ebpf.AttachType) bool {
	info, err := attached.Info()
	w.must(err)
	var found *link.QueryResult
	w.gateway.Do(func() {
		found, err = link.QueryPrograms(link.QueryOptions{Target: w.gateway.LAN.Index, Attach: direction})
	})
	w.must(err)
	return found.Programs[0].ID == info.Program
}

func (w *world) gapsRecorded() uint64 {
	for _, sums := range w.site.Status().Spool.Overflows {
		if sums.Cause == record.NotMetering {
			return sums.Incidents
		}
	}
	return 0
}

// auditAlarms are those for which no fault of the campaign gives cause.
var auditAlarms = []alarm.Name{
	hostaudit.AlarmCountersDiffer, hostaudit.AlarmDoubleCounting, hostaudit.AlarmFlowtable, hostaudit.AlarmForeignProgram,
	hostaudit.AlarmNotrack, hostaudit.AlarmNotTracking, hostaudit.AlarmStackedLink, hostaudit.AlarmXDP,
}

var raisedAlarm = regexp.MustCompile(`msg="alarm raised" alarm=(\w+).*`)

// falseAlarms reads the log of every process, which also has the alarms that were too brief for a poll.
func (w *world) falseAlarms() (lines []string) {
	restores := 0
	for _, process := range w.agent.all {
		for _, match := range raisedAlarm.FindAllStringSubmatch(process.Stderr(), -1) {
			name := alarm.Name(match[1])
			switch {
			case name == hostaudit.AlarmForeignProgram && w.agent.overtaken[process] > 1:
				w.tally.add("alarms for a foreign program that came back", 1)
			case name == "state_restored" && w.agent.restored[process]:
				restores++
			case name == "state_restored", slices.Contains(auditAlarms, name):
				lines = append(lines, match[0])
			}
		}
	}
	w.tally.add("alarms for restored state", restores)
	return lines
}
