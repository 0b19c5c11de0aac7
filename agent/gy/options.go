// Package gy is the Diameter credit-control client (RFC 8506, TS 32.299). It translates between
// the ledger and the wire, and decides what a failed exchange means. Every rule about quota is the ledger's.
package gy

import (
	"net/netip"
	"time"

	"tallygate/agent/subscriber"
)

// Name is Gy's name in a policy's credit and in a peer's applications.
const Name = "gy"

// Profile chooses between the standards and the Nokia SR OS guide, where they differ.
type Profile string

// The profiles.
const (
	Standard Profile = "standard"
	Nokia    Profile = "nokia"
)

// Handling is a Credit-Control-Failure-Handling.
type Handling string

// The handlings.
const (
	Terminate         Handling = "terminate"
	Continue          Handling = "continue"
	RetryAndTerminate Handling = "retry_and_terminate"
)

// Handlings lists the handlings by their value on the wire.
var Handlings = []Handling{Terminate, Continue, RetryAndTerminate}

// Options configures a client. Start from Defaults.
type Options struct {
	Profile                           Profile
	DestinationRealm, DestinationHost string

	Tx time.Duration
	// RequestTimeout ends the wait that Continue and RetryAndTerminate allow beyond Tx.
	RequestTimeout time.Duration
	// StartWait is how long stored requests wait for the first peer before their Tx starts.
	StartWait time.Duration
	// Handling and Failover hold until a session's server says otherwise.
	Handling Handling
	Failover bool
	// NewSession makes Continue give up a session whose server is silent, and open another.
	NewSession bool
	// DebitsDuplicates says that the OCS does not recognise a request that it has had before.
	DebitsDuplicates bool
	// Succession, if set, passes from each client of a process to the next.
	Succession *Succession

	// RequestedOctets and RequestedTime go in Requested-Service-Unit, unless they are zero.
	RequestedOctets uint64
	RequestedTime   time.Duration
	// ThresholdsCountUsed reads a threshold as what has been used, and not as what is left.
	ThresholdsCountUsed bool
	// LastUnitsAsExhausted reports the end of a final grant as QUOTA_EXHAUSTED, and not as FINAL.
	LastUnitsAsExhausted bool
	// Predictor may be nil.
	Predictor Predictor

	Content
}

// Content is what requests say about the subscriber and the gateway.
type Content struct {
	// Include names the optional AVPs to send, from OptionalAVPs. One with no value is left out.
	Include   []string
	Placement Placement
	// SubscriptionIDs are sent where the subscriber has them. If it has none, its ID is sent as Private.
	SubscriptionIDs []SubscriptionID

	ServiceContextID, CalledStationID, ChargingCharacteristics string
	// ChargingRuleBaseName and QoSProfile replace the names of the category map and of the policy.
	ChargingRuleBaseName, QoSProfile string
	IMSI                             Origin
	ChargingIDAsText                 bool
	RATType                          uint8
	UserLocation                     []byte
	// GatewayAddresses replace those that the first peer was told.
	GatewayAddresses []netip.Addr
}

// Placement says where the AVPs go that may be inside PS-Information.
type Placement string

// The placements. Split puts those that TS 32.299 defines there inside, and the rest at command level.
const (
	Split         Placement = "split"
	CommandLevel  Placement = "command"
	PSInformation Placement = "ps_information"
)

// SubscriptionID is one Subscription-Id to send.
type SubscriptionID struct {
	Origin Origin
	Type   IDType
}

// IDType is a Subscription-Id-Type.
type IDType string

// The types.
const (
	E164    IDType = "e164"
	IMSI    IDType = "imsi"
	SIPURI  IDType = "sip_uri"
	NAI     IDType = "nai"
	Private IDType = "private"
)

// IDTypes lists the types by their value on the wire.
var IDTypes = []IDType{E164, IMSI, SIPURI, NAI, Private}

// Origin names one of a subscriber's identities.
type Origin string

// The origins.
const (
	FromID        Origin = "id"
	FromUser      Origin = "user"
	FromMAC       Origin = "mac"
	FromCircuit   Origin = "circuit"
	FromInterface Origin = "interface"
	FromIMSI      Origin = "imsi"
	FromMSISDN    Origin = "msisdn"
	FromIMEI      Origin = "imei"
)

// Origins lists them all.
var Origins = []Origin{FromID, FromUser, FromMAC, FromCircuit, FromInterface, FromIMSI, FromMSISDN, FromIMEI}

func (o Origin) of(s *subscriber.Subscriber) string {
	switch o {
	case FromUser:
		return s.User
	case FromMAC:
		return s.MAC
	case FromCircuit:
		return s.Circuit
	case FromInterface:
		return s.Interface
	case FromIMSI:
		return s.IMSI
	case FromMSISDN:
		return s.MSISDN
	case FromIMEI:
		return s.IMEI
	default:
		return s.ID
	}
}

// UsualType is the Subscription-Id-Type that fits an origin.
func (o Origin) UsualType() IDType {
	switch o {
	case FromMSISDN:
		return E164
	case FromIMSI:
		return IMSI
	case FromUser:
		return NAI
	default:
		return Private
	}
}

// TxPerRequestTimeout is the default RequestTimeout, in units of Tx.
const TxPerRequestTimeout = 3

// Defaults returns a profile's options, which lack only the destination.
func Defaults(profile Profile) Options {
	const tx = 10 * time.Second
	o := Options{
		Profile: profile, Tx: tx, RequestTimeout: TxPerRequestTimeout * tx, StartWait: 30 * time.Second, Handling: Terminate,
		Content: Content{
			Include: defaultAVPs(profile), Placement: Split, SubscriptionIDs: []SubscriptionID{{FromMSISDN, E164}, {FromIMSI, IMSI}},
			ServiceContextID: "32251@3gpp.org", ChargingCharacteristics: "0000", IMSI: FromIMSI,
		},
	}
	if profile == Nokia {
		o.NewSession, o.ThresholdsCountUsed = true, true
		o.Placement, o.IMSI, o.ChargingIDAsText = CommandLevel, FromID, true
	}
	return o
}
