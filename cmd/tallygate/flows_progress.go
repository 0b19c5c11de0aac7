package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"
)

// progressInterval is the time before the first progress line, and between redraws.
const progressInterval = 100 * time.Millisecond

// readProgress keeps one line on a terminal up to date with how much of an input has been read.
type readProgress struct {
	terminal io.Writer // nil when there is none
	name     string
	total    uint64 // 0 when the size is unknown
	input    *countingReader
	due      time.Time
	visible  bool
}

func newReadProgress(stderr io.Writer) *readProgress {
	if !onTerminal(stderr) {
		return &readProgress{}
	}
	return &readProgress{terminal: stderr}
}

// follow starts on a new input, which is to be read through the result.
func (p *readProgress) follow(name string, source io.Reader) io.Reader {
	p.name, p.total, p.due = printable(filepath.Base(name)), 0, time.Now().Add(progressInterval)
	if file, ok := source.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			p.total = uint64(info.Size())
		}
	}
	p.input = &countingReader{source: source}
	return p.input
}

func (p *readProgress) draw(now time.Time, records uint64) {
	if p.terminal == nil || now.Before(p.due) {
		return
	}
	p.due, p.visible = now.Add(progressInterval), true
	read := p.input.count.Load()
	amount := size(read)
	if p.total > 0 {
		amount = fmt.Sprintf("%d%% of %s", min(100, 100*read/p.total), size(p.total))
	}
	fmt.Fprintf(p.terminal, "\r%.30s: %s, %s\x1b[K", p.name, amount, countOf(records, "record"))
}

func (p *readProgress) erase() {
	if p.visible {
		p.visible = false
		fmt.Fprint(p.terminal, "\r\x1b[K")
	}
}

// giveWayTo returns a writer to stdout that never prints over the progress line.
func (p *readProgress) giveWayTo(stdout io.Writer) io.Writer {
	if !onTerminal(stdout) {
		return stdout
	}
	return erasingWriter{stdout, p}
}

type erasingWriter struct {
	stdout   io.Writer
	progress *readProgress
}

func (w erasingWriter) Write(b []byte) (int, error) {
	w.progress.erase()
	return w.stdout.Write(b)
}

type countingReader struct {
	source io.Reader
	count  atomic.Uint64
}

func (r *countingReader) Read(b []byte) (int, error) {
	n, err := r.source.Read(b)
	r.count.Add(uint64(n))
	return n, err
}
