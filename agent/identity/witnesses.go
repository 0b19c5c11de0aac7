package identity

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"tallygate/platform/datapath"
	"tallygate/platform/host"
	"tallygate/platform/logs"
	"tallygate/platform/owner"
	"tallygate/spool"
)

// Options says where the state and its witnesses are.
type Options struct {
	// Spool must not have been written to since it was opened.
	Spool *spool.Spool
	Owner owner.Owner
	// Socket is the control socket's path. Its folder is the runtime folder.
	Socket string
	// PinDir is where the maps would be, or "" if the agent has none.
	PinDir string
	// LeftPins says that the state has left maps there, and Epochs are those that its sources last used.
	LeftPins bool
	Epochs   []uint64
	Log      *slog.Logger
}

// Witnesses keeps the witnesses of one spool.
type Witnesses struct {
	spool    *spool.Spool
	socket   string
	log      *slog.Logger
	evidence evidence
	// lineage is as it is stored now.
	lineage lineage

	// mu guards the rest against the spool's writer.
	mu      sync.Mutex
	latest  testimony
	runtime *runtimeFile
	pinned  *datapath.Witness
}

// Hear reads the witnesses. Settle must follow before anything else is committed, and Close in the end.
func Hear(options Options) (*Witnesses, error) {
	stored, err := loadLineage(options.Spool)
	if err != nil {
		return nil, err
	}
	w := &Witnesses{spool: options.Spool, socket: options.Socket, log: logs.Throttled(options.Log), lineage: stored}
	e := &w.evidence
	e.lineage, e.place = stored, hash(string(options.Owner))
	e.progress, _ = options.Spool.Opened()
	boot, err := host.BootID()
	if err != nil { // then no start can be told from a reboot
		boot = fmt.Sprint(rand.Uint64())
	}
	e.boot = hash(boot)
	w.runtime, e.runtime, err = takeRuntimeFile(options.Socket + Suffix)
	if err != nil {
		w.log.Warn("the runtime folder can keep no witness, so a restart may be taken for a reboot; "+
			"put control.socket in a folder that the agent may write to", "error", err)
	}
	if options.PinDir != "" {
		w.hearPins(options)
	}
	return w, nil
}

// hearPins leaves it to the datapath to refuse a folder that cannot be used.
func (w *Witnesses) hearPins(options Options) {
	pinned, epoch, err := datapath.FindWitness(options.PinDir, options.Owner)
	var note []byte
	if pinned != nil {
		note, err = pinned.Read()
	}
	if err != nil {
		w.log.Warn("cannot read the witness among the pinned maps", "error", err)
	}
	e := &w.evidence
	w.pinned, e.pinned = pinned, decodeTestimony(note)
	e.sameEpoch = epoch != 0 && (epoch == e.Epoch || slices.Contains(options.Epochs, epoch))
	e.pinsLost = options.LeftPins && e.Epoch != 0 && epoch != e.Epoch
}

// Verdict is what the witnesses made of the state.
func (w *Witnesses) Verdict() Verdict { return w.evidence.verdict() }

// Written is when an agent last committed to the state, or zero if that is not known.
func (w *Witnesses) Written() time.Time {
	if w.evidence.Restored {
		return w.evidence.Written
	}
	_, written := w.spool.Opened()
	return written
}

// MayBeOutrun reports whether another copy of the state may have read this boot's counters further.
// Unknown state may, if it has run in this boot and its witness has been taken away.
func (w *Witnesses) MayBeOutrun() bool {
	e := &w.evidence
	verdict := e.verdict()
	return verdict == Stale || verdict == Unknown && e.Boot == e.boot && e.Witnessed && e.runtimeSays() == Unknown
}

// Settle acts on the verdict, in one commit with an update, and has the witnesses follow the spool from then on.
func (w *Witnesses) Settle(update *spool.Update) error {
	e := &w.evidence
	verdict := e.verdict()
	if verdict != Newest || e.Generation == 0 {
		w.lineage = w.nextGeneration(verdict)
		w.lineage.put(update)
	}
	var err error
	switch verdict {
	case Stale:
		err = w.spool.Renew(max(e.pinned.Next, e.runtime.Next), update)
	case Unknown:
		err = w.spool.Renew(0, update)
	default:
		err = w.spool.Commit(update)
	}
	if err != nil {
		return err
	}
	w.latest = testimony{Version: testimonyVersion, Spool: w.lineage.Spool, Generation: w.lineage.Generation, Boot: e.boot, Place: e.place}
	w.spool.Follow(w.note)
	return nil
}

func (w *Witnesses) nextGeneration(verdict Verdict) lineage {
	e := &w.evidence
	next := lineage{
		Spool: e.Spool, Generation: drawID(), LastPinned: e.LastPinned, Boot: e.boot, Witnessed: w.runtime != nil,
		Heard: []testimony{e.pinned, e.runtime}, Unannounced: e.Unannounced || verdict == Stale,
	}
	ended := ancestor{e.Generation, e.progress.Commits}
	next.Ancestors = slices.Concat([]ancestor{ended}, e.Ancestors[:min(len(e.Ancestors), maxAncestors-1)])
	if e.Epoch != 0 {
		next.LastPinned = ended
	}
	if next.Spool == 0 {
		next.Spool = drawID()
	}
	return next
}

// Pin has a datapath's maps witness the state too.
func (w *Witnesses) Pin(maps *datapath.Datapath) error {
	pinned, err := maps.Witness()
	if err != nil {
		return err
	}
	w.mu.Lock()
	if w.pinned != nil {
		_ = w.pinned.Close() // it was only a descriptor
	}
	w.pinned = pinned
	err = pinned.Write(w.latest.encode())
	w.mu.Unlock()
	if err != nil || w.lineage.Epoch == maps.Epoch() {
		return err
	}
	w.lineage.Epoch = maps.Epoch()
	return w.lineage.commit(w.spool)
}

// Unannounced reports whether this start, or an earlier one that never came to run, found stale state.
func (w *Witnesses) Unannounced() bool { return w.lineage.Unannounced }

// Announced notes that a running agent has raised the alarm.
func (w *Witnesses) Announced() error {
	if !w.lineage.Unannounced {
		return nil
	}
	w.lineage.Unannounced = false
	return w.lineage.commit(w.spool)
}

func (w *Witnesses) note(progress spool.Progress) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.latest.Progress = progress
	var err error
	if w.pinned != nil {
		err = w.pinned.Write(w.latest.encode())
	}
	if w.runtime != nil {
		err = errors.Join(err, w.runtime.write(w.latest))
	}
	if err != nil {
		w.log.Warn("cannot note a commit in a witness; the next commit tries again", "error", err)
	}
}

// Close comes after the spool's, and leaves the witnesses for the next process.
func (w *Witnesses) Close() (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.pinned != nil {
		err = w.pinned.Close()
	}
	if w.runtime != nil {
		err = errors.Join(err, w.runtime.file.Close())
	}
	w.pinned, w.runtime = nil, nil
	return err
}

func drawID() uint64 { return max(rand.Uint64(), 1) }

func hash(text string) uint64 {
	sum := fnv.New64a()
	_, _ = sum.Write([]byte(text)) // it never fails
	return sum.Sum64()
}

func (t testimony) encode() []byte {
	note, _ := binary.Append(nil, binary.BigEndian, t) // every field has a fixed size
	return note
}

// decodeTestimony takes a short note for silence.
func decodeTestimony(note []byte) (t testimony) {
	_, _ = binary.Decode(note, binary.BigEndian, &t)
	return t
}
