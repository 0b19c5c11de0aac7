package subscriber

import (
	"cmp"
	"net/netip"

	"tallygate/platform/datapath"
)

// Kernel is datapath.Credit, or a model of it.
type Kernel interface {
	Add(handle datapath.Handle, terms *datapath.Terms) error
	Update(handle datapath.Handle, terms *datapath.Terms) (datapath.Reading, error)
	Read(handle datapath.Handle) (datapath.Reading, error)
	ReadAll(visit func(datapath.Handle, *datapath.Reading)) error
	Remove(handle datapath.Handle) error
	Bind(handle datapath.Handle, prefix netip.Prefix) error
	Unbind(handle datapath.Handle, prefix netip.Prefix) error
	Subscribers() (map[datapath.Handle][]netip.Prefix, error)
	SetCategoryMap(name string, rules []datapath.CategoryRule) error
	KeepCategoryMaps(names []string) error
}

// shutOut says that not even free categories pass.
func (a *account) shutOut() bool {
	if a.serving() {
		return false
	}
	return a.leaving || a.scheme.obsolete || a.cause == Disconnected || a.cause == SessionTimeout || a.cause == IdleTimeout
}

// quotaFor returns the quota that a bucket draws on, or nil under a policy with no credit.
func (a *account) quotaFor(bucket int) *quota {
	switch {
	case len(a.quotas) == 0:
		return nil
	case a.shared:
		return &a.quotas[0]
	}
	return &a.quotas[bucket]
}

// treatment is what becomes of a bucket's traffic when it has no credit. The kernel gets it with
// the last grant, so that it applies also while no agent runs.
func (a *account) treatment(c *catalog, q *quota, bucket int) treatment {
	switch {
	case q == nil:
	case !a.serving() && (a.cause == CreditUsed || a.cause == Denied):
		return c.treat(&Ending{Action: Terminate}, a.scheme.configuredEnding(bucket))
	case a.serving() && a.fallsOnPortal(q):
		portal := c.resolve(a.portalFilter())
		return treatment{restrictOrRedirect(portal.URL), c.withReplies(portal)}
	case a.serving() && q.standing == spent && a.scheme.terms.Counting != FromReport && q.ending != nil && q.ending.Action == Restrict:
		portal := c.treat(q.ending, a.scheme.configuredEnding(bucket))
		return treatment{portal.action, c.withReplies(portal.Filter)}
	case a.serving() && (q.last || q.standing == spent || q.standing == terminated):
		return c.treat(q.ending, a.scheme.configuredEnding(bucket))
	}
	return treatment{}
}

// terms fills in what the kernel must enforce. It follows from stored state alone.
func (a *account) terms(c *catalog, terms *datapath.Terms) {
	*terms = datapath.Terms{Closed: a.shutOut(), Buckets: terms.Buckets[:0], Pools: terms.Pools[:0]}
	if terms.Closed {
		return
	}
	terms.CategoryMap, terms.Deadline = a.scheme.kernelMap, a.deadlineInForce()
	restriction := a.filterInForce()
	if restriction != nil && !a.bucketsConfine(c) {
		resolved := c.resolve(restriction)
		terms.Filter, terms.RedirectDenied = cmp.Or(resolved.Rules, c.denyAll), resolved.URL != ""
	}
	for i := range a.meters {
		terms.Buckets = append(terms.Buckets, a.bucketTerms(c, i))
	}
	if !a.serving() {
		return
	}
	if a.addPools(terms); a.shared && len(a.meters) > 1 {
		shareTotal(terms)
	}
}

func (a *account) bucketTerms(c *catalog, i int) datapath.Bucket {
	q, policy := a.quotaFor(i), &a.scheme.policy
	treatment := a.treatment(c, q, i)
	b := datapath.Bucket{Mode: datapath.Spent, Action: treatment.action, Filter: treatment.Rules, ActivityOctets: policy.ActivityOctets}
	if q != nil && q.tariff != nil {
		b.TariffChange = q.tariff.at
	}
	switch {
	case !a.serving():
	case q == nil || q.standing == free:
		b.Mode, b.IdleGap = datapath.Unlimited, policy.IdleGap
	case q.standing == live:
		q.limit(&b)
	case q.standing <= spent && !q.asking:
		b.Mode = datapath.Waiting
	}
	return b
}

func (q *quota) limit(b *datapath.Bucket) {
	b.Mode, b.Limits, b.IdleGap, b.Deadline = datapath.Limited, q.limits, q.idleGap, q.serviceEnd()
	// With no threshold, this wakes the agent when a grant is used to the last octet.
	b.LowOctets = max(q.lowOctets, 1)
	if q.idleGap == 0 {
		b.Limits.Active = datapath.NoTimeLimit
	} else if q.limits.Active != datapath.NoTimeLimit {
		b.Limits.Active, b.LowActive = max(q.limits.Active-q.clock, 0), secondsOf(q.lowSeconds)
	}
}

// shareTotal moves the octet limit that all buckets have into a pool, which bounds their sum.
func shareTotal(terms *datapath.Terms) {
	first := terms.Buckets[0]
	if first.Mode != datapath.Limited || first.Limits.Total == datapath.NoLimit {
		return
	}
	terms.Pools = append(terms.Pools, datapath.Pool{Size: min(first.Limits.Total, datapath.MaxPoolSize), Low: min(first.LowOctets, datapath.MaxPoolSize)})
	for i := range terms.Buckets {
		b := &terms.Buckets[i]
		b.Limits.Total, b.LowOctets, b.Share = datapath.NoLimit, 0, datapath.Share{Uplink: 1, Downlink: 1}
	}
}

// portal returns the URL to which the kernel's terms send some of the subscriber's HTTP, now or
// when a last grant ends, or "". If pending is false, it leaves the latter out.
func (a *account) portal(c *catalog, pending bool) string {
	if a.shutOut() {
		return ""
	}
	restriction := a.filterInForce()
	if restriction != nil {
		url := c.resolve(restriction).URL
		if url != "" {
			return url
		}
	}
	for i := range a.meters {
		q := a.quotaFor(i)
		if url := a.treatment(c, q, i).URL; url != "" && (pending || q.standing != live || !a.serving()) {
			return url
		}
	}
	return ""
}
