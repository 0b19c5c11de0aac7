// Package descriptors shares out the process's file descriptors, so that callers cannot take those that billing needs.
package descriptors

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"tallygate/platform/alarm"
)

// AlarmLow means that the limit is in the agent's way.
const AlarmLow alarm.Name = "descriptors_low"

// The listeners' shares leave half of the limit to the agent's own files, maps and connections, and to the control socket.
var (
	Responder = Share{Most: 1024, part: 4}
	API       = Share{Most: 512, part: 8}
	Diameter  = Share{Most: 256, part: 16}
	CRANE     = Share{Most: math.MaxInt32, part: 16}
)

// Cure says how to get more descriptors.
const Cure = "raise the limit with LimitNOFILE= in the systemd unit, --ulimit nofile= for a container, or ulimit -n"

// The last descriptors, one in reservePart and leastReserve at least, are for work that needs one for a moment.
const (
	reservePart  = 16
	leastReserve = 8
)

// Limit is how many the process may have open. It can change while the process runs.
func Limit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}

// Share bounds the connections of one kind of listener.
type Share struct {
	// Most holds however high the limit is.
	Most int
	part int // of the limit; 0 is for a share that does not depend on it
}

var turnedAway atomic.Uint64

// Admits reports whether there is room for a connection beside those that are open.
func (s Share) Admits(open int) bool {
	if open >= s.Most {
		return false
	}
	if s.part != 0 && open >= max(Limit()/s.part, 1) {
		turnedAway.Add(1)
		return false
	}
	return true
}

// TurnedAway counts the connections that a higher limit would have had room for.
func TurnedAway() uint64 { return turnedAway.Load() }

// Short reports whether only the reserve is left, if that.
func Short() bool { return atMost(max(Limit()/reservePart, leastReserve)) }

// Exhausted reports whether so few are left that any work which needs one may fail.
func Exhausted() bool { return atMost(leastReserve / 2) }

// atMost reports whether no more than count are known to be left. The kernel hands out the
// lowest free number, so one new descriptor shows that all below it are taken.
func atMost(count int) bool {
	lowest, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE)
	}
	_ = unix.Close(lowest) // nothing was written
	return lowest >= Limit()-count
}

// Blame replaces an error while descriptors are exhausted. Libraries that probe the kernel take a
// failed probe for a missing feature, and would send the operator after a newer kernel.
func Blame(err error) error {
	if err == nil || !Exhausted() {
		return err
	}
	return fmt.Errorf("the agent is out of file descriptors, of which it may have %d (%w): %s", Limit(), unix.EMFILE, Cure)
}
