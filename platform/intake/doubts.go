package intake

import (
	"fmt"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/host"
)

// AlarmMaybeMirror means that most of what a link receives is for other hosts, and is metered although the link routes. Its subject is the link.
const AlarmMaybeMirror alarm.Name = "frames_for_other_hosts"

const (
	// fewFrames are flooded on any segment now and then.
	fewFrames = 50
	doubtHold = time.Minute
)

// Arrivals is the frames that a link received in a few seconds, and how many of them the host ignored, as being for others.
type Arrivals struct {
	Frames, Ignored uint64
}

// Doubts keeps the alarm for links that are metered as mirror ports, and may be a standby gateway's.
// It is for one goroutine at a time.
type Doubts struct {
	alarms *alarm.Set
	until  map[string]time.Time
}

// NewDoubts has no alarm raised.
func NewDoubts(alarms *alarm.Set) *Doubts {
	return &Doubts{alarms: alarms, until: make(map[string]time.Time)}
}

// Weigh raises the alarm if it is due. It is not for a link that faces subscribers.
func (d *Doubts) Weigh(link *Intake, recent Arrivals, now time.Time) {
	if link.Mirror() || !link.MayBeMirror() || recent.Ignored < fewFrames || recent.Ignored <= recent.Frames/2 {
		return
	}
	d.until[link.Name] = now.Add(doubtHold)
	d.alarms.Raise(AlarmMaybeMirror, link.Name, fmt.Sprintf(
		"most frames that %s receives are for other hosts, and are metered as on a mirror port, though this host routes there; "+
			"if a switch floods them, another gateway bills them too: name the interface in subscribers.interfaces, or use collectors.conntrack; "+
			"if it is a mirror port, run: ip link set dev %s promisc on",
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
