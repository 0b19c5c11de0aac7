package forecast

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber/compact"
	"tallygate/lab/ocs"
	"tallygate/lab/rig"
)

// noon is on a Friday.
var noon = time.Date(2027, 1, 1, 12, 0, 0, 0, time.UTC)

type avps = []*diam.AVP

// after applies messages at noon, and returns the load then and what the last one had ignored.
func after(t *testing.T, messages ...avps) (load int64, ignored Ignored) {
	r, p := newReader(defaultCodes, time.UTC), prediction{}
	for _, m := range messages {
		u := r.read(message(m...), noon.Unix())
		if ignored = u.ignored; !p.apply(&u.prediction, hour) {
			ignored.TooLarge++
		}
		var err error
		p, err = decode(p.encode())
		rig.Check(t, err)
	}
	for _, s := range p.profile(span{noon.Unix(), noon.Unix() + 1}, time.UTC) {
		load = s.rate
	}
	return load, ignored
}

func TestOctetsBecomeARate(t *testing.T) {
	const bits = 8 * 86400_000
	amount, seconds := octets(bits/8), func(n uint32) *diam.AVP { return ocs.Uint32(avp.CCTime, n) }
	under := func(members ...*diam.AVP) []avps {
		return []avps{{service(1, 600, ocs.Predicted(append(members, amount)...))}}
	}
	for name, c := range map[string]struct {
		messages []avps
		seconds  int64
	}{
		"its own time comes first":    {under(seconds(60), ocs.Daily(11*time.Hour, 13*time.Hour)), 60},
		"a time of 0 is none":         {under(seconds(0)), 600},
		"a window to a round minute":  {under(ocs.Daily(11*time.Hour, 13*time.Hour)), 2 * hour},
		"a window to the last second": {under(ocs.Daily(11*time.Hour, 13*time.Hour-time.Second)), 2 * hour},
		"a window across midnight":    {under(ocs.Daily(10*time.Hour, 2*time.Hour)), 16 * hour},
		"a mask alone is a day":       {under(ocs.When(ocs.Uint32(563, 1<<time.Friday))), day},
		"absolute bounds":             {under(ocs.Between(noon.Add(-24*time.Hour), noon.Add(24*time.Hour))), 2 * day},
		"only an end":                 {under(ocs.When(ocs.Time(568, noon.Add(100*time.Second)))), 100},
		"only a start has no length":  {under(ocs.When(ocs.Time(566, noon))), 600},
		"the grant's validity":        {under(), 600},
		"the command's validity":      {[]avps{{ocs.Uint32(avp.ValidityTime, 30), service(1, 0, ocs.Predicted(amount))}}, 30},
		"the shortest of the grants":  {[]avps{{service(1, 600), service(2, 300), ocs.Predicted(amount)}}, 300},
		"an earlier grant, for a RAR": {[]avps{{service(1, 600)}, {ocs.Predicted(amount)}}, 600},
		"not a grant that is gone":    {[]avps{{service(1, 600)}, {service(1, 0)}, {ocs.Predicted(amount)}}, hour},
		"the horizon":                 {[]avps{{ocs.Predicted(amount)}}, hour},
	} {
		if got, _ := after(t, c.messages...); got != bits/c.seconds {
			t.Errorf("%s: got %d, want %d", name, got, bits/c.seconds)
		}
	}
}

func TestWhatReplacesAndWhatAdds(t *testing.T) {
	rate := ocs.PredictedRate
	directed := avps{ocs.Uint64(avp.CCInputOctets, 450*10), ocs.Uint64(avp.CCOutputOctets, 450*20)}
	groups := avps{service(1, 0, rate(10)), service(2, 0, rate(20))}
	for name, c := range map[string]struct {
		messages []avps
		want     int64
	}{
		"directions add":                   {[]avps{{ocs.Predicted(directed...)}}, 30},
		"a total includes its directions":  {[]avps{{rate(30, directed...)}}, 30},
		"also from another entry":          {[]avps{{ocs.PredictedSeries(rate(30), ocs.Predicted(directed...))}}, 30},
		"groups add":                       {[]avps{groups}, 30},
		"the session includes its groups":  {[]avps{append(avps{rate(50)}, groups...)}, 50},
		"a later one replaces":             {[]avps{{rate(50)}, {rate(5)}}, 5},
		"a group replaces only itself":     {[]avps{groups, {service(2, 0, rate(5))}}, 15},
		"so does a RAR that names a group": {[]avps{groups, {ocs.Uint32(avp.RatingGroup, 2), rate(5)}}, 15},
		"the session replaces groups":      {[]avps{groups, {rate(5)}}, 5},
		"a group replaces the session":     {[]avps{{rate(50)}, {service(2, 0, rate(5))}}, 5},
		"silence keeps":                    {[]avps{groups, {service(1, 60)}}, 30},
		"no units withdraw":                {[]avps{groups, {ocs.Predicted()}}, 0},
		"unknown units are passed over":    {[]avps{{rate(7, ocs.Text(9999, "x"), ocs.TGPP(octets(1e9)))}}, 7},
		"another vendor's is not ours":     {[]avps{{ocs.TGPP(rate(7))}}, 0},
		"a rate is bounded":                {[]avps{{ocs.Predicted(ocs.Uint32(avp.CCTime, 1), octets(math.MaxUint64))}}, maxRate},
	} {
		if got, ignored := after(t, c.messages...); got != c.want || ignored != (Ignored{}) {
			t.Errorf("%s: got %d and %+v, want %d", name, got, ignored, c.want)
		}
	}
}

func TestMalformedEntriesAreIgnoredAndCounted(t *testing.T) {
	when := func(members ...*diam.AVP) *diam.AVP { return ocs.PredictedRate(5, ocs.When(members...)) }
	for name, bad := range map[string]*diam.AVP{
		"no group":         ocs.Text(DefaultUnitsCode, "xyz"),
		"short octets":     ocs.Predicted(ocs.Uint32(avp.CCTotalOctets, 1)),
		"money of nothing": ocs.Predicted(ocs.Group(avp.CCMoney)),
		"no condition":     ocs.PredictedRate(5, ocs.Text(560, "xyz")),
		"late start":       when(ocs.Uint32(561, 86401)),
		"end of 0":         when(ocs.Uint32(562, 0)),
		"unknown zone":     when(ocs.Uint32(570, 3)),
		"no offset":        when(ocs.Uint32(570, 2)),
		"far offset":       when(ocs.Uint32(570, 2), ocs.Uint32(571, 43201)),
		"end before start": ocs.PredictedRate(5, ocs.Between(noon, noon.Add(-time.Second))),
	} {
		if got, ignored := after(t, avps{ocs.PredictedRate(50)}, avps{bad}); got != 50 || ignored != (Ignored{Malformed: 1}) {
			t.Errorf("%s: got %d and %+v", name, got, ignored)
		}
		if got, ignored := after(t, avps{ocs.PredictedSeries(bad, ocs.PredictedRate(9))}); got != 9 || ignored != (Ignored{Malformed: 1}) {
			t.Errorf("%s in a series: got %d and %+v", name, got, ignored)
		}
	}
	if _, ignored := after(t, avps{ocs.PredictedSeries(), ocs.Text(DefaultSeriesCode, "xyz")}); ignored.Malformed != 2 {
		t.Errorf("bad series: got %+v", ignored)
	}
}

func TestUnitsThatMakeNoLoadLeaveTheOctets(t *testing.T) {
	rate := ocs.PredictedRate
	money := ocs.Group(avp.CCMoney, ocs.Group(avp.UnitValue, ocs.Uint64(avp.ValueDigits, 2)))
	for name, c := range map[string]struct {
		unit      *diam.AVP
		malformed uint64
	}{
		"an unknown unit":         {ocs.Uint64(9999, 1), 0},
		"another vendor's octets": {ocs.TGPP(octets(1e9)), 0},
		"money":                   {money, 0},
		"time":                    {ocs.Uint32(avp.CCTime, 3600), 0},
		"specific units":          {ocs.Uint64(avp.CCServiceSpecificUnits, 3), 0},
		"money of nothing":        {ocs.Group(avp.CCMoney), 1},
		"money that is no group":  {ocs.Text(avp.CCMoney, "xyz"), 1},
		"short specific units":    {ocs.Uint32(avp.CCServiceSpecificUnits, 3), 1},
	} {
		alone, groups := ocs.Predicted(c.unit), avps{service(1, 0, rate(10)), service(2, 0, rate(20))}
		for place, messages := range map[string][]avps{
			"alone":             {{rate(30)}, {alone}},
			"with a condition":  {{rate(30)}, {ocs.Predicted(c.unit, ocs.Daily(0, time.Hour))}},
			"in a series":       {{rate(30)}, {ocs.PredictedSeries(alone)}},
			"for a group":       {{rate(30)}, {service(1, 0, alone)}},
			"over groups":       {groups, {alone}},
			"for one of two":    {groups, {service(1, 0, alone)}},
			"with another's":    {{service(1, 0, rate(10))}, {alone, service(2, 0, rate(20))}},
			"beside new octets": {{rate(50)}, {rate(30, c.unit)}},
			"more than once":    append([]avps{{rate(30)}}, slices.Repeat([]avps{{alone}}, maxEntries+1)...),
		} {
			got, ignored := after(t, messages...)
			if got != 30 || ignored != (Ignored{Malformed: c.malformed}) {
				t.Errorf("%s, %s: got %d and %+v", name, place, got, ignored)
			}
		}
	}
	got, ignored := after(t, avps{ocs.PredictedSeries(rate(30, money), ocs.Predicted(money))})
	if got != 30 || ignored != (Ignored{}) {
		t.Errorf("an overlap of money: got %d and %+v", got, ignored)
	}
}

func TestOverlappingSeries(t *testing.T) {
	const h = time.Hour
	east := avps{ocs.Uint32(570, 2), ocs.Uint32(571, 2*hour)}
	mask := func(code, bits uint32) *diam.AVP { return ocs.When(ocs.Uint32(code, bits)) }
	for name, c := range map[string]struct {
		first, second *diam.AVP
		overlap       bool
	}{
		"back to back":         {ocs.Daily(6*h, 12*h), ocs.Daily(12*h, 6*h), false},
		"by two seconds":       {ocs.Daily(6*h, 12*h+time.Second), ocs.Daily(12*h, 18*h), true},
		"after midnight":       {ocs.Daily(22*h, 2*h), ocs.Daily(h, 3*h), true},
		"with all times":       {ocs.When(), ocs.Daily(h, 3*h), true},
		"on other weekdays":    {mask(563, 0x3E), mask(563, 0x41), false},
		"on a Friday the 13th": {mask(563, 1<<time.Friday), mask(564, 1<<12), true},
		"on February 30":       {mask(565, 1<<1), mask(564, 1<<29), false},
		"apart by their zones": {ocs.Daily(6*h, 8*h), ocs.Daily(6*h, 8*h, east...), false},
		"met by their zones":   {ocs.Daily(6*h, 8*h), ocs.Daily(9*h, 11*h, east...), true},
		"one after the other":  {ocs.Between(noon, noon.Add(h)), ocs.Between(noon.Add(h), noon.Add(2*h)), false},
		"outside the hours":    {ocs.Between(noon, noon.Add(h)), ocs.Daily(14*h, 15*h), false},
	} {
		series := ocs.PredictedSeries(ocs.Predicted(octets(1), c.first), ocs.Predicted(octets(1), c.second))
		if load, ignored := after(t, avps{ocs.PredictedRate(50)}, avps{series}); (ignored.Overlapping == 1) != c.overlap || (load == 50) != c.overlap {
			t.Errorf("%s: got %d and %+v", name, load, ignored)
		}
		series = ocs.PredictedSeries(ocs.Predicted(octets(1), c.first), ocs.Predicted(ocs.Uint32(avp.CCTime, 1), c.second))
		if _, ignored := after(t, avps{series}); ignored != (Ignored{}) {
			t.Errorf("%s, in different units: got %+v", name, ignored)
		}
	}
}

func TestASharedSecondCountsOnce(t *testing.T) {
	r, shared := newReader(defaultCodes, time.UTC), 13*time.Hour+7*time.Second
	u := r.read(message(ocs.PredictedSeries(ocs.PredictedRate(10, ocs.Daily(0, shared)), ocs.PredictedRate(10, ocs.Daily(shared, 24*time.Hour)))), noon.Unix())
	period := span{noon.Unix(), noon.Unix() + day}
	if got := u.profile(period, time.UTC); len(got) != 1 || got[0] != (stretch{period, 10}) {
		t.Errorf("got %v", got)
	}
}

func TestTooManyEntries(t *testing.T) {
	var half avps
	for i := range time.Duration(maxEntries/2 + 1) {
		half = append(half, ocs.PredictedRate(1, ocs.Daily(i*time.Minute, (i+1)*time.Minute)))
	}
	first, second := service(1, 0, ocs.PredictedSeries(half...)), service(2, 0, ocs.PredictedSeries(half...))
	earlier := avps{service(3, 0, ocs.PredictedRate(50))}
	for _, messages := range [][]avps{{earlier, {first, second}}, {earlier, {first}, {second}}} {
		if load, ignored := after(t, messages...); load != 50 || ignored != (Ignored{TooLarge: 1}) {
			t.Errorf("got %d and %+v", load, ignored)
		}
	}
}

func TestAllSixUnitsAreStoredUnderOtherCodes(t *testing.T) {
	money := ocs.Group(avp.CCMoney, ocs.Group(avp.UnitValue, ocs.Uint64(avp.ValueDigits, 2), ocs.Uint32(avp.Exponent, math.MaxUint32)), ocs.Uint32(avp.CurrencyCode, 978))
	options := testOptions(t)
	options.Codes = Codes{Vendor: ocs.Vendor3GPP, Units: 1, Series: 2}
	p, err := decode(open(t, options).stored(ocs.TGPP(ocs.Group(2, ocs.TGPP(ocs.Group(1, ocs.Uint32(avp.CCTime, 1), money, octets(3),
		ocs.Uint64(avp.CCInputOctets, 4), ocs.Uint64(avp.CCOutputOctets, 5), ocs.Uint64(avp.CCServiceSpecificUnits, 6)))))))
	want := entry{units: 0b111111, amounts: [unitCount]uint64{1, 2, 3, 4, 5, 6}, exponent: -1, currency: 978, when: always, seconds: 1}
	if err != nil || len(p.entries) != 1 || p.entries[0] != want {
		t.Errorf("got %+v, %v", p, err)
	}
}

func FuzzRead(f *testing.F) {
	daily := ocs.PredictedRate(5, ocs.Daily(22*time.Hour, time.Hour, ocs.Uint32(570, 1), ocs.Uint32(563, 5), ocs.Uint32(571, 60)))
	f.Add((&diam.GroupedAVP{AVP: avps{daily, service(1, 60, ocs.PredictedSeries(daily, ocs.Predicted(octets(9), ocs.Between(noon, noon.Add(time.Hour)))))}}).Serialize())
	zone := zoneOf(f, "Europe/Berlin")
	f.Fuzz(func(t *testing.T, wire []byte) {
		in, _ := diameter.Grouped("", 0).Value(diameter.AVP{Data: wire})
		r, p := newReader(defaultCodes, zone), prediction{}
		p.apply(&r.read(in, noon.Unix()).prediction, hour)
		checkLoad(t, &p, zone)
	})
}

// FuzzStored brings back a session with any stored prediction, and requires that it leaves no load behind.
func FuzzStored(f *testing.F) {
	forecast, zone := open(f, testOptions(f)), zoneOf(f, "Europe/Berlin")
	f.Add(forecast.stored(ocs.PredictedRate(5, ocs.Daily(22*time.Hour, time.Hour, ocs.Uint32(570, 1), ocs.Uint32(563, 5)))))
	f.Add(forecast.stored(service(1, 60, ocs.Predicted(octets(9), ocs.Between(noon, noon.Add(time.Hour))))))
	f.Add(compact.Append(nil, (&remembered{soon: true}).code))
	f.Fuzz(func(t *testing.T, stored []byte) {
		if r := new(remembered); compact.Read(stored, r.code) == nil {
			if standing := r.standing(); standing.remembered() != *r {
				t.Fatalf("%+v comes back as %+v", r, standing)
			}
		}
		p, err := decode(stored)
		if err != nil {
			return
		}
		if again, err := decode(p.encode()); err != nil || !slices.Equal(again.entries, p.entries) || !slices.Equal(again.validities, p.validities) {
			t.Fatalf("%+v comes back as %+v, %v", p, again, err)
		}
		checkLoad(t, &p, zone)
	})
}

// checkLoad adds a prediction to an empty projection, and takes it away again.
func checkLoad(t *testing.T, p *prediction, zone *time.Location) {
	sum := newProjection(noon.Unix(), zone)
	sum.set(1, p, p.encode())
	if sum.timeline.load < 0 || sum.timeline.peak(day) > maxRate {
		t.Fatalf("%+v gives a load out of range", p)
	}
	if sum.remove(1); sum.timeline.load != 0 || sum.timeline.peak(day) != 0 {
		t.Fatalf("%+v leaves load behind", p)
	}
}
