package gy

import (
	"math"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// report encodes one quota: as an MSCC, or at command level for a server that granted it there.
func (c *ccr) report(r *subscriber.Report) diameter.AVPs {
	var members diameter.AVPs
	if r.Wants {
		members = append(members, c.requested())
	}
	why, hasReason := c.reason(r)
	inUnits := hasReason && why.concernsOneUnit() && c.Profile != Nokia
	if c.reportsUsage(r) {
		members = append(members, c.used(r, why, inUnits)...)
	}
	if c.server.singleService && len(c.Reports) == 1 {
		return members
	}
	if !r.Shared {
		members = append(members, ratingGroup.New(r.RatingGroup))
	}
	if hasReason && !inUnits {
		members = append(members, reportingReason.New(why))
	}
	return diameter.AVPs{creditControl.New(members)}
}

func (c *ccr) requested() diameter.AVP {
	var units diameter.AVPs
	if c.RequestedTime > 0 {
		units = append(units, ccTime.New(uint32(c.RequestedTime/time.Second)))
	}
	if c.RequestedOctets > 0 {
		units = append(units, totalOctets.New(c.RequestedOctets))
	}
	return requestedUnits.New(units)
}

func (c *ccr) reason(r *subscriber.Report) (why reason, found bool) {
	switch r.Reason {
	case subscriber.Threshold:
		return reasonThreshold, true
	case subscriber.PoolExhausted:
		return reasonPoolExhausted, true
	case subscriber.Validity:
		return reasonValidityTime, true
	case subscriber.Holding:
		return reasonHoldingTime, true
	case subscriber.Forced:
		return reasonForced, true
	case subscriber.Closing:
		return reasonFinal, true
	case subscriber.LastUnits:
		if c.LastUnitsAsExhausted {
			return reasonExhausted, true
		}
		return reasonFinal, true
	default:
		return reasonExhausted, r.HasUsage
	}
}

// reportsUsage follows table 6 of the guide, which leaves out some reports of nothing.
func (c *ccr) reportsUsage(r *subscriber.Report) bool {
	unprompted := r.Reason == subscriber.Validity || r.Reason == subscriber.Forced
	return r.HasUsage && (c.Profile != Nokia || !unprompted || r.Used != subscriber.Usage{})
}

// used returns the Used-Service-Units, for each side of a tariff change if there was one.
func (c *ccr) used(r *subscriber.Report, why reason, withReason bool) diameter.AVPs {
	period := func(usage subscriber.Usage, tariff ...diameter.AVP) (units diameter.AVPs) {
		for i, part := range c.parts(r, usage, withReason) {
			switch {
			case withReason && i == 0:
				part = append(part, reportingReason.New(why))
			case withReason:
				part = append(part, reportingReason.New(reasonOtherQuotaType))
			}
			units = append(units, usedUnits.New(append(tariff, part...)))
		}
		return units
	}
	if !r.Split {
		return period(r.Used)
	}
	const before, after = 0, 1
	return append(period(r.Used.Minus(r.AfterChange), tariffChangeUsage.New(before)), period(r.AfterChange, tariffChangeUsage.New(after))...)
}

// parts returns the members of one Used-Service-Unit. When time and volume were both granted and
// one of them has its own reason, there are two, and that one comes first (TS 32.299, clause 7.2.175).
func (c *ccr) parts(r *subscriber.Report, usage subscriber.Usage, withReason bool) []diameter.AVPs {
	timed, metered := r.Granted&subscriber.Seconds != 0, r.Granted&subscriber.Volume != 0
	if c.Profile == Nokia { // table 8: every unit, and zero for the type that was not granted
		if timed && !metered {
			usage.Uplink, usage.Downlink = 0, 0
		} else if metered && !timed {
			usage.Seconds = 0
		}
	}
	seconds := diameter.AVPs{ccTime.New(uint32(min(usage.Seconds, math.MaxUint32)))}
	volume := diameter.AVPs{totalOctets.New(usage.Octets()), inputOctets.New(usage.Uplink), outputOctets.New(usage.Downlink)}
	switch {
	case withReason && timed && metered && r.Trigger == subscriber.Seconds:
		return []diameter.AVPs{seconds, volume}
	case withReason && timed && metered:
		return []diameter.AVPs{volume, seconds}
	case r.Granted == 0 && usage == subscriber.Usage{}: // a grant that never arrived may have been of either
		return []diameter.AVPs{append(seconds, volume...)}
	case c.Profile != Nokia && !timed && (metered || usage.Seconds == 0):
		return []diameter.AVPs{volume}
	default:
		return []diameter.AVPs{append(seconds, volume...)}
	}
}
