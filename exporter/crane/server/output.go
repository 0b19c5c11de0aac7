package server

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"tallygate/platform/folder"
)

var errLocked = errors.New("another collector is writing to it")

// Counts says what became of the records that a server has received since it started.
type Counts struct {
	Stored     uint64 // written and synced
	Duplicates uint64 // dropped, because they had been stored before
}

// output is the file of records, and the memory of which records it and its forerunners hold.
type output struct {
	path string
	log  *slog.Logger
	sync func(*os.File) error

	mu      sync.Mutex
	file    *os.File
	sidecar sidecar
	marked  int64 // the file's size at the last checkpoint
	seen    seen
	counts  Counts
	failure *failedWrite
}

// failedWrite is a group that did not reach the disk.
type failedWrite struct {
	offset int64 // where it began
	size   int
}

func openOutput(path string, log *slog.Logger, sync func(*os.File) error) (*output, error) {
	o := &output{path: path, log: log, sync: sync}
	file, err := openLocked(path, os.O_CREATE|os.O_APPEND)
	if err != nil {
		return nil, err
	}
	// The sidecar's lock holds while the file is renamed.
	if o.sidecar.file, err = openLocked(sidecarPath(path), os.O_CREATE); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	if err := o.resume(file); err != nil {
		if o.sidecar.sequence == 0 {
			_ = os.Remove(o.sidecar.file.Name()) // leave no litter beside a file that is not ours
		}
		return nil, errors.Join(err, file.Close(), o.sidecar.file.Close())
	}
	return o, nil
}

func openLocked(path string, flags int) (*os.File, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file, so records could not be synced to it", path)
	}
	file, err := os.OpenFile(path, os.O_RDWR|flags, 0o640)
	if err != nil {
		return nil, err
	}
	if err = syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		err = errLocked
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("lock %s: %w", path, err), file.Close())
	}
	return file, nil
}

// resume takes up where the last process ended, however it did.
func (o *output) resume(file *os.File) error {
	last, err := o.sidecar.load()
	if err != nil {
		return err
	}
	o.seen = last.Seen
	from := int64(0)
	if last.Mark.isIn(file) {
		from = last.Mark.Offset
	}
	if from == 0 && last.Sequence > 0 {
		if err := o.absorbRotated(last.Mark, file); err != nil {
			return err
		}
	}
	return o.adopt(file, from)
}

// adopt makes a file the one that is written.
func (o *output) adopt(file *os.File, from int64) error {
	if err := o.absorb(file, from); err != nil {
		return err
	}
	if err := o.syncFolder(); err != nil {
		return err
	}
	o.file, o.failure = file, nil
	o.checkpoint()
	o.syncSidecar()
	return nil
}

// syncFolder makes the name of a new file last, wherever a symbolic link puts it.
func (o *output) syncFolder() error {
	path, err := filepath.EvalSymlinks(o.path)
	if err != nil {
		return err
	}
	return folder.SyncWith(filepath.Dir(path), o.sync)
}

// checkpoint may fail without harm to the records: the next start reads on from an older one.
func (o *output) checkpoint() {
	end, err := markEnd(o.file)
	if err == nil {
		o.marked, err = end.Offset, o.sidecar.save(end, o.seen)
	}
	if err != nil {
		o.log.Warn("cannot save the checkpoint", "error", err)
	}
}

func (o *output) syncSidecar() {
	if err := o.sync(o.sidecar.file); err != nil {
		o.log.Warn("cannot save the checkpoint", "error", err)
	}
}

// store writes and syncs the records of a group that are not stored yet: all of them, or none.
func (o *output) store(g *group) (Counts, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	offset, err := o.prepare()
	if err != nil {
		return o.counts, err
	}
	var texts [][]byte
	after, line, fresh := o.seen, 0, 0
	for _, r := range g.runs {
		var parts []interval
		after, parts = after.with(r.stream, r.dsns)
		for _, part := range parts {
			texts = append(texts, g.text(line+int(part.start), line+int(part.end)))
			fresh += int(part.end - part.start)
		}
		line += int(r.dsns.Count)
	}
	if fresh > 0 {
		if err := o.append(texts); err != nil {
			o.failure = &failedWrite{offset, len(g.lines)}
			return o.counts, errors.Join(err, o.rollBack())
		}
		o.seen = after
		o.checkpoint()
	}
	o.counts.Stored += uint64(fresh)
	o.counts.Duplicates += uint64(line - fresh)
	return o.counts, nil
}

func (o *output) append(texts [][]byte) error {
	for _, text := range texts {
		if _, err := o.file.Write(text); err != nil {
			return err
		}
	}
	return o.sync(o.file)
}

// prepare returns where the next line will go. It asks each time, as copytruncate moves that place.
func (o *output) prepare() (int64, error) {
	if err := o.rollBack(); err != nil {
		return 0, err
	}
	o.failure = nil
	info, err := o.file.Stat()
	if err != nil {
		return 0, err
	}
	if info.Sys().(*syscall.Stat_t).Nlink == 0 {
		o.log.Warn("the file was deleted; starting a new one", "file", o.path)
		if err := o.reopenLocked(); err != nil {
			return 0, err
		}
		return o.prepare()
	}
	if info.Size() != o.marked {
		o.checkpoint()
	}
	return info.Size(), nil
}

// rollBack cuts off a failed write. Even whole lines must go: after a failed sync, the kernel
// shows bytes that it will never write.
func (o *output) rollBack() error {
	if o.failure == nil {
		return nil
	}
	info, err := o.file.Stat()
	if err != nil || info.Size() <= o.failure.offset {
		return err
	}
	return o.file.Truncate(o.failure.offset)
}

// probe reports whether the disk would now take the write that failed, if one did.
// It spares the agent a return to a server that would only fail again.
func (o *output) probe() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.failure == nil {
		return nil
	}
	trial, err := os.CreateTemp(filepath.Dir(o.path), ".tallygate-probe")
	if err == nil {
		defer trial.Close()
		err = os.Remove(trial.Name())
	}
	if err == nil {
		_, err = trial.Write(make([]byte, o.failure.size))
	}
	if err == nil {
		err = o.sync(trial)
	}
	if failed, ok := errors.AsType[*os.PathError](err); ok {
		return fmt.Errorf("the disk of %s still takes no records: %w", o.path, failed.Err)
	}
	return err
}

// reopen moves on to whatever file now has the name. On failure the old one stays in use.
func (o *output) reopen() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.reopenLocked()
}

func (o *output) reopenLocked() error {
	old := o.file
	held, err := old.Stat()
	if err != nil {
		return err
	}
	if named, err := os.Stat(o.path); err == nil && os.SameFile(held, named) {
		return nil
	}
	if err := o.rollBack(); err != nil {
		o.log.Warn("the old file ends in lines that were never acknowledged", "error", err)
	}
	file, err := openLocked(o.path, os.O_CREATE|os.O_APPEND)
	if err != nil {
		return err
	}
	if err := o.adopt(file, 0); err != nil {
		return errors.Join(err, file.Close())
	}
	return old.Close()
}

func (o *output) close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.syncSidecar()
	return errors.Join(o.rollBack(), o.sidecar.file.Close(), o.file.Close())
}
