package gy

import (
	"cmp"
	"fmt"
	"math"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// amount reads a Granted-Service-Unit. final says that a Final-Unit-Indication comes with it.
func (a *cca) amount(units diameter.AVPs, final bool) (amount subscriber.Amount) {
	volume := func(def diameter.Def[uint64], unit subscriber.Units) uint64 {
		value, found := field(a, def, units)
		if found {
			amount.Units |= unit
		}
		return value
	}
	amount.Total = volume(totalOctets, subscriber.TotalOctets)
	amount.Uplink = volume(inputOctets, subscriber.UplinkOctets)
	amount.Downlink = volume(outputOctets, subscriber.DownlinkOctets)
	seconds, timed := field(a, ccTime, units)
	if timed {
		amount.Seconds = uint64(seconds)
		amount.Units |= subscriber.Seconds
	}
	amount.Units &^= fillers(amount, final)
	return amount
}

// fillers are the zeros that a server which fills in every field cannot mean as limits.
func fillers(amount subscriber.Amount, final bool) subscriber.Units {
	const bothWays = subscriber.UplinkOctets | subscriber.DownlinkOctets
	var unused subscriber.Units
	switch {
	case amount.Units&bothWays != bothWays:
		return 0
	case amount.Total > 0 && amount.Uplink == 0 && amount.Downlink == 0:
		unused = bothWays
	case amount.Total == 0 && amount.Uplink > 0 && amount.Downlink > 0:
		unused = subscriber.TotalOctets
	case smallestVolume(amount) == 0 && amount.Units&subscriber.TotalOctets != 0 && amount.Seconds > 0 && !final:
		return subscriber.Volume
	default:
		return 0
	}
	if amount.Seconds == 0 && amount.Units&subscriber.TotalOctets != 0 {
		unused |= subscriber.Seconds
	}
	return unused
}

// grantsOnlyOtherUnits reports whether an MSCC, or a command, grants money or service-specific units and nothing else.
func grantsOnlyOtherUnits(in diameter.AVPs) bool {
	units := grantedUnits.Or(in, nil)
	metered := totalOctets.Has(units) || inputOctets.Has(units) || outputOctets.Has(units) || ccTime.Has(units)
	return !metered && (ccMoney.Has(units) || serviceSpecificUnits.Or(units, 0) > 0)
}

func smallestVolume(amount subscriber.Amount) (smallest uint64) {
	for _, volume := range [...]uint64{amount.Total, amount.Uplink, amount.Downlink} {
		if volume > 0 && (smallest == 0 || volume < smallest) {
			smallest = volume
		}
	}
	return smallest
}

// threshold returns a threshold as what is left of the grant.
func (a *cca) threshold(def diameter.Def[uint32], in diameter.AVPs, granted uint64) uint64 {
	value, _ := field(a, def, in)
	if a.ThresholdsCountUsed && value > 0 {
		return granted - min(granted, uint64(value))
	}
	return uint64(value)
}

// pool reads the references of an MSCC. Of several pools it takes the one for the total, or else for
// input, output or time. A unit in another pool keeps its own limit.
func (a *cca) pool(in diameter.AVPs) *subscriber.Pool {
	var chosen *subscriber.Pool
	pools := make(map[uint32]subscriber.Pool)
	for _, reference := range fields(a, poolReference, in) {
		id, value := needed(a, poolIdentifier, reference), needed(a, unitValue, reference)
		power, _ := field(a, exponent, value)
		multiplier := float64(needed(a, valueDigits, value)) * math.Pow10(int(power))
		if !(multiplier > 0) || math.IsInf(multiplier, 0) {
			a.blemish = fmt.Errorf("pool %d has the multiplier %g", id, multiplier)
			continue
		}
		pool := pools[id]
		pool.ID = id
		// By CC-Unit-Type, of which 1 is money.
		units := [...]*float64{0: &pool.Seconds, 2: &pool.Total, 3: &pool.Uplink, 4: &pool.Downlink}
		unit := needed(a, unitType, reference)
		if unit < uint32(len(units)) && units[unit] != nil {
			*units[unit] = max(*units[unit], multiplier)
			pools[id] = pool
		}
	}
	for _, pool := range pools {
		if chosen == nil || comparePools(pool, *chosen) > 0 {
			chosen = &pool
		}
	}
	return chosen
}

func comparePools(p, q subscriber.Pool) int {
	return cmp.Or(cmp.Compare(p.Total, q.Total), cmp.Compare(p.Uplink, q.Uplink), cmp.Compare(p.Downlink, q.Downlink),
		cmp.Compare(p.Seconds, q.Seconds), cmp.Compare(q.ID, p.ID))
}
