package client

import (
	"strings"
	"testing"
	"time"

	"tallygate/exporter/crane/wire"
)

const instant = time.Millisecond

func TestRecordsFollowTheHandshake(t *testing.T) {
	h := newHarness(t)
	h.add("46")
	a := h.connect(primary)
	a.say(wire.Start{})
	a.expect("START ACK, TMPL DATA 1")
	a.accept()
	a.expect("0=100S, 1=101")
	h.add("4")
	a.expect("2=102")
	a.ack(101)
	equal(t, "pending", h.pending(), 1)
	a.ack(102)
	equal(t, "the saved position", h.disk.Position.ID, 3)
	equal(t, "an idle session's timer", h.wakeAt, time.Time{})
}

func TestWindowBoundsTheRecordsInFlight(t *testing.T) {
	h := newHarness(t, func(h *harness) { h.session.Window = 2 })
	a := h.ready(primary)
	h.add("44444")
	a.expect("0=100S, 1=101")
	a.ack(100)
	a.expect("2=102")
}

func TestAckOfWhatWasNeverSentIsIgnored(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	h.add("44")
	a.ack(102)
	a.ack(99)
	b.ack(101)
	equal(t, "pending", h.pending(), 2)
	equal(t, "stray acks", h.counts.StrayAcks, 3)
}

func TestRepeatedAckPromptsOneResend(t *testing.T) {
	for dialect, flags := range map[wire.Dialect]string{wire.RFC: "D", wire.XACCT: "SD"} {
		h := newHarness(t, func(h *harness) { h.session.Dialect = dialect })
		a := h.ready(primary)
		h.add("4444")
		a.inbox = nil
		for range 10 {
			a.ack(100)
		}
		a.expect("1=101" + flags + ", 2=102D, 3=103D")
		a.ack(102)
		a.ack(102)
		a.expect("3=103" + flags)
	}
}

func TestAnswersToSurplusCopiesPromptNoResend(t *testing.T) {
	h := newHarness(t)
	a := h.ready(primary)
	h.add("44")
	a.ack(100)
	a.ack(100)
	h.add("4")
	a.inbox = nil
	a.ack(101)
	a.ack(101)
	a.expect("")
	h.pass(echoTime)
	a.ack(101)
	a.expect("2=102D")
}

func TestClosedConnectionFailsOverAtOnce(t *testing.T) {
	h := newHarness(t)
	c, a, b := h.ready(third), h.ready(primary), h.ready(backup)
	h.add("444")
	a.ack(100)
	a.drop()
	h.add("4")
	b.expect("1=101SD, 2=102D, 3=103")
	c.expect("")
	equal(t, "the counts", h.counts, SessionCounts{Acknowledged: 1, Resent: 2, Failovers: 1})
}

func TestServersThatStartTogetherDoNotRace(t *testing.T) {
	h := newHarness(t)
	h.add("4")
	a, b := h.started(primary), h.ready(backup)
	b.expect("")
	a.accept()
	a.expect("0=100S")
}

func TestSilentServerFailsOverAndItsLateAckCounts(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	h.add("444")
	h.pass(DefaultAckTimeout - instant)
	a.ack(100) // progress restarts the timer
	h.pass(DefaultAckTimeout - instant)
	b.expect("")
	h.pass(instant)
	b.expect("1=101SD, 2=102D")
	equal(t, "its state", h.status().Servers[primary].State, Unresponsive)
	a.ack(102)
	equal(t, "pending", h.pending(), 0)
}

func TestOnlyServerIsSentTheRecordsAgain(t *testing.T) {
	h := newHarness(t)
	a := h.ready(primary)
	h.add("4")
	h.pass(2 * DefaultAckTimeout)
	a.expect("0=100S, 0=100SD, 0=100SD")
	equal(t, "starved", h.starved(h.now), true)
	h.ready(backup).expect("0=100SD")
}

func TestTimerWaitsForTheThreshold(t *testing.T) {
	h := newHarness(t, func(h *harness) { h.session.UnackedThreshold = 3 })
	_, b := h.ready(primary), h.ready(backup)
	h.add("44")
	h.pass(time.Hour)
	h.add("4")
	b.expect("")
	h.pass(DefaultAckTimeout)
	b.expect("0=100SD, 1=101D, 2=102D")
}

func TestFullSocketFailsOverWithNothingInFlight(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	a.full = true
	h.add("4")
	h.pass(DefaultAckTimeout)
	b.expect("0=100S")
}

func TestStopWaitsBrieflyForAcks(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	h.add("44")
	a.say(wire.Stop{})
	h.add("4")
	a.expect("0=100S, 1=101, STOP ACK")
	a.ack(100)
	b.expect("")
	h.pass(drainGrace)
	b.expect("1=101SD, 2=102")

	a.say(wire.Start{})
	a.accept()
	b.ack(102)
	h.add("4")
	a.expect("START ACK, TMPL DATA 1, 3=103S")
}

func TestRecoveredServerGetsTheRecordsBackWithoutDuplicates(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	a.drop()
	h.pass(time.Minute)
	a = h.ready(primary)
	h.pass(DefaultFailbackDelay - instant)
	h.add("4")
	h.pass(instant)
	h.add("4")
	b.expect("0=100S")
	a.expect("")
	b.ack(100)
	a.expect("1=101S")
}

// untilActive returns how long it takes a server to get the records back from one that acks them all.
func untilActive(h *harness, server, standIn *endpoint) time.Duration {
	start := h.now
	for h.active.link != server.link {
		if h.ledger.inFlight() > 0 {
			standIn.ack(h.ledger.dsn(h.ledger.sentEnd - 1))
		}
		h.pass(100 * time.Millisecond)
	}
	return h.now.Sub(start)
}

func TestHoldDownGrowsForAServerThatKeepsTimingOut(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	for _, want := range []time.Duration{10, 20, 40, 80, 160, 320, 320} {
		h.add("4")
		h.pass(DefaultAckTimeout)
		equal(t, "the hold-down", untilActive(h, a, b), want*time.Second)
	}
}

func TestHoldDownGrowsForAServerThatKeepsDroppingAndIsForgotten(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	for _, want := range []time.Duration{1, 2, 4} {
		a.drop()
		a = h.ready(primary)
		equal(t, "the hold-down", untilActive(h, a, b), want*time.Second)
	}
	h.add("4")
	a.ack(100)
	h.pass(time.Minute)
	a.drop()
	equal(t, "the hold-down", untilActive(h, h.ready(primary), b), time.Second)
}

func TestHeldServerIsUsedWhenThereIsNoOther(t *testing.T) {
	h := newHarness(t)
	a, b := h.ready(primary), h.ready(backup)
	h.add("4")
	h.pass(DefaultAckTimeout)
	b.drop()
	a.expect("0=100S, 0=100SD")
}

func TestTwoStalledServersDoNotKeepRecordsFromAThird(t *testing.T) {
	h := newHarness(t)
	_, _, c := h.ready(primary), h.ready(backup), h.ready(third)
	h.add("4")
	h.pass(2 * DefaultAckTimeout)
	c.expect("0=100SD")
}

func TestNewConnectionReplacesAnOldOneButTwinsCoexist(t *testing.T) {
	h := newHarness(t)
	old, b := h.ready(primary), h.ready(backup)
	h.add("4")
	fresh := h.ready(primary)
	equal(t, "the old one is closed", old.closed, true)
	fresh.expect("0=100SD")
	twin := h.ready(primary)
	equal(t, "either twin is closed", fresh.closed || twin.closed, false)
	twin.expect("")
	b.expect("")
}

func TestAlarmNeedsRecordsAndNoServer(t *testing.T) {
	h := newHarness(t)
	h.pass(time.Hour)
	equal(t, "starved while empty", h.starved(h.now), false)
	h.add("4")
	h.pass(DefaultAckTimeout)
	equal(t, "starved", h.starved(h.now), true)
	a := h.ready(third)
	equal(t, "starved before an ack", h.starved(h.now), true)
	a.ack(100)
	equal(t, "starved after it", h.starved(h.now), false)
}

func TestStoppingWaitsForAcksButNotForLong(t *testing.T) {
	h := newHarness(t)
	a := h.ready(primary)
	h.add("4")
	equal(t, "stopped at once", h.stop(h.now), false)
	h.add("4")
	a.expect("0=100S")
	equal(t, "stopped after the grace", h.stop(h.now.Add(drainGrace)), true)
}

func TestProgressThroughABacklogIsSavedAtIntervals(t *testing.T) {
	h := newHarness(t)
	a := h.ready(primary)
	h.add(strings.Repeat("4", 10))
	a.ack(104)
	equal(t, "the saved position", h.disk.Position.ID, 0)
	h.pass(saveInterval)
	equal(t, "the saved position", h.disk.Position.ID, 5)
}
