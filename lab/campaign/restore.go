package main

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"tallygate/lab/campaign/audit"
	"tallygate/lab/rig"
)

// whileUnmetered pauses the senders for work during which nothing may be counting. The hosts would
// count that traffic, and the checker allows no difference. It is the only time when a gap is due.
func (w *world) whileUnmetered(work func()) {
	for _, target := range []string{theAgent, theDisk, theClock, theConfiguration} {
		w.end(target)
	}
	w.needAgent()
	w.sending.Lock()
	defer w.sending.Unlock()
	w.awaitQuiet()
	began := time.Now().UnixMilli()
	work()
	w.unmetered = append(w.unmetered, audit.Span{Start: began, End: time.Now().UnixMilli()})
}

func (w *world) restartAgent(meanwhile func()) {
	w.agent.Stop()
	meanwhile()
	w.launchAgent()
	w.needAgent()
}

// reboot leaves the faults of the servers in force.
func (w *world) reboot() (end func()) {
	w.whileUnmetered(func() { w.restartAgent(w.site.Reboot) })
	return func() {}
}

// restore copies the state now, with whatever is undelivered and unanswered, and puts it back at the end.
func (w *world) restore() (end func()) {
	state, saved := w.agent.disk+"/state", w.site.Path("saved")
	way, putBack := "of a backup", func() {
		w.site.Launch("spool", "restore", saved+".tar", "-c", w.site.Config()).Succeed()
		replaced, _ := filepath.Glob(state + "/replaced-*") // the pattern is sound
		w.must(os.RemoveAll(replaced[0]))                   // the disk is small
	}
	save := func() { w.site.Ask("spool", "backup", saved+".tar").Succeed() }
	if w.random.IntN(2) == 0 {
		way, putBack = "of a stopped agent's folder", func() { w.site.CopyFolder(saved, state) }
		save = func() { w.restartAgent(func() { w.site.CopyFolder(state, saved) }) }
	}
	reboots := w.random.IntN(2) == 0
	w.saveWithNoSums(save)
	return func() {
		w.mendAll()
		w.stopVisits()
		w.whileUnmetered(func() {
			w.deliverAll()
			w.restartAgent(func() {
				putBack()
				if reboots {
					w.site.Reboot()
					way += ", with a reboot"
				}
			})
			w.agent.restored[w.agent.Process] = true
		})
		w.stopVisits = w.startVisits()
		w.tally.add("restores "+way, 1)
	}
}

// saveWithNoSums avoids a full spool. Its sums go on growing under the ID that the copy gives them,
// which the checker would take for two records with one identity.
func (w *world) saveWithNoSums(save func()) {
	w.end(theDisk)
	w.end(theConfiguration)
	w.needAgent()
	hasRoom := func() bool { return !w.site.Status().Spool.Full }
	for {
		if hasRoom() {
			save()
			if hasRoom() {
				return
			}
		}
		w.mendAll()
		rig.Eventually(w.t, "the spool has room", hasRoom)
	}
}

func (w *world) mendAll() {
	for _, target := range slices.Sorted(maps.Keys(w.active)) {
		w.end(target)
	}
}
