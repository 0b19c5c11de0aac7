package subscriber

import (
	"math"
	"slices"

	"tallygate/platform/datapath"
)

const (
	millisPerSecond = 1000
	// Multipliers that are further apart than maxSpread cannot be whole weights.
	maxSpread = 1e9
)

// poolShare is one grant's part in a pool.
type poolShare struct {
	Pool
	amount    Amount
	lowOctets uint64
	from      datapath.Counts
}

// rates is what an octet each way, an octet in all and a millisecond take from the pool.
func (p *poolShare) rates() [4]float64 {
	return [...]float64{p.Uplink, p.Downlink, p.Total, p.Seconds / millisPerSecond}
}

func (p *poolShare) units() [4]uint64 {
	return [...]uint64{p.amount.Uplink, p.amount.Downlink, p.amount.Total, uint64(secondsOf(p.amount.Seconds).Milliseconds())}
}

// join lifts a quota's own limits on the units that its pool covers, if the kernel can hold the pool.
func (s *step) join(q *quota, g *Grant) {
	share := &poolShare{Pool: *g.Pool, amount: g.Amount, lowOctets: q.lowOctets, from: datapath.Counts{
		UplinkOctets: q.reported.Uplink, DownlinkOctets: q.reported.Downlink, Active: max(secondsOf(q.reported.Seconds)-q.clock, 0),
	}}
	pooled := func(unit Units, multiplier *float64) bool {
		if g.Amount.Units&unit == 0 || !(*multiplier > 0) || math.IsInf(*multiplier, 0) || unit == Seconds && q.idleGap == 0 {
			*multiplier = 0
		}
		return *multiplier > 0
	}
	limits := q.limits
	if pooled(TotalOctets, &share.Total) {
		limits.Total = datapath.NoLimit
	}
	if pooled(UplinkOctets, &share.Uplink) {
		limits.Uplink = datapath.NoLimit
	}
	if pooled(DownlinkOctets, &share.Downlink) {
		limits.Downlink = datapath.NoLimit
	}
	if pooled(Seconds, &share.Seconds) {
		limits.Active = datapath.NoTimeLimit
	}
	q.pool = share
	if least, most := s.rateRange(share.ID); limits == q.limits || most/least > maxSpread || len(s.poolIDs()) > datapath.MaxPools {
		q.pool = nil
		return
	}
	q.limits = limits
}

// leavePool gives a quota back the limits that join lifted.
func (s *step) leavePool(q *quota) {
	if q.pool != nil && !q.interim {
		q.limits, s.stale = q.ceiling, true
	}
	q.pool = nil
}

// poolHasCredit says whether a member that is granted nothing itself can draw on a grant of this answer, or on one from before.
func (a *account) poolHasCredit(pool *Pool, answer []Grant) bool {
	if pool == nil {
		return false
	}
	adds := func(g Grant) bool {
		return g.givesCredit() && !g.Amount.allowsNothing() && g.Pool != nil && g.Pool.ID == pool.ID && a.scheme.hasGroup(g.RatingGroup)
	}
	holds := func(q *quota) bool { return q.standing == live && !q.asking && !q.pool.amount.allowsNothing() }
	return slices.ContainsFunc(answer, adds) || slices.ContainsFunc(a.members(pool.ID), holds)
}

// exhaustPool ends the last grants in a pool that has run out, and has its other members ask for more.
func (s *step) exhaustPool(id uint32) {
	for _, q := range s.members(id) {
		switch {
		case q.standing != live:
		case q.last:
			s.useUp(q, q.granted)
		case !q.asking:
			q.demand(PoolExhausted, q.granted)
		}
	}
}

func (a *account) poolIDs() (ids []uint32) {
	for i := range a.quotas {
		if pool := a.quotas[i].pool; pool != nil && !slices.Contains(ids, pool.ID) {
			ids = append(ids, pool.ID)
		}
	}
	return ids
}

func (a *account) members(id uint32) (members []*quota) {
	for i := range a.quotas {
		if q := &a.quotas[i]; q.pool != nil && q.pool.ID == id {
			members = append(members, q)
		}
	}
	return members
}

func (a *account) rateRange(id uint32) (least, most float64) {
	least = math.Inf(1)
	for _, q := range a.members(id) {
		for _, rate := range q.pool.rates() {
			if rate > 0 {
				least, most = min(least, rate), max(most, rate)
			}
		}
	}
	return least, most
}

// poolScale returns the factor that makes a pool's rates whole numbers, or as near as fits.
func (a *account) poolScale(id uint32) float64 {
	least, most := a.rateRange(id)
	fractional := func(scale float64) bool {
		return slices.ContainsFunc(a.members(id), func(q *quota) bool {
			rates := q.pool.rates()
			return slices.ContainsFunc(rates[:], func(rate float64) bool { return math.Abs(rate*scale-math.Round(rate*scale)) > 1e-6 })
		})
	}
	for factor := 1.0; factor < 1000 && most/least*(factor+1) <= maxSpread; factor++ {
		if !fractional(factor / least) {
			return factor / least
		}
	}
	return max(math.Floor(min(1000, maxSpread*least/most)), 1) / least
}

// addPools puts the pools into the kernel's terms. A member that has no credit any more, and is
// not reported yet, takes with it what it used.
func (a *account) addPools(terms *datapath.Terms) {
	for index, id := range a.poolIDs() {
		var pool datapath.Pool
		var taken uint64
		scale := a.poolScale(id)
		for _, q := range a.members(id) {
			var weights [4]uint64
			for i, rate := range q.pool.rates() {
				weights[i] = uint64(math.Round(rate * scale))
				pool.Size = addProduct(pool.Size, q.pool.units()[i], weights[i])
			}
			share := datapath.Share{
				Pool: index, From: q.pool.from,
				Uplink: uint32(weights[0] + weights[2]), Downlink: uint32(weights[1] + weights[2]), Active: uint32(weights[3]),
			}
			b := &terms.Buckets[q.bucket]
			switch {
			case q.standing == live && !q.interim:
				b.Share = share
				pool.Low = max(pool.Low, addProduct(0, q.pool.lowOctets, uint64(max(share.Uplink, share.Downlink))))
			case q.standing != live && q.standing != free && b.Action != datapath.Continue:
				// It may have had traffic since our reading, so the kernel does the sum. Its limits allow nothing.
				b.Mode, b.Share = datapath.Limited, share
			default:
				taken = addUse(taken, a.meters[q.bucket].seen, share)
			}
		}
		pool.Size = left(pool.Size, taken)
		terms.Pools = append(terms.Pools, pool)
	}
}

// addUse adds what a member has taken from its pool.
func addUse(sum uint64, counts datapath.Counts, share datapath.Share) uint64 {
	used := countsSince(counts, share.From)
	sum = addProduct(sum, used.UplinkOctets, uint64(share.Uplink))
	sum = addProduct(sum, used.DownlinkOctets, uint64(share.Downlink))
	return addProduct(sum, uint64(used.Active.Milliseconds()), uint64(share.Active))
}

// addProduct stops at the largest pool.
func addProduct(sum, n, weight uint64) uint64 {
	if weight != 0 && n > (datapath.MaxPoolSize-sum)/weight {
		return datapath.MaxPoolSize
	}
	return sum + n*weight
}

// involvePools makes all members of a pool due if one is. A new grant for one alone would forget what it took from the others.
func involvePools(quotas []quota) {
	for i := range quotas {
		cause := &quotas[i]
		if cause.pool == nil || cause.due == 0 {
			continue
		}
		for j := range quotas {
			q := &quotas[j]
			switch {
			case q.pool == nil || q.pool.ID != cause.pool.ID || q.due != 0:
			case q.standing != live:
				q.due = LastUnits
			case cause.due == PoolExhausted:
				q.due, q.trigger = PoolExhausted, q.granted
			default:
				q.due, q.trigger = Threshold, q.granted
			}
		}
	}
}
