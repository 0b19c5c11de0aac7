package agent

import (
	"cmp"
	"errors"
	"io"
	"path/filepath"
	"time"

	"tallygate/agent/backup"
	"tallygate/agent/config"
	"tallygate/agent/diameter"
	"tallygate/agent/identity"
	"tallygate/agent/subscriber"
	"tallygate/collectors/capture"
	"tallygate/collectors/conntrack"
	"tallygate/collectors/kernel"
	"tallygate/platform/clock"
	"tallygate/spool"
	"tallygate/spool/record"
)

const restoredDetail = "state_dir is an old copy, from a backup, an image or a snapshot. New records have a new identity, and are billed. " +
	"What was undelivered when the newer state was replaced is lost, and credit sessions were closed without it: " +
	"settle the time of the state_restored gap from the servers' records. A restart clears this alarm"

const witnessLost = "the witness beside the control socket has gone without a reboot, so the state may be an old copy, " +
	"and what open connections carried since their last records is not billed; keep the socket's folder across restarts"

// checkIdentity comes before anything is committed, and before anything reads the spool.
func (a *assembly) checkIdentity() error {
	options, err := a.witnessOptions()
	if err != nil {
		return err
	}
	a.witnesses, err = identity.Hear(options)
	if err != nil {
		return err
	}
	verdict := a.witnesses.Verdict()
	var update spool.Update
	if verdict == identity.Stale {
		err = a.disownReports(&update)
	}
	if a.witnesses.MayBeOutrun() {
		conntrack.Disown(&update)
		if verdict == identity.Unknown && a.Config.Collectors.Conntrack != nil {
			a.Log.Warn(witnessLost, "socket", options.Socket)
		}
	}
	if err != nil {
		return err
	}
	a.Log.Debug("the witnesses have been heard", "state", verdict.String())
	err = a.witnesses.Settle(&update)
	if a.witnesses.Unannounced() { // a detach, or a start that failed, may have been the one to find it
		a.alarms.Raise(identity.AlarmRestored, "", restoredDetail)
	}
	return err
}

func (a *assembly) witnessOptions() (identity.Options, error) {
	left, footprintErr := a.loadFootprint()
	ledgerEpoch, ledgerErr := subscriber.StoredEpoch(a.spool)
	kernelEpoch, kernelErr := kernel.StoredEpoch(a.spool)
	return identity.Options{
		Spool: a.spool, Owner: a.owner(), Socket: cmp.Or(string(a.Config.Control.Socket), config.DefaultSocket), Log: a.Log,
		PinDir: cmp.Or(left.PinDir, footprintOf(a.Config).PinDir), LeftPins: left.PinDir != "", Epochs: []uint64{ledgerEpoch, kernelEpoch},
	}, errors.Join(footprintErr, ledgerErr, kernelErr)
}

// disownReports keeps stale state from reporting what its original may have, and records the gap.
func (a *assembly) disownReports(update *spool.Update) error {
	now := time.Now()
	since := a.witnesses.Written()
	if since.IsZero() {
		since = now
	}
	// A copy may come from another machine, so only its wall time says anything.
	start, end, length := clock.Now().Span(clock.Stamp{Wall: since.UnixMilli()})
	update.Records.AddOverflow(&record.Overflow{Cause: record.StateRestored, Start: start, End: end, UnmeasuredMilliseconds: max(length, 1)})
	subscriber.Disown(update)
	kernel.Disown(update)
	return errors.Join(a.witnesses.Recall(capture.FilesTable, update), diameter.AdvanceStateID(a.spool, update, now))
}

// Backup copies the state folder.
func (a *Agent) Backup(to io.Writer) error {
	return backup.Write(to, filepath.Dir(a.spool.Status().Path), a.spool)
}

// closeSpool closes the witnesses last, so that they hear of every commit.
func (a *Agent) closeSpool() error {
	err := a.spool.Close()
	if a.witnesses != nil {
		err = errors.Join(err, a.witnesses.Close())
	}
	return err
}
