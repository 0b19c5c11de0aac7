package config

import (
	"fmt"
	"math"
	"slices"
	"time"
	_ "time/tzdata" // a container may have no zone files; the host's are used where it has them

	"tallygate/agent/forecast"
	"tallygate/agent/subscriber"
	"tallygate/platform/datapath"
)

const maxCommandArguments = 64

// Forecast is what the agent does with the servers' predictions.
type Forecast struct {
	Capacity Rate `yaml:"capacity"`
	// ResumeBelow is a share of the capacity.
	ResumeBelow float64       `yaml:"resume_below"`
	Hold        time.Duration `yaml:"hold"`
	Horizon     time.Duration `yaml:"horizon"`
	TimeZone    TimeZone      `yaml:"time_zone"`
	AVPs        ForecastAVPs  `yaml:"avps"`

	RefuseWhenFull   bool               `yaml:"refuse_when_full"`
	RateLimit        *ForecastRateLimit `yaml:"rate_limit"`
	NotReadyWhenFull bool               `yaml:"not_ready_when_full"`
	Command          *ForecastCommand   `yaml:"command"`
}

func (f *Forecast) defaults() {
	f.ResumeBelow, f.Hold, f.Horizon, f.TimeZone.Location = 0.9, 5*time.Second, time.Hour, time.Local
	f.AVPs = ForecastAVPs{Units: forecast.DefaultUnitsCode, Series: forecast.DefaultSeriesCode}
}

func (f *Forecast) check(at place) {
	switch capacity := at.key("capacity"); {
	case capacity.given():
		within(capacity, f.Capacity, 1, forecast.MaxCapacity)
	case f.RefuseWhenFull || f.RateLimit != nil || f.NotReadyWhenFull || f.Command != nil:
		capacity.errorf("is required by a reaction: give what the gateway can carry, as in 10Gbit")
	}
	if !(f.ResumeBelow > 0 && f.ResumeBelow <= 1) {
		at.key("resume_below").errorf("%v is out of range: use a share of the capacity, above 0 and up to 1", f.ResumeBelow)
	}
	within(at.key("hold"), f.Hold, 0, 24*time.Hour)
	within(at.key("horizon"), f.Horizon, time.Second, 366*24*time.Hour)
}

// Options returns the section's part of the forecast's options.
func (f *Forecast) Options() forecast.Options {
	options := forecast.Options{
		Codes: forecast.Codes(f.AVPs), Zone: f.TimeZone.Location, Horizon: f.Horizon,
		Capacity: int64(f.Capacity), Resume: int64(math.Round(float64(f.Capacity) * f.ResumeBelow)), Hold: f.Hold,
		Refuse: f.RefuseWhenFull, NotReady: f.NotReadyWhenFull,
	}
	if c := f.Command; c != nil {
		options.Command = &forecast.Command{Arguments: c.Run, LeadTime: c.LeadTime, Timeout: c.Timeout}
	}
	return options
}

// checkAgainst checks the section, if it is present, against the rest of the file.
func (f *Forecast) checkAgainst(at place, c *Config) {
	if f == nil {
		return
	}
	if c.Gy == nil {
		at.warnf("predictions come by Gy, so there will be none: add a gy section")
	}
	if f.RateLimit == nil {
		return
	}
	if c.Subscribers == nil {
		at.key("rate_limit").errorf("needs the subscribers section")
	}
	known := make(map[string]bool)
	for _, policy := range c.Policies {
		if policy.CategoryMap == "" {
			known[subscriber.DefaultCategory.Name] = true
		}
	}
	for _, categoryMap := range c.CategoryMaps {
		for _, category := range categoryMap {
			known[category.Name] = true
		}
	}
	for i, name := range f.RateLimit.Categories {
		refersTo(at.key("rate_limit").key("categories").index(i), name, known, "category_maps")
	}
}

// throttle puts the rules of the rate limit's categories under it. A map has one rule for each entry.
func (f *Forecast) throttle(entries CategoryMap, rules []datapath.CategoryRule) {
	if f == nil || f.RateLimit == nil {
		return
	}
	for i, entry := range entries {
		rules[i].Throttled = slices.Contains(f.RateLimit.Categories, entry.Name)
	}
}

// throttleDefault gives the policies that have no map one without a name, if their category is to be
// limited. It charges as no map does, so no session ends when it comes or goes.
func (f *Forecast) throttleDefault(maps map[string]subscriber.CategoryMap) {
	if f != nil && f.RateLimit != nil && slices.Contains(f.RateLimit.Categories, subscriber.DefaultCategory.Name) {
		maps[""] = subscriber.CategoryMap{Categories: []subscriber.Category{subscriber.DefaultCategory}, Rules: []datapath.CategoryRule{{Throttled: true}}}
	}
}

// TimeZone is a zone of the IANA database, or Local for the host's.
type TimeZone struct{ Location *time.Location }

// UnmarshalText implements encoding.TextUnmarshaler.
func (z *TimeZone) UnmarshalText(text []byte) error {
	zone, err := time.LoadLocation(string(text))
	if err != nil || len(text) == 0 {
		return fmt.Errorf("%.64q is not a time zone: use a name such as Europe/Berlin or UTC, or Local for the host's", text)
	}
	z.Location = zone
	return nil
}

func (z TimeZone) String() string { return z.Location.String() }

// ForecastAVPs are the numbers that the draft leaves open.
type ForecastAVPs struct {
	Vendor uint32 `yaml:"vendor"`
	Units  uint32 `yaml:"predicted_service_units"`
	Series uint32 `yaml:"predicted_service_units_series"`
}

func (a *ForecastAVPs) check(at place) {
	if a.Units == a.Series {
		at.errorf("Predicted-Service-Units and its Series both have the code %d", a.Units)
	}
}

// ForecastRateLimit holds some categories, of all subscribers together, to one rate during an overload.
type ForecastRateLimit struct {
	Categories []string `yaml:"categories"`
	Rate       Rate     `yaml:"rate"`
}

func (l *ForecastRateLimit) check(at place) {
	at.require("rate")
	within(at.key("rate"), l.Rate, 8_000, forecast.MaxCapacity)
	requireItems(at.key("categories"), l.Categories, "category")
}

// ForecastCommand is the operator's program.
type ForecastCommand struct {
	Run      Command       `yaml:"run"`
	LeadTime time.Duration `yaml:"lead_time"`
	Timeout  time.Duration `yaml:"timeout"`
}

func (c *ForecastCommand) defaults() { c.LeadTime, c.Timeout = 15*time.Minute, time.Minute }

func (c *ForecastCommand) check(at place) {
	if len(c.Run) == 0 || c.Run[0] == "" {
		at.key("run").errorf("needs a program and its arguments, as in [/usr/local/bin/scale, --pool, edge]")
	}
	limitItems(at.key("run"), c.Run, maxCommandArguments)
	within(at.key("lead_time"), c.LeadTime, 0, 24*time.Hour)
	within(at.key("timeout"), c.Timeout, 100*time.Millisecond, time.Hour)
}
