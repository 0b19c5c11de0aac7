package diameter

import (
	"fmt"

	"github.com/fiorix/go-diameter/v4/diam/avp"
)

// The base protocol's commands that applications use.
const (
	CommandReAuth       = 258
	CommandAbortSession = 274
)

const (
	commandCapabilities = 257
	commandWatchdog     = 280
	commandDisconnect   = 282

	relayApplication = 0xFFFFFFFF
)

// Vendor3GPP is the enterprise number of 3GPP.
const Vendor3GPP = 10415

// The base protocol's AVPs that applications use.
var (
	SessionID         = Text("Session-Id", avp.SessionID)
	OriginHost        = Text("Origin-Host", avp.OriginHost)
	OriginRealm       = Text("Origin-Realm", avp.OriginRealm)
	OriginStateID     = Unsigned32("Origin-State-Id", avp.OriginStateID)
	DestinationHost   = Text("Destination-Host", avp.DestinationHost)
	DestinationRealm  = Text("Destination-Realm", avp.DestinationRealm)
	AuthApplicationID = Unsigned32("Auth-Application-Id", avp.AuthApplicationID)
	AuthSessionState  = Unsigned32("Auth-Session-State", avp.AuthSessionState)
	TerminationCause  = Unsigned32("Termination-Cause", avp.TerminationCause)
	UserName          = Text("User-Name", avp.UserName)
	EventTimestamp    = Time("Event-Timestamp", avp.EventTimestamp)
	ResultCode        = Enumerated[Result]("Result-Code", avp.ResultCode)
	ErrorMessage      = Text("Error-Message", avp.ErrorMessage).WithoutM()
	FailedAVP         = Grouped("Failed-AVP", avp.FailedAVP)
	ProxyInfo         = Grouped("Proxy-Info", avp.ProxyInfo)

	RedirectHost         = Text("Redirect-Host", avp.RedirectHost)
	RedirectHostUsage    = Unsigned32("Redirect-Host-Usage", avp.RedirectHostUsage)
	RedirectMaxCacheTime = Unsigned32("Redirect-Max-Cache-Time", avp.RedirectMaxCacheTime)
)

var (
	hostIPAddress          = Address("Host-IP-Address", avp.HostIPAddress)
	vendorID               = Unsigned32("Vendor-Id", avp.VendorID)
	productName            = Text("Product-Name", avp.ProductName).WithoutM()
	supportedVendorID      = Unsigned32("Supported-Vendor-Id", avp.SupportedVendorID)
	acctApplicationID      = Unsigned32("Acct-Application-Id", avp.AcctApplicationID)
	vendorApplicationID    = Grouped("Vendor-Specific-Application-Id", avp.VendorSpecificApplicationID)
	inbandSecurityID       = Unsigned32("Inband-Security-Id", avp.InbandSecurityID)
	disconnectCause        = Enumerated[cause]("Disconnect-Cause", avp.DisconnectCause)
	experimentalResult     = Grouped("Experimental-Result", avp.ExperimentalResult)
	experimentalResultCode = Enumerated[Result]("Experimental-Result-Code", avp.ExperimentalResultCode)
)

// understoodEverywhere may carry the M bit in any request.
var understoodEverywhere = []Key{
	SessionID.Key, OriginHost.Key, OriginRealm.Key, OriginStateID.Key, DestinationHost.Key, DestinationRealm.Key,
	AuthApplicationID.Key, vendorApplicationID.Key, AuthSessionState.Key, {Code: avp.ReAuthRequestType}, UserName.Key,
	EventTimestamp.Key, ProxyInfo.Key, {Code: avp.RouteRecord},
}

// Result is a Result-Code.
type Result uint32

// The base protocol's results.
const (
	Success                Result = 2001
	LimitedSuccess         Result = 2002
	CommandUnsupported     Result = 3001
	UnableToDeliver        Result = 3002
	RealmNotServed         Result = 3003
	TooBusy                Result = 3004
	LoopDetected           Result = 3005
	RedirectIndication     Result = 3006
	ApplicationUnsupported Result = 3007
	InvalidHeaderBits      Result = 3008
	UnknownPeer            Result = 3010
	ElectionLost           Result = 4003
	AVPUnsupported         Result = 5001
	UnknownSessionID       Result = 5002
	AuthorizationRejected  Result = 5003
	InvalidAVPValue        Result = 5004
	MissingAVP             Result = 5005
	NoCommonApplication    Result = 5010
	UnsupportedVersion     Result = 5011
	UnableToComply         Result = 5012
	InvalidAVPLength       Result = 5014
	InvalidMessageLength   Result = 5015
	NoCommonSecurity       Result = 5017
)

var resultNames = map[Result]string{
	Success: "SUCCESS", LimitedSuccess: "LIMITED_SUCCESS", CommandUnsupported: "COMMAND_UNSUPPORTED",
	UnableToDeliver: "UNABLE_TO_DELIVER", RealmNotServed: "REALM_NOT_SERVED", TooBusy: "TOO_BUSY",
	LoopDetected: "LOOP_DETECTED", RedirectIndication: "REDIRECT_INDICATION", ApplicationUnsupported: "APPLICATION_UNSUPPORTED",
	InvalidHeaderBits: "INVALID_HDR_BITS", UnknownPeer: "UNKNOWN_PEER", ElectionLost: "ELECTION_LOST",
	AVPUnsupported: "AVP_UNSUPPORTED", UnknownSessionID: "UNKNOWN_SESSION_ID", AuthorizationRejected: "AUTHORIZATION_REJECTED",
	InvalidAVPValue: "INVALID_AVP_VALUE", MissingAVP: "MISSING_AVP", NoCommonApplication: "NO_COMMON_APPLICATION",
	UnsupportedVersion: "UNSUPPORTED_VERSION", UnableToComply: "UNABLE_TO_COMPLY", InvalidAVPLength: "INVALID_AVP_LENGTH",
	InvalidMessageLength: "INVALID_MESSAGE_LENGTH", NoCommonSecurity: "NO_COMMON_SECURITY",
}

// String gives the number, and the name of a base result.
func (r Result) String() string {
	if name, ok := resultNames[r]; ok {
		return fmt.Sprintf("%d DIAMETER_%s", uint32(r), name)
	}
	return fmt.Sprint(uint32(r))
}

// IsSuccess reports a 2xxx result.
func (r Result) IsSuccess() bool { return r/1000 == 2 }

// IsProtocolError reports a 3xxx result, whose answer has the E bit and none of the command's own AVPs.
func (r Result) IsProtocolError() bool { return r/1000 == 3 }

// cause is a Disconnect-Cause.
type cause uint32

const rebooting cause = 0

func (c cause) String() string {
	if names := []string{"REBOOTING", "BUSY", "DO_NOT_WANT_TO_TALK_TO_YOU"}; c < cause(len(names)) {
		return names[c]
	}
	return fmt.Sprint("cause ", uint32(c))
}
