package audit

import "time"

const (
	// A link counts some frames that no program is shown, such as PPP's echoes. These many are let off.
	strayPerSample = 8
	strayShare     = 100 // one for each so many that were seen
	// A shortfall counts once it has been above leastShortfall in lastingSamples samples in a row.
	leastShortfall = 100
	lastingSamples = 2
	// shortfallHold is how long a shortfall is remembered after it last grew.
	shortfallHold = time.Minute
	// deepestQueue is the most packets that a shaper is taken to hold, which a link counts only when they leave.
	deepestQueue = 1 << 16
)

// balance compares one direction of a link's own packet counter with what the program there saw.
//
// The program may be ahead for good reasons: it counts an offloaded buffer as its segments, a queue may
// hold or drop what it saw, and some drivers update their counters only every few seconds. Only the other way
// round is a finding.
type balance struct {
	// queue is the lead that the program may keep for good.
	queue int64
	// lead is the packets seen, less those that the link counted. Below 0 it is a shortfall.
	lead int64
	// recent is what was seen in the last samples, which the link may have yet to count.
	recent  [3]int64
	samples int
	// short is how many samples in a row have had a shortfall.
	short int
	// from is the start of the time in which the shortfall arose that is fresh, and grew is when it last grew.
	from, grew time.Duration
	// fresh says that the last sample made the shortfall a finding, or added to one.
	fresh bool
}

// add takes the growth of both counters between two times.
func (b *balance) add(counted, seen int64, from, until time.Duration) {
	if b.samples == 0 {
		b.lead = seen // about as much again may have been on its way when the first reading was taken
	}
	b.recent[b.samples%len(b.recent)] = seen
	b.samples++
	ceiling := b.queue
	for _, packets := range b.recent {
		ceiling += packets
	}
	before := b.lead
	b.lead = min(b.lead+seen-counted, ceiling)
	if b.lead < 0 {
		b.lead = min(b.lead+strayPerSample+seen/strayShare, 0)
	}
	growing := b.lead < 0 && b.lead < before
	if growing {
		b.grew = until
	}
	if growing && (before >= 0 || b.found()) {
		b.from = from
	}
	if until-b.grew >= shortfallHold {
		b.lead = max(b.lead, 0)
	}
	b.short++
	if b.lead > -leastShortfall {
		b.short = 0
	}
	b.fresh = b.short == lastingSamples || b.found() && growing
}

func (b *balance) found() bool { return b.short >= lastingSamples }
