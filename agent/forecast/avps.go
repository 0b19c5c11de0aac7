package forecast

import (
	"errors"
	"fmt"
	"time"

	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/diameter"
)

// RFC 8506, section 8.
var (
	creditControl = diameter.Grouped("Multiple-Services-Credit-Control", avp.MultipleServicesCreditControl)
	ratingGroup   = diameter.Unsigned32("Rating-Group", avp.RatingGroup)
	grantedUnits  = diameter.Grouped("Granted-Service-Unit", avp.GrantedServiceUnit)
	validityTime  = diameter.Unsigned32("Validity-Time", avp.ValidityTime)
	ccTime        = diameter.Unsigned32("CC-Time", avp.CCTime)
	ccMoney       = diameter.Grouped("CC-Money", avp.CCMoney)
	unitValue     = diameter.Grouped("Unit-Value", avp.UnitValue)
	valueDigits   = diameter.Integer64("Value-Digits", avp.ValueDigits)
	exponent      = diameter.Integer32("Exponent", avp.Exponent)
	currencyCode  = diameter.Unsigned32("Currency-Code", avp.CurrencyCode)
	totalOctets   = diameter.Unsigned64("CC-Total-Octets", avp.CCTotalOctets)
	inputOctets   = diameter.Unsigned64("CC-Input-Octets", avp.CCInputOctets)
	outputOctets  = diameter.Unsigned64("CC-Output-Octets", avp.CCOutputOctets)
	specificUnits = diameter.Unsigned64("CC-Service-Specific-Units", avp.CCServiceSpecificUnits)
)

// RFC 5777, section 4.2.
var (
	timeOfDayCondition = diameter.Grouped("Time-Of-Day-Condition", 560)
	timeOfDayStart     = diameter.Unsigned32("Time-Of-Day-Start", 561)
	timeOfDayEnd       = diameter.Unsigned32("Time-Of-Day-End", 562)
	dayOfWeekMask      = diameter.Unsigned32("Day-Of-Week-Mask", 563)
	dayOfMonthMask     = diameter.Unsigned32("Day-Of-Month-Mask", 564)
	monthOfYearMask    = diameter.Unsigned32("Month-Of-Year-Mask", 565)
	absoluteStart      = diameter.Time("Absolute-Start-Time", 566)
	startFraction      = diameter.Unsigned32("Absolute-Start-Fractional-Seconds", 567)
	absoluteEnd        = diameter.Time("Absolute-End-Time", 568)
	endFraction        = diameter.Unsigned32("Absolute-End-Fractional-Seconds", 569)
	timezoneFlag       = diameter.Enumerated[zoneKind]("Timezone-Flag", 570)
	timezoneOffset     = diameter.Integer32("Timezone-Offset", 571)
)

// fault keeps the first thing that is wrong with an entry. It names the member and never its value, which is private.
type fault struct{ err error }

func (f *fault) unless(sound bool, name, complaint string) {
	if !sound && f.err == nil {
		f.err = fmt.Errorf("%s %s", name, complaint)
	}
}

func optional[T any](f *fault, def diameter.Def[T], in diameter.AVPs, absent T) T {
	value, found, err := def.Get(in)
	if f.unless(err == nil, def.Name, "cannot be decoded"); !found {
		return absent
	}
	return value
}

func required[T any](f *fault, def diameter.Def[T], in diameter.AVPs) (value T) {
	f.unless(def.Has(in), def.Name, "is missing")
	return optional(f, def, in, value)
}

var errDamagedGroup = errors.New("a group cannot be decoded")

func (e *entry) take(u unit, present bool, amount uint64) {
	if present {
		e.units, e.amounts[u] = e.units|1<<u, amount
	}
}

// readOtherUnits adds the units that say nothing about load. One that is malformed spoils only itself.
func (e *entry) readOtherUnits(in diameter.AVPs) error {
	var specific, money fault
	count := optional(&specific, specificUnits, in, 0)
	e.take(unitSpecific, specificUnits.Has(in) && specific.err == nil, count)
	if !ccMoney.Has(in) {
		return specific.err
	}
	members := required(&money, ccMoney, in)
	value := required(&money, unitValue, members)
	digits, power, currency := required(&money, valueDigits, value), optional(&money, exponent, value, 0), optional(&money, currencyCode, members, 0)
	if money.err != nil {
		return money.err
	}
	e.take(unitMoney, true, uint64(digits))
	e.exponent, e.currency = int64(power), currency
	return specific.err
}

// readEntry reads the members of a Predicted-Service-Units that make its load.
func readEntry(in diameter.AVPs, now int64) (entry, error) {
	var f fault
	e := entry{when: always}
	e.take(unitTime, ccTime.Has(in), uint64(optional(&f, ccTime, in, 0)))
	e.take(unitTotal, totalOctets.Has(in), optional(&f, totalOctets, in, 0))
	e.take(unitInput, inputOctets.Has(in), optional(&f, inputOctets, in, 0))
	e.take(unitOutput, outputOctets.Has(in), optional(&f, outputOctets, in, 0))
	if members := optional(&f, timeOfDayCondition, in, nil); members != nil {
		e.when = readCondition(&f, members)
		e.yields = e.when.end%minute == 0 && e.when.end != e.when.start
		e.seconds = windowLength(e.loaded(), members, now)
	}
	if own := e.amounts[unitTime]; own > 0 {
		e.seconds = int64(own)
	}
	return e, f.err
}

func readCondition(f *fault, in diameter.AVPs) condition {
	c := condition{
		start: int64(optional(f, timeOfDayStart, in, 0)), end: int64(optional(f, timeOfDayEnd, in, day-1)),
		weekdays:  optional(f, dayOfWeekMask, in, allWeekdays) & allWeekdays,
		monthDays: optional(f, dayOfMonthMask, in, allMonthDays) & allMonthDays,
		months:    optional(f, monthOfYearMask, in, allMonths) & allMonths,
		bounds:    span{readBound(f, in, absoluteStart, startFraction, 0), readBound(f, in, absoluteEnd, endFraction, openEnded)},
	}
	f.unless(c.start <= day, timeOfDayStart.Name, "is out of range")
	f.unless(c.end >= 1 && c.end <= day, timeOfDayEnd.Name, "is out of range")
	f.unless(c.bounds.from <= c.bounds.until, absoluteEnd.Name, "is before the start")
	switch optional(f, timezoneFlag, in, zoneUTC) {
	case zoneUTC:
	case zoneLocal:
		c.local = true
	case zoneOffset:
		c.offset = int64(required(f, timezoneOffset, in))
		f.unless(c.offset >= -12*hour && c.offset <= 12*hour, timezoneOffset.Name, "is out of range")
	default:
		f.unless(false, timezoneFlag.Name, "is not known")
	}
	return c
}

// readBound returns the first whole second that is not before an absolute time.
func readBound(f *fault, in diameter.AVPs, seconds diameter.Def[time.Time], fraction diameter.Def[uint32], absent int64) int64 {
	if !seconds.Has(in) {
		return absent
	}
	return required(f, seconds, in).Unix() + int64(min(optional(f, fraction, in, 0), 1))
}

// windowLength is the seconds in one occurrence of a window, or 0 if it neither recurs nor ends.
func windowLength(c condition, in diameter.AVPs, now int64) int64 {
	length := int64(openEnded)
	if timeOfDayStart.Has(in) || timeOfDayEnd.Has(in) || dayOfWeekMask.Has(in) || dayOfMonthMask.Has(in) || monthOfYearMask.Has(in) {
		parts := c.hours()
		length = parts[0].until - parts[0].from + parts[1].until - parts[1].from
	}
	if absoluteEnd.Has(in) {
		if !absoluteStart.Has(in) {
			c.bounds.from = now
		}
		length = min(length, c.bounds.until-c.bounds.from)
	}
	if length == openEnded {
		return 0
	}
	return max(length, 1)
}
