package agent

import (
	"context"
	"errors"
	"fmt"
	"os"

	"tallygate/agent/config"
	"tallygate/collectors/capture"
	"tallygate/platform/alarm"
	"tallygate/spool"
)

const alarmCaptureFile alarm.Name = "capture_file_failed"

const filesKey = "collectors.capture.files"

// fileReading is the one pass over the capture files.
type fileReading struct {
	done chan struct{}
	err  error // about the files; set before done is closed
}

// wait returns when the files are read or the context ends.
func (f *fileReading) wait(ctx context.Context) error {
	if f == nil {
		return nil
	}
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return nil
	}
}

func captureFiles(c *config.Config) (paths []string) {
	if section := c.Collectors.Capture; section != nil {
		for _, path := range section.Files {
			paths = append(paths, string(path))
		}
	}
	return paths
}

func findCaptureFiles(c *config.Config) (present []string, missing []error) {
	for _, path := range captureFiles(c) {
		if _, err := os.Stat(path); err != nil {
			missing = append(missing, err)
		} else {
			present = append(present, path)
		}
	}
	return present, missing
}

func (a *assembly) startFiles() error {
	options := capture.FileOptions{Options: a.optionsThatFit(capture.FlowSize), Paths: captureFiles(a.Config)}
	if len(options.Paths) == 0 {
		return nil
	}
	var missing []error
	if a.goingBack { // a file that has been tidied away must not keep a bad configuration in force
		options.Paths, missing = findCaptureFiles(a.Config)
	}
	if !a.Config.Exports() {
		options.Store = forgetful{a.spool}
	} else {
		options.Store = a.witnesses.Mirror(options.Store, capture.FilesTable)
	}
	source, err := capture.OpenFiles(options)
	if err != nil {
		return fmt.Errorf("%s: %w", filesKey, err)
	}
	a.sources = append(a.sources, source)
	reading := &fileReading{done: make(chan struct{})}
	a.files = reading
	// A bad file is no reason to stop delivering, or to stop the other sources.
	blameFiles := func(err error) {
		if reading.err = errors.Join(reading.err, err); reading.err != nil {
			a.alarms.Raise(alarmCaptureFile, "", reading.err.Error())
		}
	}
	blameFiles(errors.Join(missing...))
	a.tasks.start(filesKey, func(ctx context.Context) error {
		defer close(reading.done)
		err := source.Run(ctx)
		if errors.Is(err, spool.ErrDamaged) || errors.Is(err, spool.ErrClosed) {
			return err
		}
		blameFiles(err)
		return nil
	})
	return nil
}

// forgetful commits nothing. With no exporter the records are not stored, so the
// files must not count as accounted for.
type forgetful struct{ spool.Store }

func (forgetful) Commit(*spool.Update) error { return nil }
