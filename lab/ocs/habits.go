package ocs

import (
	"slices"

	"github.com/fiorix/go-diameter/v4/diam/avp"
)

const avpUnsupported = 5001

// Habits are the ways in which real servers are less kind than the bank is by itself.
type Habits struct {
	// DebitsDuplicates serves a repeated request as a new one, as CGRateS and SigScale OCS do.
	// Like CGRateS, it then refuses a CCR-I for a session that it has.
	DebitsDuplicates bool
	// DebitsOmittedGrants takes the whole grant of a group that the CCR-T does not report, as CGRateS does.
	DebitsOmittedGrants bool
	// Strict answers 5001 to a command-level AVP that has the M bit and is not in the grammar, as SigScale OCS does.
	Strict bool
}

// Unkind has every habit.
var Unkind = Habits{DebitsDuplicates: true, DebitsOmittedGrants: true, Strict: true}

// Adopt gives the bank its habits.
func (b *Bank) Adopt(habits Habits) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.habits = habits
}

// ccrGrammar is the Credit-Control-Request of TS 32.299, clause 6.4.2, but for Service-Information.
var ccrGrammar = []uint32{
	avp.SessionID, avp.OriginHost, avp.OriginRealm, avp.DestinationRealm, avp.AuthApplicationID, avp.ServiceContextID,
	avp.CCRequestType, avp.CCRequestNumber, avp.DestinationHost, avp.UserName, avp.OriginStateID, avp.EventTimestamp,
	avp.SubscriptionID, avp.TerminationCause, avp.RequestedAction, avp.MultipleServicesIndicator,
	avp.MultipleServicesCreditControl, avp.CCCorrelationID, avp.UserEquipmentInfo, avp.ProxyInfo, avp.RouteRecord,
}

func (r *Request) isInGrammar() bool {
	for _, a := range r.AVPs {
		known := a.VendorID == 0 && slices.Contains(ccrGrammar, a.Code) || a.VendorID == Vendor3GPP && a.Code == avp.ServiceInformation
		if !known && a.Flags&avp.Mbit != 0 {
			return false
		}
	}
	return true
}

// debitOmitted follows a CCR-T.
func (s *session) debitOmitted(r *Request) {
	for group, octets := range s.reserved {
		if len(r.Service(group).Used) == 0 {
			s.account.Used.Total += octets
		}
	}
}
