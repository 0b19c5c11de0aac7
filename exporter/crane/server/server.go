// Package server is a CRANE server (RFC 3423): it dials an agent, appends one session's records
// to a file as JSON Lines, once each, and acknowledges them when they are on disk.
package server

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"tallygate/platform/logs"
)

// The pause before a redial grows by half each time, between these.
const (
	firstPause = 20 * time.Millisecond
	lastPause  = 2 * time.Second
)

// deletionCheck is how often an idle server looks whether its file was deleted.
const deletionCheck = time.Second

// Options configure a server. Agent and Out are required.
type Options struct {
	Peer
	Out string // the file of records
	// Disable and Enable ask the agent to change keys, each named as template, template.key or key.
	Disable, Enable []string
	Reopen          <-chan os.Signal // each value reopens Out
	// Stored is called after each sync, before the acknowledgement, by one goroutine at a time.
	Stored func(Counts)
	Log    *slog.Logger
}

// Run collects until the context ends; it then syncs, acknowledges, sends STOP and returns nil.
// It outlasts any trouble with the agent or the disk. It fails only if it cannot open the file,
// or with ErrUnknownName.
func Run(ctx context.Context, options Options) error {
	return runSyncing(ctx, options, (*os.File).Sync)
}

type server struct {
	Options
	output *output
	counts Counts
}

func runSyncing(ctx context.Context, options Options, syncFile func(*os.File) error) error {
	if options.Log == nil {
		options.Log = slog.New(slog.DiscardHandler)
	}
	options.Log = logs.Throttled(options.Log.With("agent", options.Agent.String()))
	output, err := openOutput(options.Out, options.Log, syncFile)
	if err != nil {
		return err
	}
	output.stillness = stillness
	s := &server{Options: options, output: output}
	s.Log.Info("collecting", "session", s.Session, "file", s.Out)

	ctx, cancel := context.WithCancel(ctx)
	var reopener sync.WaitGroup
	reopener.Go(func() { s.tendFile(ctx) })
	err = s.redial(ctx)
	cancel()
	reopener.Wait()
	s.Log.Info("stopped", "stored", s.counts.Stored, "duplicates", s.counts.Duplicates)
	return errors.Join(err, output.close())
}

func (s *server) tendFile(ctx context.Context) {
	ticker := time.NewTicker(deletionCheck)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			s.output.freeDeleted()
			continue
		case <-s.Reopen:
		}
		if err := s.output.reopen(); err != nil {
			s.Log.Error("cannot reopen the file; still writing to the old one, unless it was deleted", "error", err)
		} else {
			s.Log.Info("reopened the file", "file", s.Out)
		}
	}
}

func (s *server) redial(ctx context.Context) error {
	var lastTrouble string
	for pause := firstPause; ; pause = min(pause+pause/2, lastPause) {
		healthy, err := s.connect(ctx)
		switch {
		case errors.Is(err, ErrUnknownName):
			return err
		case errors.Is(err, errCannotStore):
			s.Log.Error("leaving the session until the disk recovers", "error", err)
			healthy = false
		case ctx.Err() != nil:
			return nil
		case healthy || err.Error() != lastTrouble:
			s.Log.Warn("not collecting; will keep trying", "error", err)
		}
		if lastTrouble = err.Error(); healthy {
			pause = firstPause
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
	}
}

// connect runs one connection. It was healthy if the session started and did not fail straight
// away: an agent that sends the same bad record each time is not redialled at full speed.
func (s *server) connect(ctx context.Context) (healthy bool, err error) {
	if err := s.output.probe(); err != nil {
		return false, err
	}
	link, err := s.dial(ctx)
	if err != nil {
		return false, err
	}
	began, before := time.Now(), s.counts.Stored
	c := connection{link, newSession(&s.Options, link.connectMessage(), s.Log), newIntake(), s.output, s.noteStored}
	err = c.serve(ctx)
	return c.session.started() && (s.counts.Stored > before || time.Since(began) > lastPause || errors.Is(err, errClosed)), err
}

func (s *server) noteStored(counts Counts) {
	s.counts = counts
	if s.Stored != nil {
		s.Stored(counts)
	}
}
