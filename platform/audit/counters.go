package audit

import (
	"fmt"
	"slices"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/datapath"
	"tallygate/platform/host"
	"tallygate/platform/links"
)

// AlarmCountersDiffer means that a link has counted packets that the programs did not see. Its subject is the interface.
const AlarmCountersDiffer alarm.Name = "link_counters_differ"

// sampleSpacing keeps the rounds that the firewall brings forward from making a short difference look lasting.
const sampleSpacing = interval * 3 / 4

// comparison is the net under the causes that no check knows. It holds each link's counters against the programs'.
type comparison struct {
	datapath *datapath.Datapath
	tallies  map[int]*tally
	sampled  time.Duration
	faults   []Fault
}

// tally is the comparison on one link, for as long as its programs stay in place.
type tally struct {
	attachment     datapath.Attachment
	seen           datapath.SeenFrames
	counted        links.Packets
	started        bool
	received, sent balance
}

// sample returns the faults, which are those of the last sample if that was a moment ago.
func (c *comparison) sample(v *View, attached []datapath.Attachment) []Fault {
	now := datapath.Now()
	if c.sampled != 0 && now-c.sampled < sampleSpacing {
		return c.faults
	}
	// A first reading of the programs' counts comes before the links', and every other one after.
	// So a packet that passes meanwhile is never taken for a missed one.
	c.follow(attached)
	counters, err := links.ReadPackets()
	if err != nil {
		return c.faults
	}
	c.faults = nil
	for index, t := range c.tallies {
		counted, listed := counters[t.attachment.Name]
		seen, err := c.datapath.Seen(index)
		if !listed || err != nil || !t.advance(counted, seen, c.sampled, now) {
			delete(c.tallies, index) // the link is going, or has been replaced
			continue
		}
		c.faults = append(c.faults, t.faults(v)...)
	}
	c.sampled = now
	return c.faults
}

// follow starts a tally for each link that is newly attached or renamed, and drops those of the others.
func (c *comparison) follow(attached []datapath.Attachment) {
	tallies := make(map[int]*tally, len(attached))
	for _, link := range attached {
		known := c.tallies[link.Index]
		if known != nil && known.attachment.Since == link.Since && known.attachment.Name == link.Name {
			tallies[link.Index] = known
			continue
		}
		seen, err := c.datapath.Seen(link.Index)
		if err == nil && countsOnlyItsOwn(link.Link) {
			tallies[link.Index] = &tally{attachment: link, seen: seen, sent: balance{queue: deepestQueue}}
		}
	}
	c.tallies = tallies
}

// countsOnlyItsOwn is false where a link's counters include what it never hands on: WireGuard's
// keepalives, and what a bond's standby members receive.
func countsOnlyItsOwn(link links.Link) bool {
	return !slices.Contains([]string{"wireguard", "bond", "team"}, link.Kind)
}

// advance reports false if the link's counters have started again.
func (t *tally) advance(counted links.Packets, seen datapath.SeenFrames, from, until time.Duration) bool {
	if !t.started {
		t.counted, t.started = counted, true
		return true
	}
	if counted.Received < t.counted.Received || counted.Sent < t.counted.Sent {
		return false
	}
	// What overflows the kernel's backlog is counted as received, and again as dropped.
	received := int64(counted.Received-t.counted.Received) - max(int64(counted.Dropped-t.counted.Dropped), 0)
	t.received.add(max(received, 0), int64(seen.Ingress.Segments-t.seen.Ingress.Segments), from, until)
	t.sent.add(int64(counted.Sent-t.counted.Sent), int64(seen.Egress.Segments-t.seen.Egress.Segments), from, until)
	t.counted, t.seen = counted, seen
	return true
}

func (t *tally) faults(v *View) (faults []Fault) {
	if t.received.found() {
		own := slices.DeleteFunc(v.withXDP(), func(link links.Link) bool { return link.Index != t.attachment.Index })
		onlyDrops := len(own) == 0 && v.stack.byIndex[t.attachment.Index].XDP != 0
		if !onlyDrops {
			faults = append(faults, t.fault(&t.received, "received", own))
		}
	}
	if t.sent.found() {
		faults = append(faults, t.fault(&t.sent, "sent", v.withXDP()))
	}
	return faults
}

// fault blames XDP if some link has a program that could be the cause. Only then is it known well enough for a gap.
func (t *tally) fault(b *balance, verb string, suspects []links.Link) Fault {
	name := t.attachment.Name
	symptom := fmt.Sprintf("%s has %s about %d packets that the datapath did not see", name, verb, -b.lead)
	if len(suspects) == 0 {
		return Fault{Alarm: AlarmCountersDiffer, Subject: name, Detail: symptom +
			", so they are neither counted nor stopped: look for hardware offload, or a program that sends past the kernel's queues, and turn it off"}
	}
	fault := Fault{Alarm: AlarmForeignProgram, Subject: name, Gap: b.fresh, Since: b.from, Detail: fmt.Sprintf(
		"%s, as the XDP program on %s runs first; any that it forwards are neither counted nor stopped: remove it, unless it only passes and drops",
		symptom, host.Some(namesOf(suspects)))}
	if len(suspects) == 1 {
		fault.Mend = removeXDP(suspects[0])
	}
	return fault
}
