// Package daemon runs the real tallygate binary for system tests and benchmarks.
package daemon

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
	"time"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// Process is a running program, which is killed at cleanup.
type Process struct {
	t              topology.T
	cmd            *exec.Cmd
	stdout, stderr rig.Buffer
	exited         chan struct{}
}

// Start starts a prepared command.
func Start(t topology.T, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.stdout, &p.stderr, time.Second
	if err := cmd.Start(); err != nil {
		t.Fatalf("starting %v: %v", cmd.Args, err)
	}
	go func() {
		_ = cmd.Wait() // Wait reads the exit status
		close(p.exited)
	}()
	t.Cleanup(p.Kill)
	return p
}

// PID is the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Stdout is what the process has printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr is what the process has logged so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		p.t.Fatalf("signalling %v: %v", p.cmd.Args, err)
	}
}

// Kill is kill -9, and waits for the end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Stop sends SIGTERM and requires a clean exit.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	p.Succeed()
}

// Wait waits for the end and returns the exit status.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(rig.Patience):
		p.t.Fatalf("%v did not end:\n%s", p.cmd.Args, p.Stderr())
	}
	return p.cmd.ProcessState.ExitCode()
}

// Succeed waits for the end, requires exit status 0, and returns what was printed.
func (p *Process) Succeed() string {
	p.t.Helper()
	if status := p.Wait(); status != 0 {
		p.t.Fatalf("%v exited with %d:\n%s", p.cmd.Args, status, p.Stderr())
	}
	return p.Stdout()
}

// Until waits for a condition, and fails with the log if the process ends first or patience runs out.
func (p *Process) Until(what string, condition func() bool) {
	p.t.Helper()
	poll := time.NewTicker(2 * time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(rig.Patience); ; {
		exited := p.Exited()
		if condition() {
			return
		}
		if exited || (<-poll.C).After(deadline) {
			p.t.Fatalf("gave up waiting until %s; %v logged:\n%s", what, p.cmd.Args, p.Stderr())
		}
	}
}
