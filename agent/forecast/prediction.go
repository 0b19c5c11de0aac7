package forecast

import (
	"cmp"
	"slices"

	"tallygate/agent/subscriber/compact"
)

const (
	// maxEntries bounds the entries of one session. An hourly plan for a week has 168.
	maxEntries = 256
	// maxValidities bounds the rating groups whose Validity-Time a session remembers.
	maxValidities = 64
	// maxRate bounds one session's load, in bits a second, so that no sum overflows.
	maxRate = 10e12

	predictionVersion = 1
)

// unit is one of the draft's six unit types.
type unit uint8

const (
	unitTime unit = iota
	unitMoney
	unitTotal
	unitInput
	unitOutput
	unitSpecific
	unitCount
)

// Sets of units, as in entry.units.
const (
	octetUnits uint8 = 1<<unitTotal | 1<<unitInput | 1<<unitOutput
	// loadUnits are those from which a load is worked out.
	loadUnits = octetUnits | 1<<unitTime
)

// scope is a rating group, or the whole session.
type scope uint64

const wholeSession scope = 0

func scopeOf(ratingGroup uint32) scope { return scope(ratingGroup) + 1 }

// entry is a Predicted-Service-Units.
type entry struct {
	scope scope
	// units has a bit for each unit that is present. The amount of money is its Value-Digits.
	units    uint8
	amounts  [unitCount]uint64
	exponent int64
	currency uint32
	when     condition
	// yields leaves the window's last second, which is inclusive, to a window that starts with it.
	yields bool
	// seconds is what the octets are spread over.
	seconds int64
}

func (e *entry) has(u unit) bool { return e.units&(1<<u) != 0 }

// supersedes reports whether a later entry takes the place of an old one. One for the whole session
// replaces everything, and one for a rating group replaces that group's and the whole session's.
// But units that make no load say nothing about the octets.
func (e *entry) supersedes(old *entry) bool {
	if old.units&octetUnits != 0 && e.units != 0 && e.units&octetUnits == 0 {
		return false
	}
	return e.scope == wholeSession || old.scope == wholeSession || e.scope == old.scope
}

// rate is a unit of octets in bits a second.
func (e *entry) rate(u unit) int64 {
	return int64(min(8*float64(e.amounts[u])/float64(max(e.seconds, 1)), maxRate) + 0.5)
}

// loaded is when the entry counts as load.
func (e *entry) loaded() condition {
	when := e.when
	if e.yields {
		when.end--
	}
	return when
}

// validity is the Validity-Time of a scope's grant, in seconds, or 0 if that has none.
type validity struct {
	scope   scope
	seconds uint32
}

// prediction is all that is stored with one session.
type prediction struct {
	// entries has those of one scope together.
	entries []entry
	// validities serve a prediction that comes without a grant, as in a RAR.
	validities []validity
}

// apply takes in what a message said. It reports false, and keeps the entries as they were, if there would be too many.
func (p *prediction) apply(u *prediction, horizon int64) bool {
	for _, v := range u.validities {
		p.validities = slices.DeleteFunc(p.validities, func(old validity) bool { return old.scope == v.scope })
		if v.seconds > 0 && len(p.validities) < maxValidities {
			p.validities = append(p.validities, v)
		}
	}
	if len(u.entries) == 0 {
		return true
	}
	entries := slices.DeleteFunc(slices.Clone(p.entries), func(old entry) bool {
		return slices.ContainsFunc(u.entries, func(e entry) bool { return e.supersedes(&old) })
	})
	if len(entries)+len(u.entries) > maxEntries {
		return false
	}
	p.entries = slices.Concat(entries, u.entries)
	slices.SortStableFunc(p.entries, func(a, b entry) int { return cmp.Compare(a.scope, b.scope) })
	for i := range p.entries {
		if e := &p.entries[i]; e.seconds == 0 {
			e.seconds = p.validityOf(e.scope, horizon)
		}
	}
	return true
}

// validityOf is the scope's own Validity-Time, else the session's, and for the session the shortest of its groups'.
func (p *prediction) validityOf(s scope, fallback int64) int64 {
	for _, wanted := range [...]scope{s, wholeSession} {
		if i := slices.IndexFunc(p.validities, func(v validity) bool { return v.scope == wanted }); i >= 0 {
			return int64(p.validities[i].seconds)
		}
	}
	if s != wholeSession || len(p.validities) == 0 {
		return fallback
	}
	shortest := p.validities[0].seconds
	for _, v := range p.validities {
		shortest = min(shortest, v.seconds)
	}
	return int64(shortest)
}

func (p *prediction) encode() []byte {
	if len(p.entries)+len(p.validities) == 0 {
		return nil
	}
	return slices.Clone(compact.Append(make([]byte, 0, 32*len(p.entries)), p.code))
}

func decode(stored []byte) (p prediction, err error) {
	if len(stored) == 0 {
		return p, nil
	}
	if err := compact.Read(stored, p.code); err != nil {
		return prediction{}, err
	}
	return p, nil
}

func (p *prediction) code(c *compact.Coder) {
	c.Version(predictionVersion)
	compact.List(c, &p.entries, (*entry).code)
	compact.List(c, &p.validities, func(v *validity, c *compact.Coder) {
		compact.Number(c, &v.scope)
		compact.Number(c, &v.seconds)
	})
}

func (e *entry) code(c *compact.Coder) {
	compact.Number(c, &e.scope)
	compact.Number(c, &e.seconds)
	compact.Number(c, &e.units)
	for u := range unitCount {
		if e.has(u) {
			compact.Number(c, &e.amounts[u])
		}
	}
	if e.has(unitMoney) {
		compact.Number(c, &e.exponent)
		compact.Number(c, &e.currency)
	}
	conditional := e.when != always || e.yields
	if c.Bool(&conditional); !conditional {
		e.when = always
		return
	}
	c.Bool(&e.yields)
	e.when.code(c)
}

// code stores each member as its difference from the default, which makes absent ones short.
func (w *condition) code(c *compact.Coder) {
	codeAgainst(c, &w.start, always.start)
	codeAgainst(c, &w.end, always.end)
	codeAgainst(c, &w.weekdays, always.weekdays)
	codeAgainst(c, &w.monthDays, always.monthDays)
	codeAgainst(c, &w.months, always.months)
	codeAgainst(c, &w.bounds.from, always.bounds.from)
	codeAgainst(c, &w.bounds.until, always.bounds.until)
	codeAgainst(c, &w.offset, always.offset)
	c.Bool(&w.local)
}

func codeAgainst[T uint32 | int64](c *compact.Coder, n *T, usual T) {
	difference := *n ^ usual
	if compact.Number(c, &difference); c.Reading() {
		*n = difference ^ usual
	}
}
