package agent

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"tallygate/agent/api"
	"tallygate/agent/config"
	"tallygate/agent/subscriber"
	"tallygate/platform/alarm"
	"tallygate/platform/systemd"
	"tallygate/spool"
)

const alarmReloadFailed alarm.Name = "reload_failed"

// configuration is what is in force, and how it came to be.
type configuration struct {
	inForce *config.Revision
	since   time.Time
	trial   *trial // nil unless inForce waits to be confirmed

	applied, refused, rolledBack uint64
}

// Reload reads the local file again, and every file that the configuration in force names.
func (a *Agent) Reload(by string) (api.Change, error) {
	outcome, err := a.attempt(by, api.AnyETag, func() (api.Change, error) {
		next, err := config.LoadInForce(a.inForce.File)
		if err != nil {
			return api.Change{}, api.Invalid(err)
		}
		if next.Author == nil && string(next.Document) == "{}" && len(a.inForce.Differences(next)) > 0 {
			// It may be half written, and would cost the records that wait for a server.
			return api.Change{}, api.Invalid(fmt.Errorf("%s is empty; to switch everything off, restart the agent", next.File))
		}
		return a.adopt(next, by, func() error { return nil })
	})
	if err != nil && !errors.Is(err, api.ErrBusy) {
		a.alarms.Raise(alarmReloadFailed, "", "the last reload failed: "+strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	return outcome, err
}

// attempt runs one change at a time, if the caller has seen the configuration that it replaces.
func (a *Agent) attempt(by, etag string, work func() (api.Change, error)) (outcome api.Change, err error) {
	a.changing.Lock()
	defer a.changing.Unlock()
	if !a.final {
		defer systemd.Reloading(a.Log)() // also for a refusal: after its SIGHUP, Type=notify-reload waits for this
	}
	if err = a.mayChange(etag); err == nil && a.trial != nil {
		err = fmt.Errorf("%w: an earlier change waits to be confirmed or rolled back", api.ErrBusy)
	}
	if err == nil {
		outcome, err = work()
	}
	if err != nil {
		a.locked(func() { a.refused++ })
		a.Log.Error("configuration refused", "by", by, "error", err)
		return outcome, err
	}
	a.logWarnings(outcome.Warnings)
	a.alarms.Clear(alarmReloadFailed, "")
	a.alarms.Clear(alarmRolledBack, "")
	outcome.Configuration = a.configurationStatus()
	return outcome, nil
}

func (a *Agent) mayChange(etag string) error {
	switch {
	case a.final:
		return fmt.Errorf("%w: the agent is stopping, or runs with --once", api.ErrBusy)
	case !api.Matches(etag, a.inForce.ETag()):
		return api.ErrStale
	default:
		return nil
	}
}

func (a *Agent) locked(work func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	work()
}

// assess says what a revision would change, or why it cannot be put in force.
func (a *Agent) assess(next *config.Revision) (api.Change, error) {
	c := changeBetween(a.inForce, next)
	outcome := api.Change{Changed: append([]string{}, c.keys...), Warnings: append([]string{}, Warnings(next)...)}
	if keys := c.needsRestart(); len(keys) > 0 {
		return outcome, &api.RestartError{Keys: keys}
	}
	return outcome, errors.Join(a.keepsSubscribers(c), c.tryListeners(), c.findFiles())
}

// keepsSubscribers refuses a change that would strand a subscriber who is online.
func (a *Agent) keepsSubscribers(c change) error {
	if a.ledger == nil {
		return nil
	}
	if c.after.Subscribers == nil {
		if now := a.ledger.Summary(); now.Online+now.Starting+now.Blocked > 0 {
			return errors.New("subscribers: the section cannot go while subscribers are online, whose sessions would stay open: remove them first")
		}
		return nil
	}
	dropped := maps.Clone(c.before.Policies)
	for name := range c.after.Policies {
		delete(dropped, name)
	}
	if len(dropped) == 0 {
		return nil
	}
	for view, err := range a.eachSubscriber() {
		if err != nil {
			return err
		}
		returns := view.Source == subscriber.SourceStatic || view.Source == subscriber.SourcePacket // by itself, with its new policy
		if _, stranded := dropped[view.Policy]; stranded && !returns && view.State != subscriber.Offline {
			return fmt.Errorf("policies: %q cannot go while the subscriber %q has it: move or remove its subscribers first", view.Policy, view.ID)
		}
	}
	return nil
}

// adopt puts a revision in force for good.
func (a *Agent) adopt(next *config.Revision, by string, store func() error) (api.Change, error) {
	outcome, err := a.assess(next)
	if err == nil {
		err = a.apply(next, by, store)
	}
	if err != nil {
		return outcome, err
	}
	a.settleSpool()
	return outcome, nil
}

// apply switches to a revision and calls store, or else goes back. The spool keeps the consumers
// and the room of both revisions until settleSpool, so that going back finds every record.
func (a *Agent) apply(next *config.Revision, by string, store func() error) error {
	c := changeBetween(a.inForce, next)
	if err := a.spool.Configure(spoolSettings(c.after, c.before)); err != nil {
		return err
	}
	defer a.closeSessionsBefore(c.after)()
	defer a.beginSwap()()
	defer a.carryCounters()()
	err := a.switchParts(c)
	if err == nil {
		err = store()
	}
	if err != nil {
		return a.undo(c, err)
	}
	a.inForce, a.since = next, time.Now()
	a.applied++
	a.Log.Info("configuration applied", "by", by, "source", sourceOf(next), "etag", strings.Trim(next.ETag(), `"`), "changed", strings.Join(c.keys, ","))
	return nil
}

// undo ends the agent if it cannot go back, since a new process is then the best hope.
func (a *Agent) undo(c change, cause error) error {
	if a.fatal != nil {
		return cause
	}
	defer a.beginGoingBack()()
	if err := a.switchParts(c.reversed()); err != nil {
		a.fatal = fmt.Errorf("a reload failed (%w), and so did going back: %w", cause, err)
		a.fail()
		return a.fatal
	}
	if a.trial == nil {
		a.settleSpool()
	}
	return cause
}

// beginGoingBack has the parts do without what has vanished since their configuration was last in force.
func (a *Agent) beginGoingBack() (end func()) {
	a.goingBack = true
	return func() { a.goingBack = false }
}

// settleSpool lets go of the records that only an earlier configuration needed.
func (a *Agent) settleSpool() {
	if err := a.spool.Configure(spoolSettings(a.inForce.Config)); err != nil {
		a.Log.Error("the spool keeps its old consumers until the next reload", "error", err)
	}
}

// spoolSettings suits all of the configurations.
func spoolSettings(configurations ...*config.Config) (settings spool.Settings) {
	for _, c := range configurations {
		settings.MaxSize = max(settings.MaxSize, uint64(c.Spool.MaxSize))
		for _, consumer := range slices.Concat(craneConsumers(c.CRANE), ipfixConsumers(c.IPFIX)) {
			if i := slices.IndexFunc(settings.Consumers, func(known spool.Consumer) bool { return known.Name == consumer.Name }); i < 0 {
				settings.Consumers = append(settings.Consumers, consumer)
			} else if consumer.Required {
				settings.Consumers[i] = consumer
			}
		}
	}
	return settings
}

func sourceOf(r *config.Revision) api.Source {
	if r.Author != nil {
		return api.FromAPI
	}
	return api.FromFile
}

func (a *Agent) configurationStatus() api.ConfigurationStatus {
	r := a.inForce
	status := api.ConfigurationStatus{
		Source: sourceOf(r), File: r.File, ETag: r.ETag(), Since: a.since, Author: r.Author,
		Applied: a.applied, Refused: a.refused, RolledBack: a.rolledBack,
	}
	if a.trial != nil {
		status.ConfirmBy = a.trial.deadline
	}
	return status
}
