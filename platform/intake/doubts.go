package intake

import (
	"fmt"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/host"
)

// AlarmMaybeMirror means that most of what a link receives is for other hosts, and is not metered. Its subject is the link.
const AlarmMaybeMirror alarm.Name = "frames_for_other_hosts"

const (
	// fewFrames are flooded on any segment now and then.
	fewFrames = 50
	doubtHold = time.Minute
)

// Arrivals is the frames that a link received in a few seconds, and how many of them were for other hosts and not metered.
type Arrivals struct {
	Frames, Ignored uint64
}

// Doubts keeps the alarm for links that are taken for a gateway's, and behave like mirror ports.
// It is for one goroutine at a time.
type Doubts struct {
	alarms *alarm.Set
	until  map[string]time.Time
}

// NewDoubts has no alarm raised.
func NewDoubts(alarms *alarm.Set) *Doubts {
	return &Doubts{alarms: alarms, until: make(map[string]time.Time)}
}

// Weigh raises the alarm if it is due. A bridge, or a link with stations, has other reasons to receive such frames.
func (d *Doubts) Weigh(link *Intake, recent Arrivals, now time.Time) {
	if link.Kind == "bridge" || len(link.Stations) > 0 || recent.Ignored < fewFrames || recent.Ignored <= recent.Frames/2 {
		return
	}
	d.until[link.Name] = now.Add(doubtHold)
	d.alarms.Raise(AlarmMaybeMirror, link.Name, fmt.Sprintf(
		"most frames that %s receives are for other hosts, and are not metered, since this host routes there; "+
			"unless a switch is flooding them, it is a mirror port: remove its addresses, or run: ip link set dev %s promisc on",
		link.Name, host.Quote(link.Name)))
}

// Expire clears the alarms whose cause has been gone for a while.
func (d *Doubts) Expire(now time.Time) {
	for name, until := range d.until {
		if now.After(until) {
			delete(d.until, name)
			d.alarms.Clear(AlarmMaybeMirror, name)
		}
	}
}
