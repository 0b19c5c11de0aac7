package gy

import (
	"slices"

	"tallygate/agent/diameter"
)

// optionalAVP is an AVP of a CCR that an operator can switch on and off.
type optionalAVP struct {
	name     string
	key      diameter.Key
	home     home
	defaults profiles
	// withoutM says where the M bit is clear.
	withoutM profiles
	// values returns the encoded value of each instance that the request has.
	values func(*ccr) [][]byte
}

// home is where an AVP may go.
type home uint8

const (
	topLevel home = iota
	// movable goes inside PS-Information only on request, as the guide allows.
	movable
	// packetSwitched is a member of PS-Information in TS 32.299.
	packetSwitched
)

func (h home) inPSInformation(placement Placement) bool {
	return h == packetSwitched && placement != CommandLevel || h == movable && placement == PSInformation
}

// isInGrammar says whether TS 32.299 has the AVP at the place where it is put.
func (h home) isInGrammar(placement Placement) bool {
	return h == topLevel || h == packetSwitched && placement != CommandLevel
}

// mandatory says whether the AVP has the M bit. A strict server answers 5001 to one that has it,
// and is outside the grammar of the CCR or of PS-Information (RFC 6733, section 4.1).
func (o *optionalAVP) mandatory(profile Profile, placement Placement) bool {
	if o.withoutM.has(profile) {
		return false
	}
	return profile == Nokia || o.home.isInGrammar(placement)
}

// profiles is a set of profiles.
type profiles struct{ standard, nokia bool }

var (
	neither      = profiles{}
	standardOnly = profiles{standard: true}
	nokiaOnly    = profiles{nokia: true}
	both         = profiles{true, true}
)

func (p profiles) has(profile Profile) bool {
	return profile == Nokia && p.nokia || profile != Nokia && p.standard
}

func ietf(code uint32) diameter.Key { return diameter.Key{Code: code} }
func tgpp(code uint32) diameter.Key { return diameter.Key{Code: code, Vendor: diameter.Vendor3GPP} }

const alcIPv6Address = "alc_ipv6_address"

// optionalAVPs follows tables 2 and 3 of the guide, and adds PDP-Address.
var optionalAVPs = []optionalAVP{
	{"service_context_id", serviceContextID.Key, topLevel, standardOnly, neither, (*ccr).serviceContextID},
	{"destination_host", diameter.DestinationHost.Key, topLevel, both, neither, (*ccr).destinationHost},
	{"user_name", diameter.UserName.Key, topLevel, standardOnly, neither, (*ccr).userName},
	{"origin_state_id", diameter.OriginStateID.Key, topLevel, both, neither, (*ccr).originStateID},
	{"event_timestamp", diameter.EventTimestamp.Key, topLevel, both, neither, (*ccr).eventTimestamp},
	{"subscription_id", subscriptionID.Key, topLevel, both, neither, (*ccr).subscriptionIDs},
	{"multiple_services_indicator", multipleServicesIndicator.Key, topLevel, both, neither, (*ccr).multipleServices},
	{"user_equipment_info", userEquipmentInfo.Key, topLevel, standardOnly, standardOnly, (*ccr).userEquipment},

	{"framed_ip_address", ietf(8), movable, both, neither, (*ccr).framedIPAddress},
	{"framed_ipv6_prefix", ietf(97), movable, both, neither, (*ccr).framedIPv6Prefix},
	{"delegated_ipv6_prefix", ietf(123), movable, both, neither, (*ccr).delegatedIPv6Prefix},
	{alcIPv6Address, diameter.Key{Code: 99, Vendor: vendorNokia}, movable, nokiaOnly, both, (*ccr).ipv6Address},
	{"3gpp_imsi", tgpp(1), movable, both, nokiaOnly, (*ccr).imsi},
	{"3gpp_qos_profile", tgpp(5), movable, nokiaOnly, nokiaOnly, (*ccr).qosProfile},
	{"3gpp_ggsn_address", tgpp(7), movable, nokiaOnly, nokiaOnly, (*ccr).gatewayIPv4},
	{"3gpp_ggsn_ipv6_address", tgpp(16), movable, neither, nokiaOnly, (*ccr).gatewayIPv6},

	{"3gpp_charging_id", tgpp(2), packetSwitched, both, nokiaOnly, (*ccr).chargingID},
	{"pdp_address", tgpp(1227), packetSwitched, standardOnly, neither, (*ccr).pdpAddresses},
	{"ggsn_address", tgpp(847), packetSwitched, standardOnly, nokiaOnly, (*ccr).gatewayAddress},
	{"3gpp_nsapi", tgpp(10), packetSwitched, both, nokiaOnly, (*ccr).nsapi},
	{"called_station_id", ietf(30), packetSwitched, neither, neither, (*ccr).calledStationID},
	{"3gpp_session_stop_indicator", tgpp(11), packetSwitched, nokiaOnly, nokiaOnly, (*ccr).stopIndicator},
	{"3gpp_selection_mode", tgpp(12), packetSwitched, both, nokiaOnly, (*ccr).selectionMode},
	{"3gpp_charging_characteristics", tgpp(13), packetSwitched, both, nokiaOnly, (*ccr).chargingCharacteristics},
	{"charging_rule_base_name", chargingRuleBaseName.Key, packetSwitched, both, neither, (*ccr).ruleBaseName},
	{"3gpp_user_location_info", tgpp(22), packetSwitched, neither, nokiaOnly, (*ccr).userLocation},
	{"3gpp_rat_type", tgpp(21), packetSwitched, neither, nokiaOnly, (*ccr).ratType},
	{"pdp_context_type", tgpp(1247), packetSwitched, both, neither, (*ccr).pdpContextType},
}

// OptionalAVPs returns the names that Content.Include may have.
func OptionalAVPs() (names []string) {
	for _, optional := range optionalAVPs {
		names = append(names, optional.name)
	}
	return names
}

func defaultAVPs(profile Profile) (names []string) {
	for _, optional := range optionalAVPs {
		if optional.defaults.has(profile) {
			names = append(names, optional.name)
		}
	}
	return names
}

func includedAVPs(names []string) []optionalAVP {
	return slices.DeleteFunc(slices.Clone(optionalAVPs), func(optional optionalAVP) bool { return !slices.Contains(names, optional.name) })
}
