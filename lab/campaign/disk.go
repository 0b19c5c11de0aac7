package main

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"tallygate/lab/daemon"
)

// fillDisk takes every free block.
func (w *world) fillDisk() (end func()) {
	w.needAgent()
	filler, err := os.Create(w.agent.disk + "/filler")
	w.must(err)
	defer filler.Close()
	for block := make([]byte, 1<<20); err == nil; {
		_, err = filler.Write(block)
	}
	return func() { w.must(os.Remove(filler.Name())) }
}

// exhaustDisk also fails writes to pages that the file has already, as a full copy-on-write file
// system does. Otherwise a spool with free pages would hardly notice.
func (w *world) exhaustDisk() (end func()) {
	empty, mend := w.fillDisk(), w.failCalls("pwrite64", "ENOSPC")
	return func() {
		mend()
		empty()
	}
}

// failCalls has strace fail some of the agent's calls of one kind, and returns once one has failed.
// A commit writes several pages and syncs twice, so the count decides at which step it breaks.
func (w *world) failCalls(call, errno string) (end func()) {
	w.needAgent()
	rule := fmt.Sprintf("inject=%s:error=%s:when=%d+%d", call, errno, 1+w.random.IntN(4), 1+w.random.IntN(8))
	cmd := exec.Command("strace", "-f", "-qq", "-Z", "-e", "signal=none", "-e", "trace="+call, "-e", rule, "-p", strconv.Itoa(w.agent.PID()))
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	tracer := daemon.Start(w.t, cmd)
	failed := func() int { return strings.Count(tracer.Stderr(), "(INJECTED)") }
	within(2*time.Second, func() bool { return failed() > 0 || tracer.Exited() })
	if tracer.Exited() {
		w.t.Fatalf("strace ended: %s", tracer.Stderr())
	}
	return func() {
		tracer.Signal(syscall.SIGTERM)
		tracer.Wait()
		w.tally.add(fmt.Sprintf("calls of %s that failed with %s", call, errno), failed())
	}
}
