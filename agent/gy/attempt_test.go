package gy

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// play feeds events to an attempt, and returns what it did about each timer and how it failed.
func play(a attempt, events string) string {
	var did []string
	fail := func(f subscriber.Failure) {
		did = append(did, []string{"unanswered", "undelivered", "rejected"}[f.Delivery], []string{"end", "retry", "reopen"}[f.Handling])
	}
	for event := range strings.FieldsSeq(events) {
		switch event {
		case "sent":
			a.left()
		case "timer", "timer+backup":
			if next := a.expired(event == "timer+backup"); next == giveUp {
				fail(a.silence(""))
			} else {
				did = append(did, map[step]string{keepWaiting: "wait", tryBackup: "move"}[next])
			}
		case "lost":
			a.lostPeer()
		case "3002":
			fail(a.protocolError(diameter.UnableToDeliver, ""))
		case "3004":
			fail(a.protocolError(diameter.TooBusy, ""))
		case "5012":
			fail(a.failedAnswer(""))
		}
	}
	return strings.Join(did, " ")
}

// The tables of RFC 8506, sections 5.7 and 7.
func TestFailureHandlingScripts(t *testing.T) {
	const initial, update, final = subscriber.Initial, subscriber.Update, subscriber.Final
	known, movable, pinned := server{peer: "a"}, server{peer: "a", failover: 2}, server{peer: "a", failover: 1}
	for _, c := range []struct {
		name         string
		options      Options
		kind         subscriber.Kind
		resent       bool
		server       server
		events, want string
	}{
		{"terminate ends at Tx", Options{Handling: Terminate}, update, false, movable, "sent timer+backup", "unanswered end"},
		{"no path", Options{Handling: Terminate}, initial, false, server{}, "timer", "undelivered end"},
		{"the only copy is at a lost peer", Options{Handling: Terminate}, update, false, known, "sent lost timer", "unanswered end"},
		{"a repeat is at a lost peer", Options{Handling: Terminate}, update, true, known, "sent lost timer", "undelivered end"},
		{"retry waits on", Options{Handling: RetryAndTerminate}, update, false, movable, "sent timer timer", "wait unanswered end"},
		{"retry moves once", Options{Handling: RetryAndTerminate}, update, false, movable, "sent timer+backup sent timer+backup", "move unanswered end"},
		{"failover is off by default", Options{Handling: RetryAndTerminate}, update, false, known, "sent timer+backup", "wait"},
		{"configured failover", Options{Handling: Continue, Failover: true}, update, false, known, "sent timer+backup", "move"},
		{"the server forbids failover", Options{Handling: Continue, Failover: true}, update, false, pinned, "sent timer+backup", "wait"},
		{"a new session always moves", Options{Handling: Continue}, initial, false, server{}, "sent timer+backup", "move"},
		{"continue keeps the session", Options{Handling: Continue}, update, false, known, "sent timer timer", "wait unanswered retry"},
		{"or opens another", Options{Handling: Continue, NewSession: true}, update, false, known, "sent timer timer", "wait unanswered reopen"},
		{"whose ID is then kept", Options{Handling: Continue, NewSession: true}, initial, false, server{}, "sent timer timer", "wait unanswered retry"},
		{"the server says continue", Options{Handling: Terminate}, update, false, server{peer: "a", handling: 2}, "sent timer timer", "wait unanswered retry"},
		{"the server says terminate", Options{Handling: Continue}, update, false, server{peer: "a", handling: 1}, "sent timer", "unanswered end"},
		{"a final request moves under terminate", Options{Handling: Terminate}, final, false, movable, "sent timer+backup", "move"},
		{"too busy", Options{Handling: RetryAndTerminate}, update, false, known, "sent 3004", "undelivered end"},
		{"too busy after silence", Options{Handling: Continue}, update, false, movable, "sent timer+backup sent 3004", "move unanswered retry"},
		{"a relay may have passed it on", Options{Handling: Terminate}, update, false, known, "sent 3002", "unanswered end"},
		{"failed answer", Options{Handling: RetryAndTerminate}, update, false, movable, "sent 5012", "rejected end"},
		{"a backup's error leaves the first copy in doubt", Options{Handling: RetryAndTerminate}, initial, false, movable, "sent timer+backup sent 5012", "move unanswered end"},
		{"a failed update is not sent a third time", Options{Handling: RetryAndTerminate}, update, false, movable, "sent timer+backup sent 5012", "move rejected end"},
		{"a relay cannot deliver a repeat", Options{Handling: Terminate}, update, true, known, "sent 3002", "undelivered end"},
		{"failed answer under continue", Options{Handling: Continue}, update, false, known, "sent 5012", "rejected reopen"},
	} {
		a := newAttempt(&c.options, &subscriber.Request{Kind: c.kind, Resent: c.resent}, &c.server)
		if got := play(a, c.events); got != c.want {
			t.Errorf("%s: %q gave %q, want %q", c.name, c.events, got, c.want)
		}
	}
}

func TestContinueOutlivesTheSessionThatWasToldSo(t *testing.T) {
	a := newAttempt(&Options{Handling: Terminate}, &subscriber.Request{Kind: subscriber.Initial, Reopens: true}, &server{})
	if got := play(a, "sent timer timer"); got != "wait unanswered retry" {
		t.Error(got)
	}
}

func TestRepeatsThatTheOutboxGaveUpLeaveTheirPlaces(t *testing.T) {
	o, now := overtaking{repeats: new(repeats)}, time.Now()
	disowned := func(id int, after time.Duration) bool {
		final := &subscriber.Request{Session: subscriber.Session{ID: strconv.Itoa(id)}, Kind: subscriber.Final, Resent: true}
		return o.mustRepeat(final, diameter.UnknownSessionID, now.Add(after))
	}
	for id := range maxOvertaking {
		disowned(id, 0)
	}
	if disowned(maxOvertaking, transitTime) {
		t.Error("a CCR-T took the place of one that has yet to make its last try")
	}
	if !disowned(maxOvertaking, 24*time.Hour) {
		t.Error("the places are still taken a day later")
	}
}
