package agent

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"tallygate/agent/api"
	"tallygate/agent/config"
	"tallygate/platform/alarm"
	"tallygate/platform/systemd"
)

const (
	alarmRolledBack     alarm.Name = "config_rolled_back"
	alarmRollbackFailed alarm.Name = "config_rollback_failed"

	rollbackRetry = 5 * time.Second
)

// trial is a configuration that is in force but not stored, so that a new process rolls it back too.
type trial struct {
	fallback *config.Revision
	deadline time.Time
	timer    *time.Timer
}

// Document returns the configuration in force.
func (a *Agent) Document() (document json.RawMessage, etag string) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.inForce.Document, a.inForce.ETag()
}

// Validate says what Replace would do, short of starting anything.
func (a *Agent) Validate(document []byte) (api.Change, error) {
	a.changing.Lock()
	defer a.changing.Unlock()
	next, err := a.inForce.Propose(document, config.Author{})
	if err != nil {
		return api.Change{}, api.Invalid(err)
	}
	outcome, err := a.assess(next)
	outcome.Configuration = a.configurationStatus()
	return outcome, err
}

// Replace puts a configuration in force: for good, or with a time to confirm it within, on trial.
func (a *Agent) Replace(by, etag string, document []byte, confirmWithin time.Duration) (api.Change, error) {
	return a.attempt(by, etag, func() (api.Change, error) {
		next, err := a.inForce.Propose(document, config.Author{By: by, At: time.Now()})
		if err != nil {
			return api.Change{}, api.Invalid(err)
		}
		if confirmWithin == 0 {
			return a.adopt(next, by, next.Store)
		}
		outcome, err := a.assess(next)
		if err == nil {
			err = a.try(next, by, confirmWithin)
		}
		return outcome, err
	})
}

// Reset goes back to the local file, as it is now.
func (a *Agent) Reset(by, etag string) (api.Change, error) {
	return a.attempt(by, etag, func() (api.Change, error) {
		next, err := config.LoadFile(a.inForce.File)
		if err != nil {
			return api.Change{}, api.Invalid(err)
		}
		return a.adopt(next, by, next.Store)
	})
}

func (a *Agent) try(next *config.Revision, by string, confirmWithin time.Duration) error {
	if err := config.WriteState(trialPath(next.Config), trialNote{trialVersion}); err != nil {
		return fmt.Errorf("noting the unconfirmed change: %w", err)
	}
	t := &trial{fallback: a.inForce}
	err := a.apply(next, by, func() error {
		t.deadline, t.timer = time.Now().Add(confirmWithin), time.AfterFunc(confirmWithin, func() { a.expire(t) })
		a.trial = t
		return nil
	})
	if err != nil {
		a.removeTrialNote()
	}
	return err
}

// Confirm keeps the configuration that is on trial.
func (a *Agent) Confirm(by, etag string) (api.Change, error) {
	return a.conclude(etag, func() error {
		if err := a.inForce.Store(); err != nil {
			return err
		}
		a.Log.Info("configuration confirmed", "by", by)
		a.endTrial()
		return nil
	})
}

// Rollback ends a trial without waiting for its deadline.
func (a *Agent) Rollback(by, etag string) (api.Change, error) {
	return a.conclude(etag, func() error { return a.rollBack(by) })
}

func (a *Agent) conclude(etag string, work func() error) (api.Change, error) {
	a.changing.Lock()
	defer a.changing.Unlock()
	if err := a.mayChange(etag); err != nil {
		return api.Change{}, err
	}
	if a.trial == nil {
		return api.Change{}, errors.New("no change waits to be confirmed; if one did, its time has run out or the agent has restarted")
	}
	outcome := api.Change{Changed: append([]string{}, a.trial.fallback.Differences(a.inForce)...), Warnings: []string{}}
	err := work()
	outcome.Configuration = a.configurationStatus()
	return outcome, err
}

func (a *Agent) expire(t *trial) {
	a.changing.Lock()
	defer a.changing.Unlock()
	if a.trial != t || a.final {
		return
	}
	if err := a.rollBack("the deadline for confirming"); err != nil {
		a.alarms.Raise(alarmRollbackFailed, "", "an unconfirmed configuration is still in force, and going back is being retried: "+err.Error())
		t.timer.Reset(rollbackRetry)
		return
	}
	a.alarms.Raise(alarmRolledBack, "", "a configuration from the API was not confirmed in time, and the one before is in force again")
}

func (a *Agent) rollBack(by string) error {
	if err := changeBetween(a.inForce, a.trial.fallback).tryListeners(); err != nil {
		return err
	}
	defer systemd.Reloading(a.Log)()
	defer a.beginGoingBack()()
	if err := a.apply(a.trial.fallback, by, func() error { a.rolledBack++; return nil }); err != nil {
		return err
	}
	a.endTrial()
	return nil
}

func (a *Agent) endTrial() {
	a.trial.timer.Stop()
	a.removeTrialNote()
	a.settleSpool()
	a.alarms.Clear(alarmRollbackFailed, "")
	a.locked(func() { a.trial = nil })
}

const trialVersion = 1

// trialNote tells the next process that a trial was under way.
type trialNote struct {
	Version int `json:"version"`
}

func trialPath(c *config.Config) string { return filepath.Join(string(c.StateDir), config.TrialName) }

func (a *Agent) removeTrialNote() {
	if err := config.RemoveState(trialPath(a.inForce.Config)); err != nil {
		a.Log.Warn("the next start will report a rollback that did not happen", "error", err)
	}
}

// noticeTrial finds out whether the last process ended with a change unconfirmed.
func (a *assembly) noticeTrial() error {
	if _, err := os.Stat(trialPath(a.Config)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	a.rolledBack++
	a.goingBack = true
	a.Agent.alarms.Raise(alarmRolledBack, "", "the agent stopped before a configuration from the API was confirmed, and the one before is in force again")
	return nil
}

// ForgetStored has a stopped agent start with its local file again.
func ForgetStored(options Options) error {
	a := newAgent(options).assemble(options.Revision.Config)
	if err := a.startSpool(); err != nil { // for its lock, which a running agent holds
		return err
	}
	return errors.Join(options.Revision.Store(), a.tasks.stop())
}
