package gy

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// maxCredits bounds the MSCCs of one answer.
const maxCredits = 256

// withoutForeignGroups returns a message without the MSCCs for rating groups that its subscriber lacks.
func withoutForeignGroups(message diameter.AVPs, lacks func(group uint32) bool) diameter.AVPs {
	foreign := func(avp diameter.AVP) bool {
		if avp.Key != creditControl.Key {
			return false
		}
		members, _ := creditControl.Value(avp) // of a damaged one, those before the damage
		group, found, err := ratingGroup.Get(members)
		return found && err == nil && lacks(group)
	}
	return slices.DeleteFunc(slices.Clone(message), foreign)
}

// ownAVPs returns what the answer says about the subscriber's own rating groups.
func (a *cca) ownAVPs() diameter.AVPs {
	categoryMap := cmp.Or(a.categoryMap(), a.request.CategoryMap)
	return withoutForeignGroups(a.outcome.Answer.AVPs, func(group uint32) bool { return a.request.Lacks(categoryMap, group) })
}

// grants returns at most one grant for each rating group.
func (a *cca) grants() (grants []subscriber.Grant) {
	avps := a.own
	command, credits := a.grant(avps, a.result, nil), fields(a, creditControl, avps)
	command.All = true
	if len(credits) > maxCredits {
		a.spoil(fmt.Errorf("it has %d MSCCs, and the limit is %d", len(credits), maxCredits))
		return nil
	}
	var later, unmetered []subscriber.Grant // for after a tariff change, and in other units
	for _, mscc := range credits {
		grant, result := a.credit(mscc, &command)
		if result.IsSuccess() && grantsOnlyOtherUnits(mscc) {
			unmetered = append(unmetered, grant)
		}
		if tariffChangeUsage.Or(mscc, 0) == 1 {
			later = merge(later, grant)
		} else {
			grants = merge(grants, grant)
		}
	}
	for _, grant := range later {
		grants = mergeAfterChange(grants, grant)
	}
	anyCredit := slices.ContainsFunc(grants, hasCredit)
	if hasCredit(command) && !anyCredit {
		// This server does not do multiple services, and at most echoes our MSCCs.
		grants = slices.DeleteFunc(grants, func(g subscriber.Grant) bool { return g.Status == subscriber.Granted })
		a.singleService = a.request.Kind == subscriber.Initial && len(grants) == 0
		return merge(grants, command)
	}
	a.unmetered = !anyCredit && a.result.IsSuccess() && grantsOnlyOtherUnits(avps) ||
		slices.ContainsFunc(unmetered, func(g subscriber.Grant) bool { return !hasCredit(grants[sameQuota(grants, g)]) })
	if a.result == creditLimitReached || len(credits) == 0 && (command.Final != nil || command.Validity > 0) {
		grants = merge(grants, command)
	}
	return grants
}

func hasCredit(grant subscriber.Grant) bool { return grant.Amount.Units != 0 }

// credit reads an MSCC. One without a Rating-Group is for the only quota in the request, or else for all.
func (a *cca) credit(mscc diameter.AVPs, command *subscriber.Grant) (subscriber.Grant, diameter.Result) {
	result, found := field(a, diameter.ResultCode, mscc)
	if !found || !a.result.IsSuccess() {
		result = a.result
	}
	if a.Profile == Nokia && !slices.Contains(listedInMSCC, result) {
		a.unlisted = max(a.unlisted, result, 1)
	}
	grant := a.grant(mscc, result, command.Final)
	reports := a.request.Reports
	group, named := field(a, ratingGroup, mscc)
	switch {
	case named:
		grant.RatingGroup = group
	case len(reports) == 1 && !reports[0].Shared:
		grant.RatingGroup = reports[0].RatingGroup
	default:
		grant.All = true
	}
	// The mere echo of a group that did not ask must not end its grant, or prolong it.
	asked := slices.ContainsFunc(reports, func(r subscriber.Report) bool { return r.RatingGroup == group })
	if asked || !named || a.request.Kind == subscriber.Initial || grant.Status != subscriber.Granted || grantsSomething(grant.Amount) {
		grant.Validity = cmp.Or(grant.Validity, command.Validity)
		grant.Final = cmp.Or(grant.Final, command.Final)
	}
	return grant, result
}

func grantsSomething(amount subscriber.Amount) bool {
	return smallestVolume(amount) > 0 || amount.Seconds > 0
}

// listedInMSCC are the results of the guide's table 16.
var listedInMSCC = []diameter.Result{diameter.Success, serviceDenied, notApplicable, creditLimitReached, diameter.AuthorizationRejected, ratingFailed}

// grant reads the members of an MSCC, or the same AVPs at command level. outer is the ending at the level above.
func (a *cca) grant(in diameter.AVPs, result diameter.Result, outer *subscriber.Ending) subscriber.Grant {
	grant := subscriber.Grant{Validity: a.seconds(validityTime, in), Final: a.ending(in)}
	if !result.IsSuccess() {
		grant.Status, grant.Reason = refusal(result, grant), answered(result)
		grant.Temporary = grant.Status == subscriber.Barred && !isDenial(result)
		return grant
	}
	units, _ := field(a, grantedUnits, in)
	grant.Amount = a.amount(units, grant.Final != nil || outer != nil)
	if !hasCredit(grant) && grant.Final != nil {
		grant.Status, grant.Reason = subscriber.OutOfCredit, "the OCS sent a Final-Unit-Indication and no credit"
	}
	grant.TariffChange, _ = field(a, tariffTimeChange, units)
	grant.LowOctets = a.threshold(volumeThreshold, in, smallestVolume(grant.Amount))
	grant.LowSeconds = a.threshold(timeThreshold, in, grant.Amount.Seconds)
	grant.Consumption = a.seconds(quotaConsumptionTime, in)
	if quotaHoldingTime.Has(in) {
		grant.Holding = new(a.seconds(quotaHoldingTime, in))
	}
	grant.Pool = a.pool(in)
	return grant
}

func refusal(result diameter.Result, grant subscriber.Grant) subscriber.Status {
	switch {
	case result == notApplicable:
		return subscriber.Free
	case result == creditLimitReached, leavesAWayToPay(grant):
		return subscriber.OutOfCredit
	}
	return subscriber.Barred
}

// isDenial tells the server's decision about a subscriber from a fault, which may pass.
func isDenial(result diameter.Result) bool {
	return result == serviceDenied || result == authenticationRejected || result == diameter.AuthorizationRejected || result == userUnknown
}

func (a *cca) seconds(def diameter.Def[uint32], in diameter.AVPs) time.Duration {
	value, _ := field(a, def, in)
	return time.Duration(value) * time.Second
}
