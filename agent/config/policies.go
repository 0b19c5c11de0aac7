package config

import (
	"slices"
	"time"

	"tallygate/agent/portal"
	"tallygate/agent/subscriber"
	"tallygate/platform/datapath"
	"tallygate/platform/filter"
)

// The kinds of credit.
const (
	creditNone    = subscriber.NoCredit
	creditGy      = "gy"
	CreditPrepaid = "prepaid"
)

const (
	wallTime   = "wall"
	activeTime = "active"
	// maxNamed bounds the policies, and the category maps. The ledger prepares every pair of them.
	maxNamed = 256
)

// Policy is how a class of subscribers is charged.
type Policy struct {
	Credit      string        `yaml:"credit"`
	CategoryMap string        `yaml:"category_map"`
	OutOfCredit *OutOfCredit  `yaml:"out_of_credit"`
	Recheck     time.Duration `yaml:"recheck"`
	Time        string        `yaml:"time"`
	Activity    Activity      `yaml:"activity"`
	Allowance   Allowance     `yaml:"allowance"`
	RADIUSPolicy
}

func (p *Policy) defaults() {
	p.Credit, p.Time, p.Recheck = creditNone, wallTime, subscriber.DefaultRecheck
	p.Activity.Period, p.Allowance.Attempts = 10*time.Second, 1
}

func (p *Policy) check(at place) {
	oneOf(at.key("credit"), p.Credit, creditNone, creditGy, CreditPrepaid)
	oneOf(at.key("time"), p.Time, wallTime, activeTime)
	within(at.key("recheck"), p.Recheck, time.Second, 24*time.Hour)
	if at.key("activity").given() && p.Time != activeTime {
		at.key("activity").errorf("needs time: active")
	}
}

func (p *Policy) compile() subscriber.Policy {
	policy := subscriber.Policy{
		Credit: p.Credit, CategoryMap: p.CategoryMap, OutOfCredit: p.OutOfCredit.compile(), Recheck: p.Recheck,
		Allowance: subscriber.Allowance{Octets: uint64(p.Allowance.Volume), Time: p.Allowance.Time, Attempts: p.Allowance.Attempts},
	}
	if p.Time == activeTime {
		policy.IdleGap, policy.ActivityOctets = p.Activity.Period, uint32(p.Activity.Threshold)
	}
	return policy
}

// Activity says when time counts as active.
type Activity struct {
	Period    time.Duration `yaml:"period"`
	Threshold Size          `yaml:"threshold"`
}

func (a *Activity) check(at place) {
	within(at.key("period"), a.Period, 100*time.Millisecond, datapath.MaxIdleGap)
	within(at.key("threshold"), a.Threshold, 0, datapath.MaxActivityOctets)
}

// Allowance is the service while the credit server is failing.
type Allowance struct {
	Volume   Size          `yaml:"volume"`
	Time     time.Duration `yaml:"time"`
	Attempts uint32        `yaml:"attempts"`
}

func (a *Allowance) check(at place) {
	within(at.key("volume"), a.Volume, 0, 1<<50)
	within(at.key("time"), a.Time, 0, 30*24*time.Hour)
	within(at.key("attempts"), a.Attempts, 1, 1_000_000)
}

var endings = map[string]subscriber.Action{
	"block": subscriber.Block, "continue": subscriber.Continue, "restrict": subscriber.Restrict, "redirect": subscriber.Redirect,
}

// OutOfCredit is what becomes of a category's traffic when its credit ends.
type OutOfCredit struct {
	Action string   `yaml:"action"`
	Filter string   `yaml:"filter"`
	Rules  []string `yaml:"rules"`
	URL    string   `yaml:"url"`

	list *filter.List
}

func (o *OutOfCredit) check(at place) {
	at.require("action")
	oneOf(at.key("action"), o.Action, namesOf(endings)...)
	o.list = parseRules(at.key("rules"), o.Rules)
	checkPortal(at.key("url"), o.URL)
	switch action := endings[o.Action]; {
	case at.failed():
	case action == subscriber.Restrict && o.Filter == "" && o.list == nil:
		at.errorf("restrict needs a filter or rules")
	case action == subscriber.Redirect && o.Filter == "" && o.URL == "":
		at.errorf("redirect needs a url")
	case action != subscriber.Redirect && o.URL != "":
		at.key("url").errorf("needs action: redirect")
	case action < subscriber.Restrict && (o.Filter != "" || o.list != nil):
		at.errorf("a filter or rules need action: restrict or redirect")
	}
}

func (o *OutOfCredit) checkFilter(at place, filters map[string]Filter) {
	if o == nil || o.Filter == "" {
		return
	}
	refersTo(at.key("filter"), o.Filter, filters, "filters")
	named := filters[o.Filter]
	switch {
	case at.failed():
	case endings[o.Action] == subscriber.Redirect && o.URL == "" && named.Redirect == "":
		at.errorf("redirect needs a url, since the filter %s has no redirect", o.Filter)
	case len(o.Rules)+len(named.Rules) > filter.MaxRules:
		at.errorf("has more than %d rules, with those of its filter", filter.MaxRules)
	}
}

func (o *OutOfCredit) compile() (ending subscriber.Ending) {
	if o == nil {
		return ending
	}
	ending.Action, ending.Rules, ending.URL = endings[o.Action], o.list, o.URL
	if o.Filter != "" {
		ending.Names = []string{o.Filter}
	}
	return ending
}

// Filter is a restriction that a policy or a server can name.
type Filter struct {
	Rules    []string `yaml:"rules"`
	Redirect string   `yaml:"redirect"`

	list *filter.List
}

func (f *Filter) check(at place) {
	f.list = parseRules(at.key("rules"), f.Rules)
	checkPortal(at.key("redirect"), f.Redirect)
	if len(f.Rules) == 0 && f.Redirect == "" && !at.failed() {
		at.errorf("needs rules, a redirect or both")
	}
}

func parseRules(at place, lines []string) *filter.List {
	for i, line := range lines {
		_, err := filter.ParseRule(line)
		at.index(i).report(err)
	}
	if len(lines) == 0 || at.failed() {
		return nil
	}
	list, err := filter.Parse(lines)
	at.report(err)
	return list
}

func checkPortal(at place, url string) {
	if url != "" {
		at.report(portal.CheckTemplate(url))
	}
}

func (c *Config) checkPolicies(at place) {
	limitItems(at.key("policies"), namesOf(c.Policies), maxNamed)
	limitItems(at.key("category_maps"), namesOf(c.CategoryMaps), maxNamed)
	for _, name := range namesOf(c.CategoryMaps) {
		c.CategoryMaps[name].checkAll(at.key("category_maps").key(name), c.Filters)
	}
	for _, name := range namesOf(c.Policies) {
		policy, policyAt := c.Policies[name], at.key("policies").key(name)
		policy.OutOfCredit.checkFilter(policyAt.key("out_of_credit"), c.Filters)
		if policy.CategoryMap != "" {
			refersTo(policyAt.key("category_map"), policy.CategoryMap, c.CategoryMaps, "category_maps")
		}
		if policy.Credit == creditGy {
			c.CategoryMaps[policy.CategoryMap].requireRatingGroups(at.key("category_maps").key(policy.CategoryMap), name)
		}
	}
}

// requireForCredit reports each policy with this credit, if the section that serves it is not present.
func (c *Config) requireForCredit(at place, credit string, present bool, section string) {
	for _, name := range namesOf(c.Policies) {
		if c.Policies[name].Credit == credit && !present {
			at.key("policies").key(name).key("credit").errorf("%s needs the %s section", credit, section)
		}
	}
}

// MayRedirect reports whether the configuration, or a server that it uses, can redirect a subscriber.
func (c *Config) MayRedirect() bool {
	return slices.ContainsFunc(namesOf(c.Policies), func(name string) bool { return c.Policies[name].Credit != creditNone }) ||
		slices.ContainsFunc(namesOf(c.Filters), func(name string) bool { return c.Filters[name].Redirect != "" })
}
