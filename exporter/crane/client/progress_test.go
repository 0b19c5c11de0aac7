package client

import (
	"strings"
	"testing"
	"time"

	"tallygate/exporter/crane/wire"
)

func TestEveryHabitThatMakesNoProgressIsAnAlarm(t *testing.T) {
	for name, habit := range map[string]func(*harness, *endpoint) *endpoint{
		"hangs up and redials":   func(h *harness, e *endpoint) *endpoint { e.drop(); return h.ready(primary) },
		"starts again":           func(_ *harness, e *endpoint) *endpoint { e.say(wire.Start{}); e.accept(); return e },
		"stops and starts":       func(_ *harness, e *endpoint) *endpoint { e.say(wire.Stop{}); e.say(wire.Start{}); e.accept(); return e },
		"negotiates":             func(_ *harness, e *endpoint) *endpoint { e.say(wire.StartNegotiate{}); e.accept(); return e },
		"repeats an old ack":     func(_ *harness, e *endpoint) *endpoint { e.ack(100); return e },
		"acks what it never had": func(_ *harness, e *endpoint) *endpoint { e.ack(7777); return e },
		"takes turns with another": func(h *harness, e *endpoint) *endpoint {
			next := h.ready(1 - e.server)
			e.drop()
			return next
		},
	} {
		h := newHarness(t)
		e := h.ready(primary)
		h.add("44")
		e.ack(100)
		for second := range 60 {
			e = habit(h, e)
			h.pass(time.Second)
			if second >= 9 && !h.starved(h.now) {
				t.Fatalf("no alarm after %d s of a server that %s", second+1, name)
			}
		}
		detail := h.starvation()
		if !strings.Contains(detail, "they last went to 192.0.2.") {
			t.Errorf("a server that %s: %s", name, detail)
		}
		h.ready(third)
		h.pass(DefaultAckTimeout)
		h.servers[h.active.link].ack(101)
		equal(t, name+": starved after an ack", h.starved(h.now), false)
	}
}

func TestFailoverAndSlowProgressAreNoAlarm(t *testing.T) {
	h := newHarness(t)
	_, b := h.ready(primary), h.ready(backup)
	h.add("444")
	h.pass(DefaultAckTimeout)
	for dsn := range uint32(2) {
		h.pass(DefaultAckTimeout - time.Second)
		equal(t, "starved", h.starved(h.now), false)
		b.ack(100 + dsn)
	}
}

func TestRecordsBelowTheThresholdAreAnAlarmInTheEnd(t *testing.T) {
	h := newHarness(t, func(h *harness) { h.session.UnackedThreshold = 3 })
	h.ready(primary)
	h.add("44")
	h.pass(batchPatience - time.Second)
	equal(t, "starved early", h.starved(h.now), false)
	h.pass(time.Second)
	equal(t, "starved", h.starved(h.now), true)
}

func TestServerThatKeepsStartingAgainLosesTheRecords(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	h.add("4")
	for range 2 {
		b.expect("")
		a.say(wire.Start{})
		a.accept()
	}
	b.expect("0=100SD")
}
