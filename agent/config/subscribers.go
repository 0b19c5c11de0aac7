package config

import (
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/platform/datapath"
	"tallygate/platform/links"
)

// Unknown is what happens to the traffic of an address that no subscriber has.
type Unknown string

// The choices.
const (
	UnknownPass  Unknown = "pass"
	UnknownDrop  Unknown = "drop"
	UnknownAdmit Unknown = "admit"
)

// builtInPolicy is the one policy of a configuration that has none.
const builtInPolicy = "postpaid"

const maxRedirectPrefixes = 256

// Subscribers holds the traffic of some interfaces to each subscriber's policy.
type Subscribers struct {
	Interfaces    links.Patterns     `yaml:"interfaces"`
	Unknown       Unknown            `yaml:"unknown"`
	DefaultPolicy string             `yaml:"default_policy"`
	Max           int                `yaml:"max"`
	AdmissionRate uint32             `yaml:"admission_rate"`
	IdleTimeout   time.Duration      `yaml:"idle_timeout"`
	UsageInterval time.Duration      `yaml:"usage_interval"`
	Redirect      Redirect           `yaml:"redirect"`
	Static        []StaticSubscriber `yaml:"static"`
}

func (s *Subscribers) defaults() {
	s.Unknown, s.Max, s.AdmissionRate = UnknownPass, subscriber.DefaultMax, 100
	s.IdleTimeout, s.UsageInterval = subscriber.DefaultPacketIdle, subscriber.DefaultUsageInterval
	s.Redirect.Mark = datapath.DefaultMark
}

func (s *Subscribers) check(at place) {
	requireItems(at.key("interfaces"), s.Interfaces, "interface")
	checkInterfaces(at.key("interfaces"), s.Interfaces)
	oneOf(at.key("unknown"), s.Unknown, UnknownPass, UnknownDrop, UnknownAdmit)
	within(at.key("max"), s.Max, max(len(s.Static), 1), datapath.MaxSubscribers)
	within(at.key("admission_rate"), s.AdmissionRate, 1, 10_000)
	within(at.key("idle_timeout"), s.IdleTimeout, time.Second, 30*24*time.Hour)
	within(at.key("usage_interval"), s.UsageInterval, 100*time.Millisecond, 24*time.Hour)
	s.checkStatic(at.key("static"))
}

func (s *Subscribers) checkStatic(at place) {
	type held struct {
		prefix netip.Prefix
		holder int
	}
	var all []held
	ids := unique[string]{}
	for i, static := range s.Static {
		if static.ID != "" {
			ids.add(at.index(i).key("id"), static.ID)
		}
		for _, prefix := range static.Subscriber.Addresses {
			all = append(all, held{prefix, i})
		}
	}
	slices.SortStableFunc(all, func(a, b held) int { return a.prefix.Compare(b.prefix) })
	for i := 1; i < len(all); i++ {
		if before, next := all[i-1], all[i]; before.prefix.Overlaps(next.prefix) {
			at.index(next.holder).key("addresses").errorf("%s overlaps %s of the subscriber %s",
				subscriber.FormatAddress(next.prefix), subscriber.FormatAddress(before.prefix), s.Static[before.holder].ID)
		}
	}
}

// Redirect is how unpaid HTTP reaches a portal.
type Redirect struct {
	Mark      uint32         `yaml:"mark"`
	Port      uint16         `yaml:"port"`
	Portals   []netip.Prefix `yaml:"portals"`
	Resolvers []netip.Prefix `yaml:"resolvers"`
}

func (r *Redirect) check(at place) {
	if r.Mark == 0 {
		at.key("mark").errorf("needs at least one bit, as in %#x", datapath.DefaultMark)
	}
	limitItems(at.key("portals"), r.Portals, maxRedirectPrefixes)
	limitItems(at.key("resolvers"), r.Resolvers, maxRedirectPrefixes)
}

// StaticSubscriber is always online.
type StaticSubscriber struct {
	ID           string         `yaml:"id"`
	Addresses    []netip.Prefix `yaml:"addresses"`
	Policy       string         `yaml:"policy"`
	User         string         `yaml:"user"`
	PasswordFile Path           `yaml:"password_file"`
	MAC          string         `yaml:"mac"`
	Circuit      string         `yaml:"circuit"`
	IMSI         string         `yaml:"imsi"`
	MSISDN       string         `yaml:"msisdn"`
	IMEI         string         `yaml:"imei"`
	Interface    string         `yaml:"interface"`

	// Subscriber is the checked entry.
	Subscriber subscriber.Subscriber
}

func (s *StaticSubscriber) check(at place) {
	if at.require("id", "addresses"); at.failed() {
		return
	}
	entry := subscriber.Subscriber{ID: s.ID, Addresses: s.Addresses, Policy: s.Policy, Identity: subscriber.Identity{
		User: s.User, MAC: s.MAC, Circuit: s.Circuit, IMSI: s.IMSI, MSISDN: s.MSISDN, IMEI: s.IMEI, Interface: s.Interface,
	}}
	if s.PasswordFile != "" {
		var err error
		entry.Password, err = readPassword(s.PasswordFile)
		at.key("password_file").report(err)
	}
	err := entry.Normalize()
	if at.report(err); err == nil {
		s.Subscriber = entry
	}
}

func readPassword(path Path) (subscriber.Password, error) {
	file, err := os.Open(string(path))
	if err != nil {
		return "", err
	}
	defer file.Close()
	return subscriber.ReadPassword(file)
}

// checkSubscribers checks what the subscribers, policies, category maps and filters say of each other.
func (c *Config) checkSubscribers(at place) {
	c.checkPolicies(at)
	s := c.Subscribers
	if s == nil {
		if len(c.Policies) > 0 {
			at.key("policies").warnf("no policy is applied, since there is no subscribers section")
		}
		return
	}
	if at = at.key("subscribers"); len(c.Policies) == 0 {
		var postpaid Policy
		postpaid.defaults()
		c.Policies = map[string]Policy{builtInPolicy: postpaid}
	}
	switch {
	case s.DefaultPolicy != "":
		refersTo(at.key("default_policy"), s.DefaultPolicy, c.Policies, "policies")
	case len(c.Policies) == 1:
		s.DefaultPolicy = namesOf(c.Policies)[0]
	case s.Unknown == UnknownAdmit:
		at.key("default_policy").errorf("is required with unknown: admit: use one of %s", strings.Join(namesOf(c.Policies), ", "))
	}
	for i, static := range s.Static {
		if policyAt := at.key("static").index(i).key("policy"); static.Policy != "" {
			refersTo(policyAt, static.Policy, c.Policies, "policies")
		} else if s.DefaultPolicy == "" {
			policyAt.errorf("is required, since there is no default_policy")
		}
	}
}

// LedgerOptions returns what the configuration says of the ledger. There must be a subscribers section.
func (c *Config) LedgerOptions() subscriber.Options {
	s := c.Subscribers
	options := subscriber.Options{
		DefaultPolicy: s.DefaultPolicy, Max: s.Max, UsageInterval: s.UsageInterval, PacketIdle: s.IdleTimeout,
		NameLifetime: 2*max(c.Collectors.ActiveTimeout, c.Collectors.IdleTimeout) + 5*time.Minute,
		Policies:     make(map[string]subscriber.Policy), CategoryMaps: make(map[string]subscriber.CategoryMap),
		Filters: make(map[string]subscriber.Filter),
	}
	for name, policy := range c.Policies {
		options.Policies[name] = policy.compile()
	}
	for name, categoryMap := range c.CategoryMaps {
		options.CategoryMaps[name] = categoryMap.compile()
		c.Forecast.throttle(categoryMap, options.CategoryMaps[name].Rules)
	}
	c.Forecast.throttleDefault(options.CategoryMaps)
	for name, filter := range c.Filters {
		options.Filters[name] = subscriber.Filter{Rules: filter.list, URL: filter.Redirect}
	}
	for _, static := range s.Static {
		options.Static = append(options.Static, static.Subscriber)
	}
	return options
}
