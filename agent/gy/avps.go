package gy

import (
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/diameter"
)

const (
	application          = 4
	commandCreditControl = 272
	vendorNokia          = 6527
)

// RFC 8506, section 8.
var (
	requestType               = diameter.Unsigned32("CC-Request-Type", avp.CCRequestType)
	requestNumber             = diameter.Unsigned32("CC-Request-Number", avp.CCRequestNumber)
	serviceContextID          = diameter.Text("Service-Context-Id", avp.ServiceContextID)
	sessionFailover           = diameter.Unsigned32("CC-Session-Failover", avp.CCSessionFailover)
	failureHandling           = diameter.Unsigned32("Credit-Control-Failure-Handling", avp.CreditControlFailureHandling)
	subscriptionID            = diameter.Grouped("Subscription-Id", avp.SubscriptionID)
	subscriptionIDType        = diameter.Unsigned32("Subscription-Id-Type", avp.SubscriptionIDType)
	subscriptionIDData        = diameter.Text("Subscription-Id-Data", avp.SubscriptionIDData)
	userEquipmentInfo         = diameter.Grouped("User-Equipment-Info", avp.UserEquipmentInfo)
	userEquipmentInfoType     = diameter.Unsigned32("User-Equipment-Info-Type", avp.UserEquipmentInfoType).WithoutM()
	userEquipmentInfoValue    = diameter.Octets("User-Equipment-Info-Value", avp.UserEquipmentInfoValue).WithoutM()
	multipleServicesIndicator = diameter.Unsigned32("Multiple-Services-Indicator", avp.MultipleServicesIndicator)

	creditControl        = diameter.Grouped("Multiple-Services-Credit-Control", avp.MultipleServicesCreditControl)
	ratingGroup          = diameter.Unsigned32("Rating-Group", avp.RatingGroup)
	validityTime         = diameter.Unsigned32("Validity-Time", avp.ValidityTime)
	requestedUnits       = diameter.Grouped("Requested-Service-Unit", avp.RequestedServiceUnit)
	grantedUnits         = diameter.Grouped("Granted-Service-Unit", avp.GrantedServiceUnit)
	usedUnits            = diameter.Grouped("Used-Service-Unit", avp.UsedServiceUnit)
	ccTime               = diameter.Unsigned32("CC-Time", avp.CCTime)
	totalOctets          = diameter.Unsigned64("CC-Total-Octets", avp.CCTotalOctets)
	inputOctets          = diameter.Unsigned64("CC-Input-Octets", avp.CCInputOctets)
	outputOctets         = diameter.Unsigned64("CC-Output-Octets", avp.CCOutputOctets)
	ccMoney              = diameter.Grouped("CC-Money", avp.CCMoney)
	serviceSpecificUnits = diameter.Unsigned64("CC-Service-Specific-Units", avp.CCServiceSpecificUnits)
	tariffTimeChange     = diameter.Time("Tariff-Time-Change", avp.TariffTimeChange)
	tariffChangeUsage    = diameter.Unsigned32("Tariff-Change-Usage", avp.TariffChangeUsage)

	poolReference  = diameter.Grouped("G-S-U-Pool-Reference", avp.GSUPoolReference)
	poolIdentifier = diameter.Unsigned32("G-S-U-Pool-Identifier", avp.GSUPoolIdentifier)
	unitType       = diameter.Unsigned32("CC-Unit-Type", avp.CCUnitType)
	unitValue      = diameter.Grouped("Unit-Value", avp.UnitValue)
	valueDigits    = diameter.Integer64("Value-Digits", avp.ValueDigits)
	exponent       = diameter.Integer32("Exponent", avp.Exponent)

	finalUnitIndication   = diameter.Grouped("Final-Unit-Indication", avp.FinalUnitIndication)
	finalUnitAction       = diameter.Unsigned32("Final-Unit-Action", avp.FinalUnitAction)
	restrictionFilterRule = diameter.Text("Restriction-Filter-Rule", avp.RestrictionFilterRule)
	filterID              = diameter.Text("Filter-Id", avp.FilterID)
	redirectServer        = diameter.Grouped("Redirect-Server", avp.RedirectServer)
	redirectAddressType   = diameter.Unsigned32("Redirect-Address-Type", avp.RedirectAddressType)
	redirectServerAddress = diameter.Text("Redirect-Server-Address", avp.RedirectServerAddress)
)

// TS 32.299, clause 7.2.
var (
	timeThreshold        = diameter.Unsigned32("Time-Quota-Threshold", 868).OfVendor(diameter.Vendor3GPP)
	volumeThreshold      = diameter.Unsigned32("Volume-Quota-Threshold", 869).OfVendor(diameter.Vendor3GPP)
	quotaHoldingTime     = diameter.Unsigned32("Quota-Holding-Time", 871).OfVendor(diameter.Vendor3GPP)
	reportingReason      = diameter.Enumerated[reason]("Reporting-Reason", 872).OfVendor(diameter.Vendor3GPP)
	serviceInformation   = diameter.Grouped("Service-Information", 873).OfVendor(diameter.Vendor3GPP)
	psInformation        = diameter.Grouped("PS-Information", 874).OfVendor(diameter.Vendor3GPP)
	quotaConsumptionTime = diameter.Unsigned32("Quota-Consumption-Time", 881).OfVendor(diameter.Vendor3GPP)
	chargingRuleBaseName = diameter.Text("Charging-Rule-Base-Name", 1004).OfVendor(diameter.Vendor3GPP)
)

// reason is a Reporting-Reason.
type reason uint32

const (
	reasonThreshold      reason = 0
	reasonHoldingTime    reason = 1
	reasonFinal          reason = 2
	reasonExhausted      reason = 3
	reasonValidityTime   reason = 4
	reasonOtherQuotaType reason = 5
	reasonForced         reason = 7
	reasonPoolExhausted  reason = 8
)

// concernsOneUnit reports whether 3GPP puts the reason inside Used-Service-Unit.
func (r reason) concernsOneUnit() bool {
	return r == reasonThreshold || r == reasonExhausted || r == reasonPoolExhausted
}

// The results that credit control adds to the base protocol's.
const (
	authenticationRejected diameter.Result = 4001
	serviceDenied          diameter.Result = 4010
	notApplicable          diameter.Result = 4011
	creditLimitReached     diameter.Result = 4012
	userUnknown            diameter.Result = 5030
	ratingFailed           diameter.Result = 5031
)

var resultNames = map[diameter.Result]string{
	authenticationRejected: "AUTHENTICATION_REJECTED", serviceDenied: "END_USER_SERVICE_DENIED", notApplicable: "CREDIT_CONTROL_NOT_APPLICABLE",
	creditLimitReached: "CREDIT_LIMIT_REACHED", userUnknown: "USER_UNKNOWN", ratingFailed: "RATING_FAILED",
}

func resultText(result diameter.Result) string {
	if name, ok := resultNames[result]; ok {
		return result.String() + " DIAMETER_" + name
	}
	return result.String()
}
