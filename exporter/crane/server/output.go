package server

import (
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"
)

var errDeleted = errors.New("the file was deleted during a write")

// Counts says what became of the records that a server has received since it started.
type Counts struct {
	Stored     uint64 // written and synced
	Duplicates uint64 // dropped, because they had been stored before
}

// output is the file of records, and the memory of which records it and its forerunners hold.
type output struct {
	path      string
	log       *slog.Logger
	sync      func(*os.File) error
	stillness time.Duration

	mu      sync.Mutex
	file    *os.File // nil while there is none to write to
	home    home
	end     mark // of the file, after the last line that is known
	sidecar sidecar
	seen    seen
	counts  Counts
	// refused is the size of a group that could not be stored, until a probe succeeds.
	refused int
	// unsynced is the size of a failed write that has yet to be cut off the file's end.
	unsynced int
}

func openOutput(path string, log *slog.Logger, sync func(*os.File) error) (*output, error) {
	o := &output{path: path, log: log, sync: sync}
	file, err := openLocked(path, os.O_CREATE|os.O_APPEND)
	if err != nil {
		return nil, err
	}
	// The sidecar's lock holds while the file is renamed.
	o.sidecar.file, err = openLocked(sidecarPath(path), os.O_CREATE)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	err = o.resume(file)
	if err != nil {
		if o.sidecar.sequence == 0 {
			_ = os.Remove(o.sidecar.file.Name()) // leave no litter beside a file that is not ours
		}
		return nil, errors.Join(err, file.Close(), o.sidecar.file.Close())
	}
	return o, nil
}

// resume takes up where the last process ended, however it did.
func (o *output) resume(file *os.File) error {
	last, err := o.sidecar.load()
	if err != nil {
		return err
	}
	o.seen, o.end, o.sidecar.fingerprints = last.Seen, last.Mark, last.Fingerprints
	if last.Sequence > 0 && (last.Mark.Offset == 0 || !last.Mark.isIn(file)) {
		err = o.absorbRotated(last.Mark, file)
		if err != nil {
			return err
		}
	}
	if last.Version == unfingerprintedVersion {
		err = o.fingerprintAll(file)
		if err != nil {
			return err
		}
	}
	return o.adopt(file)
}

// checkpoint may fail without harm to the records: the next start reads on from an older one.
func (o *output) checkpoint() {
	end, err := markEnd(o.file)
	if err == nil {
		o.end = end
		err = o.sidecar.save(end, o.seen)
	}
	if err != nil {
		o.log.Warn("cannot save the checkpoint", "error", err)
	}
}

func (o *output) syncSidecar() {
	err := o.sync(o.sidecar.file)
	if err != nil {
		o.log.Warn("cannot save the checkpoint", "error", err)
	}
}

// remember may fail too: records without fingerprints are told apart by their DSNs and times.
func (o *output) remember(fingerprints []fingerprint) {
	err := o.sidecar.addFingerprints(fingerprints)
	if err != nil {
		o.log.Warn("cannot save the checkpoint", "error", err)
	}
}

// store writes and syncs the records of a group that are not stored yet: all of them, or none.
func (o *output) store(g *group) (Counts, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	err := o.storeOnce(g)
	if errors.Is(err, errDeleted) {
		err = o.storeOnce(g)
	}
	if err != nil {
		o.refused = max(1, len(g.lines))
	}
	return o.counts, err
}

func (o *output) storeOnce(g *group) error {
	err := o.follow()
	if err != nil {
		return err
	}
	result := o.sift(g)
	texts, fingerprints := result.kept(g)
	if len(texts) > 0 {
		err = o.append(texts)
		if err != nil {
			o.unsynced = len(g.lines)
			return errors.Join(err, o.rollBack(o.file))
		}
		o.seen = result.seen
		o.remember(fingerprints)
		count := result.count(reused)
		if count > 0 {
			o.syncSidecar() // past the checkpoint, nothing else would tell their resend from yet another record
			o.log.Warn("keeping records whose boot time and DSN are stored already, with another recordId or time; "+
				"the agent's state was probably restored from a copy", "records", count)
		}
		o.checkpoint()
	}
	dropped := result.count(duplicate)
	o.counts.Stored += uint64(len(result.lines)) - dropped
	o.counts.Duplicates += dropped
	return nil
}

func (o *output) append(texts [][]byte) error {
	for _, text := range texts {
		_, err := o.file.Write(text)
		if err != nil {
			return err
		}
	}
	// A move to another disk deletes the file as soon as it has copied the end, so the copy lacks these lines.
	if !hasAName(o.file) {
		return errDeleted
	}
	return o.sync(o.file)
}

// rollBack cuts off a failed write, if this is the file that has it. Even whole lines must go: after
// a failed sync, the kernel shows bytes that it will never write.
func (o *output) rollBack(file *os.File) error {
	if o.unsynced == 0 {
		return nil
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	surplus := info.Size() - o.end.Offset
	if inode(info) == o.end.Inode && surplus > 0 && surplus <= int64(o.unsynced) && o.end.isIn(file) {
		err = file.Truncate(o.end.Offset)
		if err != nil {
			return err
		}
	}
	o.unsynced = 0
	return nil
}

func (o *output) close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.sidecar.file != nil {
		o.syncSidecar()
	}
	return o.release()
}
