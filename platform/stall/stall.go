// Package stall keeps timeouts from blaming a peer for time in which the process itself stood still,
// as it does under SIGSTOP, in swap, or in a paused virtual machine. The peer's answer may be in
// the socket by then, and must be read before the timeout acts.
package stall

import (
	"sync"
	"time"
)

const (
	// readingTime is enough to read a full socket.
	readingTime = 250 * time.Millisecond
	// maxExtensions keeps a machine that is always late from putting a timeout off for ever.
	maxExtensions = 4
)

// Timer is a time.Timer whose function waits for as long again as the timer was late, up to its own duration.
type Timer struct {
	expire func()

	mu       sync.Mutex
	timer    *time.Timer
	duration time.Duration
	due      time.Time
	// lead is how much earlier than the timeout the timer is due. That first look also
	// finds a stall which ends just before the timeout.
	lead       time.Duration
	extensions int
	running    bool
}

// AfterFunc calls expire on its own goroutine, after the duration.
func AfterFunc(duration time.Duration, expire func()) *Timer {
	t := &Timer{expire: expire}
	t.Reset(duration)
	return t
}

// Reset starts the timer again, whether or not it has expired.
func (t *Timer) Reset(duration time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.duration = max(duration, 0)
	t.lead = min(t.duration/10, readingTime)
	t.extensions, t.running = 0, true
	t.wait(t.duration - t.lead)
}

// Stop keeps the function from being called, unless it is about to be.
func (t *Timer) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.running = false
	t.timer.Stop()
}

func (t *Timer) wait(duration time.Duration) {
	t.due = time.Now().Add(duration)
	if t.timer == nil {
		t.timer = time.AfterFunc(duration, t.wake)
	} else {
		t.timer.Reset(duration)
	}
}

func (t *Timer) wake() {
	if t.isOver(time.Now()) {
		t.expire()
	}
}

func (t *Timer) isOver(now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	late := now.Sub(t.due)
	if !t.running || late < 0 { // it was stopped or reset as it woke
		return false
	}
	onTime := t.lead == 0 && late < readingTime
	if onTime || t.extensions == maxExtensions {
		t.running = false
		return true
	}
	t.wait(t.lead + min(late, max(t.duration, readingTime)))
	t.lead = 0
	t.extensions++
	return false
}

// CatchUp is for a loop that has just woken, and whose next timeout was due at the given time,
// if that is not zero. If the loop is late, CatchUp lets the goroutines that read its sockets go first.
func CatchUp(due time.Time) {
	const jitter = 10 * time.Millisecond
	late := time.Since(due)
	if !due.IsZero() && late > jitter {
		time.Sleep(min(late, readingTime))
	}
}
