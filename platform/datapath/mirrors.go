package datapath

import (
	"time"

	"tallygate/platform/intake"
)

// doubtMirrors looks for a standby gateway's links that are taken for mirror ports. One that faces subscribers is
// never taken so. It is called with the Datapath locked.
func (d *Datapath) doubtMirrors() {
	survey, now := *d.facts.survey.Load(), time.Now()
	for index, p := range d.ports {
		link := survey[index]
		if link == nil || !link.Ethernet || p.working&(roleFlows|roleCredit) != roleFlows {
			continue
		}
		bridge := survey[link.Bridge]
		if bridge != nil && bridge.Ports > 1 {
			continue // its hosts talk to each other
		}
		seen, err := d.Seen(index)
		if err != nil {
			continue
		}
		total := intake.Arrivals{Frames: seen.Ingress.Buffers, Ignored: seen.Ignored}
		if total.Frames >= p.arrivals.Frames && total.Ignored >= p.arrivals.Ignored {
			d.doubts.Weigh(link, intake.Arrivals{Frames: total.Frames - p.arrivals.Frames, Ignored: total.Ignored - p.arrivals.Ignored}, now)
		}
		p.arrivals = total
	}
	d.doubts.Expire(now)
}
