package config

import (
	"cmp"
	"encoding/hex"
	"math"
	"net/netip"
	"slices"
	"time"

	"tallygate/agent/gy"
	"tallygate/agent/subscriber/outbox"
)

// Gy is credit control by a Diameter OCS. A key that is absent has the profile's default.
type Gy struct {
	Profile          gy.Profile `yaml:"profile"`
	DestinationRealm string     `yaml:"destination_realm"`
	DestinationHost  string     `yaml:"destination_host"`

	TxTimeout       time.Duration `yaml:"tx_timeout"`
	RequestTimeout  time.Duration `yaml:"request_timeout"`
	StartWait       time.Duration `yaml:"start_wait"`
	FailureHandling gy.Handling   `yaml:"failure_handling"`
	Failover        bool          `yaml:"failover"`
	NewSession      *bool         `yaml:"new_session_after_failure"`
	Replay          GyReplay      `yaml:"replay"`

	DetectsDuplicates *bool `yaml:"server_detects_duplicates"`

	RequestedUnits       GyUnits `yaml:"requested_units"`
	Thresholds           string  `yaml:"thresholds"`
	OutOfCreditReporting string  `yaml:"out_of_credit_reporting"`

	SubscriptionIDs []GySubscriptionID `yaml:"subscription_ids"`
	AVPs            GyAVPs             `yaml:"avps"`
}

func (g *Gy) defaults() {
	usual := gy.Defaults(gy.Standard)
	g.Profile, g.TxTimeout, g.StartWait, g.FailureHandling = usual.Profile, usual.Tx, usual.StartWait, usual.Handling
	g.Replay = GyReplay{Interval: outbox.DefaultInterval, Lifetime: outbox.DefaultLifetime}
}

func (g *Gy) check(at place) {
	oneOf(at.key("profile"), g.Profile, gy.Standard, gy.Nokia)
	checkDiameterIdentity(at.key("destination_realm"), g.DestinationRealm)
	checkDiameterIdentity(at.key("destination_host"), g.DestinationHost)
	within(at.key("tx_timeout"), g.TxTimeout, 10*time.Millisecond, time.Hour)
	if at.key("request_timeout").given() {
		within(at.key("request_timeout"), g.RequestTimeout, g.TxTimeout, 24*time.Hour)
	}
	within(at.key("start_wait"), g.StartWait, 0, time.Hour)
	oneOf(at.key("failure_handling"), g.FailureHandling, gy.Handlings...)
	if g.DetectsDuplicates == nil {
		at.key("server_detects_duplicates").warnf("say whether the OCS recognises a repeated request. It is taken as true, " +
			"and an OCS that does not, such as CGRateS or SigScale OCS, then debits twice after a restart or a broken connection")
	}
	oneOfIfGiven(at.key("thresholds"), g.Thresholds, "remaining", "used")
	oneOfIfGiven(at.key("out_of_credit_reporting"), g.OutOfCreditReporting, "final", "quota_exhausted")
	limitItems(at.key("subscription_ids"), g.SubscriptionIDs, len(gy.Origins))
}

// checkGy checks what Gy and the other sections need from each other.
func (c *Config) checkGy(at place) {
	c.requireForCredit(at, gy.Name, c.Gy != nil, "gy")
	if c.Gy != nil && !c.Diameter.Serves(gy.Name) && !at.key("diameter").failed() {
		at.key("gy").errorf("needs a diameter section with a peer whose applications include gy")
	}
}

// Options returns the profile's options with this section's changes. The realm is the default destination.
func (g *Gy) Options(ownRealm string) gy.Options {
	o := gy.Defaults(g.Profile)
	o.DestinationRealm, o.DestinationHost = cmp.Or(g.DestinationRealm, ownRealm), g.DestinationHost
	o.Tx, o.RequestTimeout, o.StartWait = g.TxTimeout, cmp.Or(g.RequestTimeout, gy.TxPerRequestTimeout*g.TxTimeout), g.StartWait
	o.Handling, o.Failover, o.NewSession = g.FailureHandling, g.Failover, *cmp.Or(g.NewSession, &o.NewSession)
	o.DebitsDuplicates = g.DetectsDuplicates != nil && !*g.DetectsDuplicates
	o.RequestedOctets, o.RequestedTime = uint64(g.RequestedUnits.Volume), g.RequestedUnits.Time
	o.LastUnitsAsExhausted = g.OutOfCreditReporting == "quota_exhausted"
	if g.Thresholds != "" {
		o.ThresholdsCountUsed = g.Thresholds == "used"
	}
	if g.SubscriptionIDs != nil {
		o.SubscriptionIDs = nil
	}
	for _, id := range g.SubscriptionIDs {
		o.SubscriptionIDs = append(o.SubscriptionIDs, gy.SubscriptionID{Origin: id.From, Type: cmp.Or(id.Type, id.From.UsualType())})
	}
	g.AVPs.apply(&o.Content)
	return o
}

// GyReplay is how an unanswered CCR-T is sent again.
type GyReplay struct {
	Interval time.Duration `yaml:"interval"`
	Lifetime time.Duration `yaml:"lifetime"`
}

func (r *GyReplay) check(at place) {
	within(at.key("interval"), r.Interval, 100*time.Millisecond, 24*time.Hour)
	within(at.key("lifetime"), r.Lifetime, time.Second, 365*24*time.Hour)
}

// GyUnits is the content of Requested-Service-Unit.
type GyUnits struct {
	Volume Size          `yaml:"volume"`
	Time   time.Duration `yaml:"time"`
}

func (u *GyUnits) check(at place) {
	if u.Time != 0 {
		within(at.key("time"), u.Time, time.Second, math.MaxUint32*time.Second)
	}
}

// GySubscriptionID is one Subscription-Id.
type GySubscriptionID struct {
	From gy.Origin `yaml:"from"`
	Type gy.IDType `yaml:"type"`
}

func (s *GySubscriptionID) check(at place) {
	at.require("from")
	oneOf(at.key("from"), s.From, gy.Origins...)
	oneOfIfGiven(at.key("type"), s.Type, gy.IDTypes...)
}

// GyAVPs switches the optional AVPs, and gives their values.
type GyAVPs struct {
	Placement gy.Placement `yaml:"placement"`
	Include   []string     `yaml:"include"`
	Omit      []string     `yaml:"omit"`

	ServiceContextID        string       `yaml:"service_context_id"`
	CalledStationID         string       `yaml:"called_station_id"`
	ChargingRuleBaseName    string       `yaml:"charging_rule_base_name"`
	QoSProfile              string       `yaml:"3gpp_qos_profile"`
	ChargingCharacteristics string       `yaml:"3gpp_charging_characteristics"`
	IMSI                    gy.Origin    `yaml:"3gpp_imsi"`
	ChargingID              string       `yaml:"3gpp_charging_id"`
	RATType                 uint8        `yaml:"3gpp_rat_type"`
	UserLocation            string       `yaml:"3gpp_user_location_info"`
	GatewayAddresses        []netip.Addr `yaml:"gateway_addresses"`
}

// gyValue is a key whose value, if it is given, switches on the AVP of the same name.
type gyValue struct {
	name, text string
	// required means that the AVP has no default value.
	required bool
}

func (a *GyAVPs) values() []gyValue {
	ratType := ""
	if a.RATType != 0 {
		ratType = string(rune(a.RATType))
	}
	return []gyValue{
		{"service_context_id", a.ServiceContextID, false}, {"called_station_id", a.CalledStationID, true},
		{"charging_rule_base_name", a.ChargingRuleBaseName, false}, {"3gpp_qos_profile", a.QoSProfile, false},
		{"3gpp_charging_characteristics", a.ChargingCharacteristics, false}, {"3gpp_imsi", string(a.IMSI), false},
		{"3gpp_charging_id", a.ChargingID, false}, {"3gpp_rat_type", ratType, true}, {"3gpp_user_location_info", a.UserLocation, true},
	}
}

func (a *GyAVPs) check(at place) {
	const maxValue = 253
	oneOfIfGiven(at.key("placement"), a.Placement, gy.Split, gy.CommandLevel, gy.PSInformation)
	oneOfIfGiven(at.key("3gpp_imsi"), a.IMSI, gy.Origins...)
	oneOfIfGiven(at.key("3gpp_charging_id"), a.ChargingID, "number", "text")
	for i, name := range a.Include {
		oneOf(at.key("include").index(i), name, gy.OptionalAVPs()...)
	}
	for i, name := range a.Omit {
		if oneOf(at.key("omit").index(i), name, gy.OptionalAVPs()...); slices.Contains(a.Include, name) {
			at.key("omit").index(i).errorf("%q is in include too", name)
		}
	}
	for _, value := range a.values() {
		if len(value.text) > maxValue {
			at.key(value.name).errorf("is longer than %d bytes", maxValue)
		} else if value.required && value.text == "" && slices.Contains(a.Include, value.name) {
			at.key(value.name).errorf("needs a value, since include names it")
		}
	}
	if _, err := hex.DecodeString(a.UserLocation); err != nil {
		at.key("3gpp_user_location_info").errorf("%q is not pairs of hexadecimal digits, such as 8200f110000100f11000000101", a.UserLocation)
	}
	if octets, err := hex.DecodeString(a.ChargingCharacteristics); a.ChargingCharacteristics != "" && (err != nil || len(octets) != 2) {
		at.key("3gpp_charging_characteristics").errorf("%q is not four hexadecimal digits, such as 0400", a.ChargingCharacteristics)
	}
}

func (a *GyAVPs) apply(c *gy.Content) {
	c.Include = append(c.Include, a.Include...)
	for _, value := range a.values() {
		if value.text != "" {
			c.Include = append(c.Include, value.name)
		}
	}
	c.Include = slices.DeleteFunc(c.Include, func(name string) bool { return slices.Contains(a.Omit, name) })
	c.Placement, c.IMSI = cmp.Or(a.Placement, c.Placement), cmp.Or(a.IMSI, c.IMSI)
	c.ServiceContextID = cmp.Or(a.ServiceContextID, c.ServiceContextID)
	c.ChargingCharacteristics = cmp.Or(a.ChargingCharacteristics, c.ChargingCharacteristics)
	c.CalledStationID, c.ChargingRuleBaseName, c.QoSProfile = a.CalledStationID, a.ChargingRuleBaseName, a.QoSProfile
	c.RATType, c.GatewayAddresses = a.RATType, a.GatewayAddresses
	c.UserLocation, _ = hex.DecodeString(a.UserLocation) // check has refused anything else
	if a.ChargingID != "" {
		c.ChargingIDAsText = a.ChargingID == "text"
	}
}
