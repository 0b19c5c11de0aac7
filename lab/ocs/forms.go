package ocs

import (
	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
)

// The results by which a server treats one rating group differently.
const (
	ServiceDenied = 4010
	NotApplicable = 4011
)

// Octets is a Granted-Service-Unit's total, for Credit.Units. Unlike Credit.Octets it may be zero.
func Octets(total uint64) *diam.AVP { return Uint64(avp.CCTotalOctets, total) }

// Money is a Granted-Service-Unit's CC-Money, for Credit.Units.
func Money(amount uint64) *diam.AVP {
	return Group(avp.CCMoney, Group(avp.UnitValue, Uint64(avp.ValueDigits, amount)))
}

// HoldFor is a Quota-Holding-Time, for Credit.More.
func HoldFor(seconds uint32) *diam.AVP { return TGPP(Uint32(avp.QuotaHoldingTime, seconds)) }

// InPool puts a grant's total into a pool, for Credit.More.
func InPool(pool uint32, multiplier uint64) *diam.AVP {
	const totalOctets = 2
	value := Group(avp.UnitValue, Uint64(avp.ValueDigits, multiplier))
	return Group(avp.GSUPoolReference, Uint32(avp.GSUPoolIdentifier, pool), Uint32(avp.CCUnitType, totalOctets), value)
}

// Always is a server that debits each request, and gives every MSCC in it the same answer, whether it asks
// or not. CGRateS repeats a final grant in this way.
func (b *Bank) Always(credit Credit) Script {
	return func(r *Request) Answer {
		answer := b.Settle(r)
		for i, own := range answer.Credits {
			answer.Credits[i] = credit
			answer.Credits[i].Group = own.Group
		}
		return answer
	}
}

// Set puts a credit into the answer, in place of any for its rating group.
func (a *Answer) Set(credit Credit) {
	for i := range a.Credits {
		if a.Credits[i].Group == credit.Group {
			a.Credits[i] = credit
			return
		}
	}
	a.Credits = append(a.Credits, credit)
}
