package diameter

import (
	"slices"
	"testing"
	"time"
)

// rehearsal drives a machine on a clock of its own, without jitter in the watchdog.
type rehearsal struct {
	machine
	t   *testing.T
	now time.Time
}

func rehearse(t *testing.T) *rehearsal {
	r := &rehearsal{t: t, now: time.Unix(1e9, 0), machine: machine{
		watchdog: 30 * time.Second, reconnect: 30 * time.Second, connectTimeout: 10 * time.Second, dials: true, random: func() float64 { return 0.5 },
	}}
	r.want(r.start(r.now), dial, StateConnecting)
	return r
}

func (r *rehearsal) want(got, want action, state State) {
	r.t.Helper()
	if got != want || r.state != state {
		r.t.Fatalf("action %d in state %s, want %d in %s", got, r.state, want, state)
	}
}

func (r *rehearsal) after(wait time.Duration, want action, state State) {
	r.t.Helper()
	r.want(r.expire(r.now.Add(wait-1)), nothing, r.state)
	r.now = r.now.Add(wait)
	r.want(r.expire(r.now), want, state)
}

func (r *rehearsal) hear(isDWA bool, state State) {
	r.t.Helper()
	r.received(r.now, isDWA)
	r.want(nothing, nothing, state)
}

// redial loses the connection, and returns the pause before the next attempt.
func (r *rehearsal) redial() time.Duration {
	r.t.Helper()
	r.lost(r.now)
	r.after(r.pause-r.pause/16, dial, StateConnecting)
	return r.pause
}

const tw = 30 * time.Second

func TestWatchdogFollowsRFC3539(t *testing.T) {
	r := rehearse(t)
	r.want(r.opened(r.now, true), nothing, StateOpen)
	r.now = r.now.Add(tw / 2)
	r.hear(false, StateOpen)
	r.after(tw, sendDWR, StateOpen)
	r.hear(true, StateOpen)
	r.after(tw, sendDWR, StateOpen)
	r.after(tw, nothing, StateSuspect)
	r.hear(false, StateOpen)
	r.after(tw, nothing, StateSuspect) // the DWR is still unanswered, and is not repeated
	r.after(tw, hangUp, StateSuspect)

	r.redial()
	r.want(r.opened(r.now, true), sendDWR, StateReopening)
	r.after(tw, nothing, StateSuspect)
	r.hear(false, StateReopening) // it has still to answer the DWR
	r.after(tw, hangUp, StateReopening)

	r.redial()
	r.want(r.opened(r.now, true), sendDWR, StateReopening)
	for range 2 {
		r.hear(true, StateReopening)
		r.hear(true, StateReopening) // an answer to no DWR does not count
		r.after(tw, sendDWR, StateReopening)
	}
	r.hear(true, StateOpen)

	r.redial()
	r.want(r.opened(r.now, false), nothing, StateOpen)
}

func TestWatchdogJitter(t *testing.T) {
	r := rehearse(t)
	for random, want := range map[float64]time.Duration{0: 28 * time.Second, 1: 32 * time.Second} {
		r.random = func() float64 { return random }
		if r.opened(r.now, false); r.deadline.Sub(r.now) != want {
			t.Errorf("Tw is %v, want %v", r.deadline.Sub(r.now), want)
		}
	}
}

func TestReconnectionIsPromptAndThenBacksOff(t *testing.T) {
	r := rehearse(t)
	r.after(10*time.Second, hangUp, StateConnecting)
	var pauses []int64
	note := func() { pauses = append(pauses, r.redial().Milliseconds()) }
	for range 11 {
		note()
	}
	r.opened(r.now, false)
	note() // flapping
	r.opened(r.now, false)
	r.now = r.now.Add(time.Minute)
	note()
	for _, why := range []cause{rebooting, 1, 2} {
		r.opened(r.now, false)
		r.now = r.now.Add(time.Minute)
		r.dismissed(r.now, why)
		r.after(disconnectWait, hangUp, StateClosing)
		note()
	}
	if want := []int64{100, 200, 400, 800, 1600, 3200, 6400, 12800, 25600, 30000, 30000, 1000, 100, 100, 30000, 30000}; !slices.Equal(pauses, want) {
		t.Errorf("paused %v, want %v", pauses, want)
	}
	r.want(r.opened(r.now, true), nothing, StateOpen) // no probation after an orderly end
	r.want(r.stop(r.now), sendDPR, StateClosing)
	r.lost(r.now)
	r.want(r.expire(r.now.Add(time.Hour)), nothing, StateDown)
}

func TestAWaitingRequestPromptsADialEverySecond(t *testing.T) {
	r := rehearse(t)
	for r.redial() < r.reconnect {
		continue
	}
	r.lost(r.now)
	r.wanted(r.now.Add(2500 * time.Millisecond))
	for range 3 {
		r.after(promptedPause, dial, StateConnecting)
		r.lost(r.now)
	}
	r.after(r.reconnect-r.reconnect/16, dial, StateConnecting)
}

func TestAProbeLeavesThePeerAWholeWatchdogPeriod(t *testing.T) {
	r := rehearse(t)
	r.want(r.opened(r.now, false), nothing, StateOpen)
	r.now = r.now.Add(tw - time.Second)
	r.want(r.probe(r.now), sendDWR, StateOpen)
	r.want(r.probe(r.now), nothing, StateOpen)
	r.after(tw, nothing, StateSuspect)
}
