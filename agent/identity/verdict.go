// Package identity finds out at each start whether the agent's state is the newest there is. An old
// copy, from a backup, an image or a snapshot, would number new records as its original has numbered
// others, and billing would drop them as duplicates.
//
// State cannot tell that by itself. So each commit is also noted in witnesses outside it, which no
// reboot survives: one among the pinned maps, and one in the runtime folder.
package identity

import (
	"slices"
	"time"

	"tallygate/platform/alarm"
	"tallygate/spool"
)

// AlarmRestored means that the agent has started on Stale state.
const AlarmRestored alarm.Name = "state_restored"

// Verdict is what a start makes of its state.
type Verdict uint8

// The verdicts.
const (
	// Fresh state has never been used.
	Fresh Verdict = iota
	// Newest state carries on, as after a kill.
	Newest
	// Unknown state has no witness left, as after any reboot. Its records take a new identity.
	Unknown
	// Stale state is known to be an old copy. All that it has yet to report may be reported already.
	Stale
)

func (v Verdict) String() string { return [...]string{"fresh", "newest", "unknown", "stale"}[v] }

// lineage is what the state knows of itself. The zero value is that of a release which kept none.
type lineage struct {
	Version int `json:"version"`
	// Spool is drawn once, and Generation anew with each identity.
	Spool      uint64 `json:"spool"`
	Generation uint64 `json:"generation"`
	// Boot is a hash of the boot ID at the generation's start.
	Boot uint64 `json:"boot"`
	// Epoch is that of the maps which have witnessed this generation, or 0.
	Epoch uint64 `json:"epoch"`
	// LastPinned is where the latest earlier generation that had maps ended. A start that could
	// not reach them has left them saying that.
	LastPinned ancestor `json:"lastPinned"`
	// Ancestors are where the latest earlier generations ended. A witness that has been out of use,
	// as beside an earlier control socket, still names one of them.
	Ancestors []ancestor `json:"ancestors"`
	// Witnessed says that the generation began with a witness in the runtime folder.
	Witnessed bool `json:"witnessed"`
	// Heard is what the witnesses said before this generation. A kill can leave them saying it.
	Heard []testimony `json:"heard"`
	// Restored is set by `spool restore`, which needs no witness to know. Written is then the time of the last commit before that.
	Restored bool      `json:"restored"`
	Written  time.Time `json:"written,omitzero"`
	// Unannounced says that no running agent has raised the alarm for a stale start yet.
	Unannounced bool `json:"unannounced"`
}

type ancestor struct {
	Generation uint64 `json:"generation"`
	Commits    uint64 `json:"commits"`
}

const maxAncestors = 64

// covers reports whether the state had come as far as a witness says.
func (a ancestor) covers(t testimony) bool {
	return t.Generation == a.Generation && t.Commits <= a.Commits
}

const testimonyVersion = 1

// testimony is what a witness holds. The zero value is silence.
type testimony struct {
	Version           uint64
	Spool, Generation uint64
	// Boot, Place and File are hashes: of the boot ID, the state folder's path, and a runtime witness's own inode.
	Boot, Place, File uint64
	spool.Progress
}

// evidence is all that a start goes by.
type evidence struct {
	lineage
	progress        spool.Progress
	boot, place     uint64
	pinned, runtime testimony
	// sameEpoch says that the pinned maps are those that the state was last used with, and
	// pinsLost that such maps should be there and are not.
	sameEpoch, pinsLost bool
}

func (e *evidence) verdict() Verdict {
	if e.progress.Commits == 0 {
		return Fresh
	}
	pinned, runtime := e.pinnedSays(), e.runtimeSays()
	switch {
	case e.Restored, pinned == Stale, runtime == Stale:
		return Stale
	case pinned == Newest, runtime == Newest && !e.pinsLost:
		return Newest
	default:
		return Unknown
	}
}

// pinnedSays needs no boot ID, since no map survives a reboot.
func (e *evidence) pinnedSays() Verdict {
	if e.heeds(e.pinned) && (e.sameEpoch || e.concerns(e.pinned)) {
		return e.compare(e.pinned)
	}
	if e.sameEpoch { // a release that kept no witness has left them
		return Newest
	}
	return Unknown
}

// runtimeSays allows for a folder on a lasting disk. That may have been restored together with the
// state, so after a reboot it can only show that the state is behind.
func (e *evidence) runtimeSays() Verdict {
	t := e.runtime
	switch {
	case !e.heeds(t) || !e.concerns(t):
		return Unknown
	case t.Boot == e.boot:
		return e.compare(t)
	case t.Generation == e.Generation && t.Commits > e.progress.Commits:
		return Stale
	default:
		return Unknown
	}
}

func (e *evidence) heeds(t testimony) bool {
	outgrown := e.LastPinned.covers(t) || slices.ContainsFunc(e.Ancestors, func(a ancestor) bool { return a.covers(t) })
	return t.Version == testimonyVersion && !outgrown && !slices.Contains(e.Heard, t)
}

// concerns tells this state's witness from that of another agent which has used the same socket.
func (e *evidence) concerns(t testimony) bool { return t.Spool == e.Spool || t.Place == e.place }

// compare lets the state be ahead, since a kill can come between a commit and its note.
func (e *evidence) compare(t testimony) Verdict {
	if t.Generation != e.Generation || t.Commits > e.progress.Commits {
		return Stale
	}
	return Newest
}
