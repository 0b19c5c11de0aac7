package config

import (
	"cmp"
	"time"

	"tallygate/agent/prepaid"
	"tallygate/agent/radius"
	"tallygate/platform/filter"
)

const (
	numbering3GPP2  = "3gpp2"
	numberingDraft  = "draft"
	calledStationID = 30
)

// RADIUSPrepaid is what the prepaid draft leaves open.
type RADIUSPrepaid struct {
	Numbering             string `yaml:"numbering"`
	Vendor                uint32 `yaml:"vendor"`
	PPAC                  uint8  `yaml:"ppac"`
	PPAQ                  uint8  `yaml:"ppaq"`
	TerminationCapability uint8  `yaml:"termination_capability"`
	TariffSwitch          uint8  `yaml:"tariff_switch"`
	ServiceKey            uint8  `yaml:"service_key"`
	SessionPerService     bool   `yaml:"session_per_service"`
	Grants                string `yaml:"grants"`
}

func (p *RADIUSPrepaid) defaults() {
	p.Numbering, p.ServiceKey, p.Grants = numbering3GPP2, calledStationID, "cumulative"
}

func (p *RADIUSPrepaid) check(at place) {
	oneOf(at.key("numbering"), p.Numbering, numbering3GPP2, numberingDraft)
	oneOf(at.key("grants"), p.Grants, "cumulative", "incremental")
	if p.Numbering == numberingDraft {
		at.require("ppac", "ppaq", "termination_capability")
	}
	n, numbers := p.Numbers(), unique[uint8]{}
	claim := func(key string, number uint8, standard bool) {
		switch keyAt := at.key(key); {
		case keyAt.given() && number == 0:
			keyAt.errorf("0 is not an attribute's number")
		case standard && prepaid.Reserved(number):
			keyAt.errorf("attribute %d already has a meaning here: 192 to 223 are free for experiments", number)
		case number != 0 && standard == (n.Vendor == 0):
			numbers.add(keyAt, number)
		}
	}
	claim("service_key", p.ServiceKey, true)
	claim("ppac", n.PPAC, n.Vendor == 0)
	claim("ppaq", n.PPAQ, n.Vendor == 0)
	claim("termination_capability", n.TerminationCapability, n.Vendor == 0)
	claim("tariff_switch", n.TariffSwitch, n.Vendor == 0)
}

// Numbers returns the numbering, with each number that the file gives.
func (p *RADIUSPrepaid) Numbers() prepaid.Numbering {
	n := prepaid.Numbering3GPP2
	if p.Numbering == numberingDraft {
		n = prepaid.Numbering{Literal: true}
	}
	n.Vendor, n.PPAC, n.PPAQ = cmp.Or(p.Vendor, n.Vendor), cmp.Or(p.PPAC, n.PPAC), cmp.Or(p.PPAQ, n.PPAQ)
	n.TerminationCapability, n.TariffSwitch = cmp.Or(p.TerminationCapability, n.TerminationCapability), cmp.Or(p.TariffSwitch, n.TariffSwitch)
	return n
}

// Incremental reports whether each grant adds to the last.
func (p *RADIUSPrepaid) Incremental() bool { return p.Grants == "incremental" }

// FilterRules returns the rules of each filter that a Filter-Id may name.
func (c *Config) FilterRules() map[string]*filter.List {
	rules := make(map[string]*filter.List, len(c.Filters))
	for name, f := range c.Filters {
		rules[name] = f.list
	}
	return rules
}

// PrepaidPolicy is the part of a policy that only prepaid has.
type PrepaidPolicy struct {
	Required       bool          `yaml:"required"`
	SharedQuota    bool          `yaml:"shared_quota"`
	Authentication string        `yaml:"authentication"`
	PasswordFile   Path          `yaml:"password_file"`
	IdleTimeout    time.Duration `yaml:"idle_timeout"`
	Password       Secret
}

func (p *PrepaidPolicy) check(at place) {
	oneOf(at.key("authentication"), cmp.Or(p.Authentication, "pap"), "pap", "chap")
	if p.IdleTimeout != 0 {
		within(at.key("idle_timeout"), p.IdleTimeout, time.Second, 365*24*time.Hour)
	}
	p.Password = loadSecret(at.key("password_file"), p.PasswordFile, radius.MaxPassword)
}

// RADIUSPolicy is the keys of a policy that concern RADIUS.
type RADIUSPolicy struct {
	Prepaid PrepaidPolicy `yaml:"prepaid"`
	// Accounting is nil unless given. Then only prepaid has it, if a server takes it.
	Accounting      *bool         `yaml:"accounting"`
	InterimInterval time.Duration `yaml:"interim_interval"`
}

// checkRADIUSPolicies makes sure that some server takes what each policy sends.
func (c *Config) checkRADIUSPolicies(at place) {
	c.requireForCredit(at, CreditPrepaid, c.RADIUS != nil, "radius")
	if c.RADIUS != nil && c.Subscribers == nil {
		at.key("radius").warnf("has no effect without a subscribers section")
	}
	for _, name := range namesOf(c.Policies) {
		policy, policyAt := c.Policies[name], at.key("policies").key(name)
		if policy.InterimInterval != 0 {
			within(policyAt.key("interim_interval"), policy.InterimInterval, time.Second, 24*time.Hour)
		}
		if policy.Credit != CreditPrepaid && policyAt.key("prepaid").given() {
			policyAt.key("prepaid").errorf("is only for credit: prepaid")
		}
		if at.key("radius").failed() {
			continue
		}
		if policy.Credit == CreditPrepaid && c.RADIUS != nil && !c.RADIUS.Authorizes() {
			policyAt.key("credit").errorf("prepaid needs a server with an address in radius.servers")
		}
		if policy.Accounting != nil && *policy.Accounting && !c.RADIUS.Accounts() {
			policyAt.key("accounting").errorf("needs a server with an accounting address in radius.servers")
		}
	}
}
