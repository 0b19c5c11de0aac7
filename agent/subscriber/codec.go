package subscriber

import (
	"net/netip"
	"strings"
	"time"

	"tallygate/agent/subscriber/compact"
	"tallygate/platform/datapath"
)

// stateVersion heads every stored value. A field that a release did not have is coded under Coder.Since.
const stateVersion = 2

// codeState covers what decides whether an account must be stored again.
func (a *account) codeState(c *compact.Coder, known *catalog) {
	c.Versions(stateVersion)
	compact.Optional(c, &a.subscriber, (*Subscriber).code)
	compact.Optional(c, &a.successor, (*Subscriber).code)
	flags(c, &a.switched, &a.shared, &a.admitted, &a.known, &a.overdrawn, &a.leaving)
	if !c.Reading() {
		a.scheme.code(c)
	} else if stored := new(layout); a.subscriber != nil {
		stored.code(c)
		a.scheme = known.recognize(a.subscriber.Policy, stored, a.switched)
	}
	compact.Number(c, &a.phase)
	compact.Number(c, &a.cause)
	compact.Number(c, &a.serial)
	a.started.code(c)
	c.String(&a.reason)
	compact.Optional(c, &a.filter, func(r *Restriction, c *compact.Coder) { r.code(c, known) })
	numbers(c, &a.deadline, &a.idleTimeout, &a.idleSince)
	compact.List(c, &a.meters, (*meter).code)
	compact.List(c, &a.quotas, func(q *quota, c *compact.Coder) { q.code(c, known) })
	compact.List(c, &a.sessions, func(s **session, c *compact.Coder) { compact.Optional(c, s, (*session).code) })
	if c.Reading() {
		a.filing = new(Filing)
	}
	if c.Since(2) {
		c.Bool(&a.filing.Opened)
		c.String(&a.filing.Key)
		compact.Number(c, &a.candidacy)
	}
	if c.Since(2) {
		compact.Optional(c, &a.confinement, func(p *confinement, c *compact.Coder) { p.code(c, known) })
	}
}

func (p *confinement) code(c *compact.Coder, known *catalog) {
	compact.Optional(c, &p.filter, func(r *Restriction, c *compact.Coder) { r.code(c, known) })
	c.Bool(&p.exhausted)
	numbers(c, &p.timeout, &p.deadline)
	compact.Optional(c, &p.idleTimeout, func(d *time.Duration, c *compact.Coder) { compact.Number(c, d) })
}

// codeCheckpoint covers what is stored only along with other changes.
func (a *account) codeCheckpoint(c *compact.Coder) {
	a.checkpoint.code(c)
	for i := range a.meters {
		codeCounts(c, &a.meters[i].seen)
	}
}

func flags(c *compact.Coder, all ...*bool) {
	for _, flag := range all {
		c.Bool(flag)
	}
}

func numbers[T ~uint8 | ~uint32 | ~uint64 | ~int64](c *compact.Coder, all ...*T) {
	for _, n := range all {
		compact.Number(c, n)
	}
}

func codeText(s *string, c *compact.Coder) { c.String(s) }

func (s *Subscriber) code(c *compact.Coder) {
	for _, text := range [...]*string{&s.ID, &s.Policy, &s.Source, (*string)(&s.Password)} {
		c.String(text)
	}
	for _, text := range s.fields() {
		c.String(text)
	}
	compact.List(c, &s.Addresses, codePrefix)
	if c.Since(2) {
		compact.List(c, &s.Delegated, codePrefix)
		s.codeAnchor(c)
	}
}

func codePrefix(prefix *netip.Prefix, c *compact.Coder) {
	var raw []byte
	if !c.Reading() {
		raw, _ = prefix.AppendBinary(make([]byte, 0, 17)) // it never fails
	}
	if c.Bytes(&raw); c.Reading() {
		c.Fail(prefix.UnmarshalBinary(raw))
	}
}

func (l *layout) code(c *compact.Coder) {
	c.String(&l.credit)
	l.terms.code(c)
	c.String(&l.mapName)
	compact.List(c, &l.categories, (*Category).code)
}

func (t *Terms) code(c *compact.Coder) {
	compact.Number(c, &t.Scope)
	compact.Number(c, &t.Counting)
}

func (k *Category) code(c *compact.Coder) {
	c.String(&k.Name)
	compact.Number(c, &k.RatingGroup)
}

func (i *instant) code(c *compact.Coder) {
	compact.Number(c, &i.boot)
	c.Time(&i.wall)
}

func (r *Restriction) code(c *compact.Coder, known *catalog) {
	var rules string
	if r.Rules != nil {
		rules = r.Rules.String()
	}
	if c.String(&rules); c.Reading() && rules != "" {
		r.Rules = known.parse(strings.TrimSuffix(rules, "\n"))
	}
	compact.List(c, &r.Names, codeText)
	c.String(&r.URL)
}

func (m *meter) code(c *compact.Coder) {
	codeCounts(c, &m.origin)
	codeCounts(c, &m.recorded)
	c.Time(&m.recordedAt.wall)
	if c.Since(2) {
		compact.Number(c, &m.recordedAt.boot)
	}
}

func codeCounts(c *compact.Coder, counts *datapath.Counts) {
	numbers(c, &counts.UplinkOctets, &counts.DownlinkOctets, &counts.UplinkPackets, &counts.DownlinkPackets)
	compact.Number(c, &counts.Active)
}

// codeLimits spends one octet on each limit that is not set.
func codeLimits(c *compact.Coder, limits *datapath.Limits) {
	total, uplink, downlink := limits.Total+1, limits.Uplink+1, limits.Downlink+1
	timed, active := limits.Active != datapath.NoTimeLimit, limits.Active
	numbers(c, &total, &uplink, &downlink)
	if c.Bool(&timed); timed {
		compact.Number(c, &active)
	} else {
		active = datapath.NoTimeLimit
	}
	if c.Reading() {
		*limits = datapath.Limits{Total: total - 1, Uplink: uplink - 1, Downlink: downlink - 1, Active: active}
	}
}

func (u *Usage) code(c *compact.Coder) { numbers(c, &u.Uplink, &u.Downlink, &u.Seconds) }

func (a *Amount) code(c *compact.Coder) {
	compact.Number(c, &a.Units)
	numbers(c, &a.Total, &a.Uplink, &a.Downlink, &a.Seconds)
}

func (q *quota) code(c *compact.Coder, known *catalog) {
	compact.Number(c, &q.bucket)
	compact.Number(c, &q.standing)
	compact.Number(c, &q.due)
	compact.Number(c, &q.portions)
	c.String(&q.reason)
	flags(c, &q.last, &q.interim, &q.held, &q.asking, &q.wanting, &q.refilling, &q.unlessGranted)
	compact.Optional(c, &q.ending, func(e *Ending, c *compact.Coder) {
		compact.Number(c, &e.Action)
		e.code(c, known)
	})
	codeLimits(c, &q.limits)
	codeLimits(c, &q.ceiling)
	numbers(c, &q.granted, &q.trigger)
	numbers(c, &q.lowOctets, &q.lowSeconds)
	numbers(c, &q.idleGap, &q.clock, &q.since, &q.deadline, &q.holding, &q.servedAt, &q.validUntil, &q.reportAt, &q.quietUntil)
	compact.Optional(c, &q.pool, (*poolShare).code)
	compact.Optional(c, &q.tariff, (*tariff).code)
	q.origin.code(c)
	q.reported.code(c)
	if c.Since(2) {
		numbers(c, &q.sought, &q.lastUnits)
	}
}

func (p *poolShare) code(c *compact.Coder) {
	compact.Number(c, &p.ID)
	for _, multiplier := range [...]*float64{&p.Total, &p.Uplink, &p.Downlink, &p.Seconds} {
		c.Float(multiplier)
	}
	p.amount.code(c)
	compact.Number(c, &p.lowOctets)
	codeCounts(c, &p.from)
}

func (t *tariff) code(c *compact.Coder) {
	compact.Number(c, &t.at)
	compact.Optional(c, &t.after, (*Amount).code)
	c.Bool(&t.passed)
	t.before.code(c)
}

func (s *session) code(c *compact.Coder) {
	c.String(&s.id)
	c.String(&s.credit)
	c.String(&s.outage)
	compact.Number(c, &s.serial)
	c.Time(&s.started)
	c.Bytes(&s.state)
	compact.Number(c, &s.only)
	compact.Number(c, &s.phase)
	compact.Number(c, &s.cause)
	compact.Number(c, &s.number)
	flags(c, &s.totals, &s.answered, &s.void, &s.reopens)
	compact.Optional(c, &s.pending, (*Request).code)
	compact.Optional(c, &s.final, (*Request).code)
}

func (r *Request) code(c *compact.Coder) {
	c.String(&r.ID)
	c.String(&r.Stay)
	c.String(&r.CategoryMap)
	compact.Optional(c, &r.Subscriber, (*Subscriber).code)
	c.Time(&r.Started)
	r.Category.code(c)
	c.Bytes(&r.State)
	numbers(c, &r.Serial, &r.Tag)
	compact.Number(c, &r.Kind)
	compact.Number(c, &r.Number)
	compact.Number(c, &r.Cause)
	c.Time(&r.Time)
	r.codeSending(c)
	c.Bool(&r.Reopens)
	compact.List(c, &r.Reports, (*Report).code)
	c.Require(r.Subscriber != nil && r.Kind >= Initial && r.Kind <= Final && r.Cause.known())
}

func (r *Report) code(c *compact.Coder) {
	r.Category.code(c)
	flags(c, &r.Shared, &r.Wants, &r.HasUsage, &r.Split)
	compact.Number(c, &r.Reason)
	numbers(c, &r.Trigger, &r.Granted)
	r.Used.code(c)
	r.Total.code(c)
	r.AfterChange.code(c)
}

func (l *closing) code(c *compact.Coder) {
	c.Versions(stateVersion)
	compact.Optional(c, &l.first, (*Request).code)
	l.final.code(c)
	compact.Number(c, &l.silences)
}

func (m *marks) code(c *compact.Coder) {
	c.Versions(stateVersion)
	numbers(c, &m.epoch, &m.serial)
	compact.Number(c, &m.handle)
	if c.Since(2) {
		compact.Number(c, &m.boot)
	}
}
