package gy_test

import (
	"slices"
	"time"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/ocs"
)

const creditControlApplication = 4

// The model's own dictionary, from RFC 8506 and TS 32.299.
var (
	inputOctets     = diameter.Unsigned64("CC-Input-Octets", 412)
	outputOctets    = diameter.Unsigned64("CC-Output-Octets", 414)
	requestNumber   = diameter.Unsigned32("CC-Request-Number", 415)
	requestType     = diameter.Unsigned32("CC-Request-Type", 416)
	sessionFailover = diameter.Unsigned32("CC-Session-Failover", 418)
	ccTime          = diameter.Unsigned32("CC-Time", 420)
	totalOctets     = diameter.Unsigned64("CC-Total-Octets", 421)
	failureHandling = diameter.Unsigned32("Credit-Control-Failure-Handling", 427)
	exponent        = diameter.Integer32("Exponent", 429)
	finalUnits      = diameter.Grouped("Final-Unit-Indication", 430)
	grantedUnits    = diameter.Grouped("Granted-Service-Unit", 431)
	ratingGroup     = diameter.Unsigned32("Rating-Group", 432)
	requestedUnits  = diameter.Grouped("Requested-Service-Unit", 437)
	unitValue       = diameter.Grouped("Unit-Value", 445)
	usedUnits       = diameter.Grouped("Used-Service-Unit", 446)
	valueDigits     = diameter.Integer64("Value-Digits", 447)
	validityTime    = diameter.Unsigned32("Validity-Time", 448)
	finalUnitAction = diameter.Unsigned32("Final-Unit-Action", 449)
	tariffChange    = diameter.Time("Tariff-Time-Change", 451)
	poolIdentifier  = diameter.Unsigned32("G-S-U-Pool-Identifier", 453)
	unitType        = diameter.Unsigned32("CC-Unit-Type", 454)
	mscc            = diameter.Grouped("Multiple-Services-Credit-Control", 456)
	poolReference   = diameter.Grouped("G-S-U-Pool-Reference", 457)
	volumeThreshold = diameter.Unsigned32("Volume-Quota-Threshold", 869).OfVendor(diameter.Vendor3GPP)
	holdingTime     = diameter.Unsigned32("Quota-Holding-Time", 871).OfVendor(diameter.Vendor3GPP)
)

func bucketOf(service diameter.AVPs) int {
	return slices.Index(subscribertest.Groups[:], ratingGroup.Or(service, 0))
}

func claimOf(m *diameter.Message) *subscribertest.Claim {
	claim := &subscribertest.Claim{
		Session: diameter.SessionID.Or(m.AVPs, ""), Kind: subscriber.Kind(requestType.Or(m.AVPs, 0)),
		Number: requestNumber.Or(m.AVPs, 0), Tag: uint64(m.EndToEnd), Resent: m.Is(diameter.FlagRetransmitted),
	}
	for _, avp := range m.AVPs {
		if avp.Key != diameter.DestinationHost.Key {
			claim.Content += string(avp.Data)
		}
	}
	services, _ := mscc.All(m.AVPs) // usage that cannot be read is missed by the audit
	for _, service := range services {
		reports, _ := usedUnits.All(service)
		for _, units := range reports {
			used := subscriber.Usage{Uplink: inputOctets.Or(units, 0), Downlink: outputOctets.Or(units, 0), Seconds: uint64(ccTime.Or(units, 0))}
			claim.Used[bucketOf(service)] = claim.Used[bucketOf(service)].Plus(used)
		}
	}
	return claim
}

// modelOCS decides the answers of both servers.
type modelOCS struct {
	*subscribertest.Schedule
	// timed limits every grant's time too, and lends says that the policy has an allowance.
	timed, lends bool
	answers      map[answerKey]verdict
}

type answerKey struct {
	session string
	number  uint32
}

type verdict struct {
	result diameter.Result
	body   diameter.AVPs
}

func (o *modelOCS) serve(m *diameter.Message, claim *subscribertest.Claim) verdict {
	if o.Chance(14) {
		failures := []diameter.Result{diameter.TooBusy, diameter.UnableToDeliver, diameter.UnableToComply}
		if claim.Kind == subscriber.Final { // for which any answer from the server itself is the last word
			failures = failures[:2]
		}
		o.Note("server error", claim)
		result := failures[o.Random.IntN(len(failures))]
		if !result.IsProtocolError() {
			o.fail(claim, result)
		}
		return verdict{result: result}
	}
	key := answerKey{claim.Session, claim.Number}
	switch o.Books.Take(claim) {
	case subscribertest.UnknownSession:
		return verdict{result: ocs.UnknownSession}
	case subscribertest.Taken:
		o.answers[key] = o.decide(m, claim)
	case subscribertest.Duplicate:
	}
	if o.Chance(30) { // a relay has lost the server, with the request in it
		o.Note("server error", claim)
		return verdict{result: diameter.UnableToDeliver}
	}
	return o.answers[key]
}

// fail debits most of the updates that it answers with an error (RFC 8506, section 7).
func (o *modelOCS) fail(claim *subscribertest.Claim, result diameter.Result) {
	o.Books.Reject(claim)
	if claim.Kind == subscriber.Update && !o.Chance(3) && o.Books.Take(claim) == subscribertest.Taken {
		o.Note("failed update debited")
		o.answers[answerKey{claim.Session, claim.Number}] = verdict{result: result}
	}
}

func (o *modelOCS) decide(m *diameter.Message, claim *subscribertest.Claim) verdict {
	const serviceDenied = 4010
	v := verdict{ocs.Success, diameter.AVPs{requestType.New(uint32(claim.Kind)), requestNumber.New(claim.Number)}}
	switch {
	case claim.Kind == subscriber.Final:
		return v
	case o.Chance(40) && (claim.Kind == subscriber.Update || !o.lends): // a refused session cannot report the allowance
		if v.result = []diameter.Result{serviceDenied, ocs.CreditLimitReached}[o.Random.IntN(2)]; claim.Kind == subscriber.Initial {
			o.Books.Refuse(claim.Session)
		}
		return v
	case o.Chance(8):
		v.body = append(v.body, failureHandling.New(o.Random.Uint32N(3)), sessionFailover.New(o.Random.Uint32N(2)))
	}
	services, _ := mscc.All(m.AVPs)
	for bucket, group := range subscribertest.Groups {
		asks := slices.ContainsFunc(services, func(service diameter.AVPs) bool { return bucketOf(service) == bucket && requestedUnits.Has(service) })
		named := slices.ContainsFunc(services, func(service diameter.AVPs) bool { return bucketOf(service) == bucket })
		var barren *subscribertest.Barren
		if named {
			barren = o.BarrenAnswer(claim.Session, bucket)
		}
		var members diameter.AVPs
		switch {
		case barren != nil:
			members = barrenCredit(barren)
		case asks:
			members = o.credit(claim.Session, bucket)
		case o.Chance(5):
			o.Note("unasked answer")
			members = o.credit(claim.Session, bucket)
		case !o.Chance(4):
			continue
		}
		v.body = append(v.body, mscc.New(append(members, ratingGroup.New(group))))
	}
	if o.Chance(6) { // a group that the subscriber lacks
		v.body = append(v.body, mscc.New(diameter.AVPs{ratingGroup.New(99), diameter.ResultCode.New(diameter.UnableToComply)}))
	}
	return v
}

func barrenCredit(barren *subscribertest.Barren) diameter.AVPs {
	const restrictAccess = 2
	members := diameter.AVPs{validityTime.New(uint32(barren.Validity.Seconds()))}
	if barren.Grants {
		members = append(members, grantedUnits.New(diameter.AVPs{totalOctets.New(barren.Octets)}))
	}
	if barren.Final {
		members = append(members, finalUnits.New(diameter.AVPs{finalUnitAction.New(restrictAccess)}))
	}
	return members
}

func (o *modelOCS) credit(session string, bucket int) diameter.AVPs {
	switch {
	case o.Chance(10):
		results := []diameter.Result{ocs.Success, ocs.CreditLimitReached, diameter.AuthorizationRejected, diameter.UnableToComply}
		result := results[o.Random.IntN(len(results))]
		o.Denied = o.Denied || result == diameter.AuthorizationRejected
		return diameter.AVPs{diameter.ResultCode.New(result)}
	case o.Chance(40):
		o.Note("malformed answer")
		return diameter.AVPs{grantedUnits.New(diameter.AVPs{{Key: totalOctets.Key, Data: []byte{1}}})}
	}
	amount := subscriber.Amount{Total: 500 + o.Random.Uint64N(1500)}
	units := diameter.AVPs{totalOctets.New(amount.Total)}
	if o.timed {
		amount.Seconds = 2 + o.Random.Uint64N(8)
		units = append(units, ccTime.New(uint32(amount.Seconds)))
	}
	if o.Chance(8) {
		units = append(units, tariffChange.New(time.Now().Add(2*time.Second)))
	}
	o.Books.Grant(session, bucket, amount)
	return append(o.conditions(), grantedUnits.New(units))
}

func (o *modelOCS) conditions() diameter.AVPs {
	const totalOctetsUnit = 2
	all := diameter.AVPs{volumeThreshold.New(o.Random.Uint32N(600))}
	if o.Books.Pooled && !o.Chance(4) {
		one := unitValue.New(diameter.AVPs{valueDigits.New(10), exponent.New(-1)})
		all = append(all, poolReference.New(diameter.AVPs{poolIdentifier.New(1), unitType.New(totalOctetsUnit), one}))
	}
	switch {
	case o.Chance(8):
		all = append(all, validityTime.New(3))
	case o.Chance(9):
		all = append(all, holdingTime.New(2))
	case o.Chance(6):
		o.Note("final units")
		const terminate = 0
		action := o.Random.Uint32N(3)
		o.Denied = o.Denied || action == terminate
		all = append(all, finalUnits.New(diameter.AVPs{finalUnitAction.New(action)}))
	}
	return all
}
