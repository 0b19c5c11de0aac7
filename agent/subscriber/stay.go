package subscriber

import (
	"errors"
	"net/netip"
	"time"

	"tallygate/agent/subscriber/outbox"
)

// Errors that callers tell apart.
var (
	// ErrUnknown means that no such subscriber, stay or session is online.
	ErrUnknown  = errors.New("no such subscriber")
	ErrNoFilter = errors.New("no such filter is configured")
	// ErrStopped leaves open whether the change was stored.
	ErrStopped = errors.New("the agent is stopping")
)

// Stay is one period for which a subscriber is online, under any policy.
type Stay struct {
	// ID is 16 hexadecimal digits that are never used twice.
	ID         string
	Subscriber *Subscriber
	Started    time.Time
	// Sessions has those that the stay has now, postpaid ones included.
	Sessions []Session
}

// Match selects stays. Every field that is set must match.
type Match struct {
	// ID is that of a stay or of one of its sessions.
	ID string
	// Address is in one of the subscriber's prefixes.
	Address netip.Addr
	// Name is the subscriber's user, its MAC address or its ID.
	Name string
	// Ended also selects the subscribers whose stay is over, but who have not left. It leaves out Sessions.
	Ended bool
}

// Observer follows stays. It is called on the ledger's goroutine, and must not block or call the Ledger.
type Observer interface {
	// Observe may add to the commit that stores the event. The event lasts only for the call.
	Observe(commit *outbox.Commit, event *Event)
	// Interval is how often a stay that has begun has a Progress event, or 0 for never.
	Interval(stay *Stay) time.Duration
}

// Overseer sees the state of each open session at a start, and after each accepting answer and each
// order that amends it. SessionClosed follows in the end. It is called as an Observer is.
//
// newcomer marks the first answer of a stay that is not admitted yet. An error then makes the verdict Vetoed.
type Overseer func(serial uint64, state []byte, newcomer bool) error

// Event is a step in a stay.
type Event struct {
	Kind EventKind
	Stay
	Time time.Time
	// Total is the charged traffic since the stay began, and its length. Free categories are not counted.
	Total                          Usage
	UplinkPackets, DownlinkPackets uint64
	// Cause is for Ended, Abandoned and SessionClosed.
	Cause Cause
	// Unanswered is for SessionClosed: a server may have accepted a request whose answer was not seen.
	Unanswered bool
	// Filing may be changed by the observer that does the accounting. It is stored with the stay.
	Filing *Filing
}

// Filing is what accounting remembers of a stay.
type Filing struct {
	// Opened says that a server may have a record of the stay, which must be closed.
	Opened bool
	// Key is what the server gave to find that record by.
	Key string
}

// EventKind tells events apart.
type EventKind uint8

// A stay that is admitted has one Began, any number of Progress and one Ended, each committed once.
const (
	Began EventKind = iota + 1
	// Progress is due at intervals, and when the subscriber's addresses change.
	Progress
	// Ended still has the stay's sessions.
	Ended
	// SessionClosed has the one session, admitted or not, in Sessions.
	SessionClosed
	// Abandoned is the last event of a stay that had no Began.
	Abandoned
	// Resumed is a stay that an earlier ledger admitted, and whose Filing is not Opened.
	Resumed
)
