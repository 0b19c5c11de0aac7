package forecast

import (
	"errors"
	"slices"
	"time"

	"tallygate/agent/diameter"
)

// The draft leaves its AVP codes open. These are the defaults.
const (
	DefaultUnitsCode  = 64011
	DefaultSeriesCode = 64012
)

// Codes are the numbers of Predicted-Service-Units and of its Series. Vendor is 0 for none.
type Codes struct{ Vendor, Units, Series uint32 }

// update is what one message says about a session's future.
type update struct {
	prediction
	ignored Ignored
	// why explains the last thing that was ignored.
	why error
}

// Ignored counts what was left out of predictions.
type Ignored struct {
	// Malformed counts entries, units that make no load, and series that are empty or cannot be decoded.
	Malformed uint64 `json:"malformed"`
	// Overlapping counts series.
	Overlapping uint64 `json:"overlapping"`
	// TooLarge counts messages that would give a session too many entries.
	TooLarge uint64 `json:"tooLarge"`
}

func (u *update) empty() bool { return len(u.entries)+len(u.validities) == 0 }

func (u *update) ignore(counter *uint64, why error) {
	*counter++
	u.why = why
}

var (
	errEmptySeries = errors.New("a series has no entry")
	errOverlap     = errors.New("two entries of a series overlap for one unit type")
	errTooLarge    = errors.New("a session would have too many entries")
)

// reader finds the predictions in messages.
type reader struct {
	units, series diameter.Def[diameter.AVPs]
	zone          *time.Location
}

func newReader(codes Codes, zone *time.Location) reader {
	return reader{
		units:  diameter.Grouped("Predicted-Service-Units", codes.Units).OfVendor(codes.Vendor),
		series: diameter.Grouped("Predicted-Service-Units-Series", codes.Series).OfVendor(codes.Vendor),
		zone:   zone,
	}
}

// read reads a CCA or a RAR. It cannot fail: what is wrong is left out and counted.
func (r *reader) read(message diameter.AVPs, now int64) *update {
	u := new(update)
	r.readLevel(u, message, now)
	services, _ := creditControl.All(message) // a damaged one is the credit client's to judge
	for _, service := range services {
		r.readLevel(u, service, now)
	}
	if u.ignored.TooLarge > 0 {
		u.entries, u.ignored.TooLarge = nil, 1
	}
	return u
}

// readLevel reads the command level or one MSCC. A Rating-Group there narrows the scope.
func (r *reader) readLevel(u *update, level diameter.AVPs, now int64) {
	s := wholeSession
	if group, found, err := ratingGroup.Get(level); found && err == nil {
		s = scopeOf(group)
	}
	if grantedUnits.Has(level) || validityTime.Has(level) {
		u.validities = append(u.validities, validity{s, validityTime.Or(level, 0)})
	}
	for _, avp := range level {
		switch avp.Key {
		case r.units.Key:
			r.addEntry(u, s, avp, now)
		case r.series.Key:
			r.addSeries(u, s, avp, now)
		}
	}
}

func (r *reader) addEntry(u *update, s scope, avp diameter.AVP, now int64) {
	members, err := r.units.Value(avp)
	if err != nil {
		u.ignore(&u.ignored.Malformed, errDamagedGroup)
		return
	}
	e, err := readEntry(members, now)
	if err != nil {
		u.ignore(&u.ignored.Malformed, err)
		return
	}
	err = e.readOtherUnits(members)
	if err != nil {
		u.ignore(&u.ignored.Malformed, err)
	}
	// An entry with nothing but unsupported units is ignored (section 3.1). One with no unit at all withdraws.
	isUnit := func(member diameter.AVP) bool { return member.Key != timeOfDayCondition.Key }
	if e.units == 0 && slices.ContainsFunc(members, isUnit) {
		return
	}
	if len(u.entries) == maxEntries {
		u.ignore(&u.ignored.TooLarge, errTooLarge)
		return
	}
	e.scope = s
	u.entries = append(u.entries, e)
}

func (r *reader) addSeries(u *update, s scope, avp diameter.AVP, now int64) {
	members, err := r.series.Value(avp)
	switch {
	case err != nil:
		u.ignore(&u.ignored.Malformed, errDamagedGroup)
		return
	case !r.units.Has(members):
		u.ignore(&u.ignored.Malformed, errEmptySeries)
		return
	}
	first := len(u.entries)
	u.entries = slices.Grow(u.entries, min(len(members), maxEntries-first))
	for _, member := range members {
		if member.Key == r.units.Key {
			r.addEntry(u, s, member, now)
		}
	}
	series := u.entries[first:]
	if yieldSharedSeconds(series); overlaps(series, now, r.zone) {
		u.entries = u.entries[:first]
		u.ignore(&u.ignored.Overlapping, errOverlap)
	}
}
