package gy

import (
	"errors"
	"fmt"
	"slices"

	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// conclusion is what the ledger is told about an exchange: the failure if there is one, or else the answer.
type conclusion struct {
	answer  subscriber.Answer
	failure *subscriber.Failure
	// result is 0 if the message has none, or is not this request's.
	result diameter.Result
	// flaw is the first thing that was wrong with the message.
	flaw error
}

// cca reads one Credit-Control-Answer.
type cca struct {
	*Options
	request *subscriber.Request
	attempt *attempt
	outcome diameter.Outcome

	result diameter.Result
	// own is the answer without what it says about groups that the subscriber lacks.
	own diameter.AVPs
	// damage makes all of the answer's credit unusable, and a blemish only a detail of it.
	damage, blemish error
	singleService   bool
	// unmetered says that a group is granted only units which we cannot meter.
	unmetered bool
	// unlisted is a result, in a successful answer, for which the guide has failure handling.
	unlisted diameter.Result
}

func (a *cca) read() conclusion {
	if a.leavesOpen() {
		return a.stillOpen()
	}
	if err := a.identify(); err != nil {
		return conclusion{failure: new(a.attempt.silence("the OCS's answer is malformed: " + err.Error())), flaw: err}
	}
	a.damage, a.own = a.outcome.Err, a.ownAVPs()
	// Credit-Control-Failure-Handling governs the very answer that brings it (RFC 8506, section 8.14).
	var told server
	told.takeOverrides(a.outcome.Answer.AVPs)
	a.attempt.handling = told.failureHandling(a.attempt.handling)
	c := a.conclude()
	if a.mayHaveOpened(&c) {
		c = conclusion{answer: subscriber.Answer{Verdict: subscriber.MaybeOpen}}
	}
	if c.failure != nil && (told.handling != 0 || told.failover != 0) {
		c.failure.State = changeServer(func(s *server) { s.takeOverrides(a.outcome.Answer.AVPs) })
	}
	c.result, c.flaw = a.result, errors.Join(a.damage, a.blemish)
	if c.failure == nil && a.request.Kind != subscriber.Final {
		c.answer.State = a.Predictor.after(a.learn(c.answer.Verdict == subscriber.Vetoed), a.own)
	}
	return c
}

// identify finds the result. The answer may omit what the request said, but not contradict it.
func (a *cca) identify() (err error) {
	avps := a.outcome.Answer.AVPs
	switch r := a.request; {
	case diameter.SessionID.Or(avps, r.ID) != r.ID:
		return errors.New("it has another Session-Id")
	case requestNumber.Or(avps, r.Number) != r.Number:
		return errors.New("it has another CC-Request-Number")
	case requestType.Or(avps, uint32(r.Kind)) != uint32(r.Kind):
		return errors.New("it has another CC-Request-Type")
	}
	a.result, err = a.outcome.Answer.Result()
	return err
}

// conclude applies the command's result, which overrides any in an MSCC.
func (a *cca) conclude() conclusion {
	initial := a.request.Kind == subscriber.Initial
	switch {
	case a.result.IsProtocolError():
		return conclusion{failure: new(a.attempt.protocolError(a.result, a.said()))}
	case a.request.Kind == subscriber.Final:
		return conclusion{}
	case a.result.IsSuccess(), a.result == creditLimitReached:
		return conclusion{answer: a.accept()}
	case a.result == notApplicable:
		return conclusion{answer: subscriber.Answer{Verdict: subscriber.Postpaid, Reason: a.said()}}
	case a.result == serviceDenied, initial && a.isRefusal():
		return conclusion{answer: subscriber.Answer{Verdict: subscriber.Refused, Reason: a.said()}}
	}
	failure := a.attempt.failedAnswer(a.said())
	if a.isRefusal() { // which Continue must not turn into service
		failure.Handling = subscriber.EndSession
	}
	return conclusion{failure: &failure}
}

// mayHaveOpened reports whether a CCR-I may have failed only because an earlier copy took the session, or its credit.
func (a *cca) mayHaveOpened(c *conclusion) bool {
	switch {
	case a.request.Kind != subscriber.Initial || !a.attempt.wasRepeated():
		return false
	case c.failure == nil:
		return c.answer.Verdict == subscriber.Refused
	default:
		return a.DebitsDuplicates && !a.result.IsProtocolError()
	}
}

func (a *cca) isRefusal() bool {
	return a.result == authenticationRejected || a.result == diameter.AuthorizationRejected || a.result == userUnknown ||
		a.result == ratingFailed && a.Profile == Nokia
}

// accept reads an answer after which the server has debited the reported usage.
func (a *cca) accept() subscriber.Answer {
	if a.Profile == Nokia && a.result.IsSuccess() && a.result != diameter.Success { // table 14
		a.unlisted = a.result
	}
	answer := subscriber.Answer{Grants: a.grants(), CategoryMap: a.categoryMap()}
	if a.result == creditLimitReached {
		answer.Reason = a.said()
		if a.request.Kind == subscriber.Initial && !slices.ContainsFunc(answer.Grants, leavesAWayToPay) {
			return subscriber.Answer{Verdict: subscriber.Refused, Reason: answer.Reason}
		}
	}
	switch {
	case a.damage != nil:
	case a.unmetered:
		a.spoil(errors.New("it grants only money or service-specific units, and octets or time are needed"))
	case a.unlisted != 0:
		a.spoil(errors.New("it has the result " + resultText(a.unlisted) + ", which the guide does not list"))
	default:
		return answer
	}
	return a.unusable("the OCS's answer cannot be used: " + a.damage.Error())
}

// unusable is what becomes of a successful answer whose credit cannot be taken.
func (a *cca) unusable(why string) subscriber.Answer {
	switch {
	// Asking again would bring the same units, and RFC 8506, section 8.17, ends the session.
	case a.attempt.handling != Continue, a.unmetered:
		return subscriber.Answer{Verdict: subscriber.Vetoed, Reason: why}
	case a.unlisted != 0:
		return subscriber.Answer{Verdict: subscriber.Faulty, Reason: why}
	}
	return subscriber.Answer{Reason: why, Grants: []subscriber.Grant{{All: true, Status: subscriber.Later, Reason: why}}}
}

func leavesAWayToPay(grant subscriber.Grant) bool {
	return grant.Final != nil && grant.Final.Action != subscriber.Terminate
}

// categoryMap ignores the echo of a configured name, which need not be a map's.
func (a *cca) categoryMap() string {
	if a.request.Kind != subscriber.Initial {
		return ""
	}
	avps := a.outcome.Answer.AVPs
	inside := psInformation.Or(serviceInformation.Or(avps, nil), nil)
	if name := chargingRuleBaseName.Or(avps, chargingRuleBaseName.Or(inside, "")); name != a.ChargingRuleBaseName {
		return name
	}
	return ""
}

// learn is the one place where an answer adds to the session's stored state.
func (a *cca) learn(vetoed bool) func([]byte) []byte {
	return changeServer(func(s *server) {
		s.heardFrom(a.outcome.Peer, a.outcome.Answer.AVPs)
		s.takeOverrides(a.outcome.Answer.AVPs)
		s.singleService = s.singleService || a.singleService
		s.answeredBadly = vetoed
	})
}

// said puts the command's result into words.
func (a *cca) said() string {
	avps := a.outcome.Answer.AVPs
	words := answered(a.result)
	if message := diameter.ErrorMessage.Or(avps, ""); message != "" {
		words += fmt.Sprintf(", %.200q", message)
	}
	if failed := diameter.FailedAVP.Or(avps, nil); len(failed) > 0 {
		words += fmt.Sprintf(", about AVP %d", failed[0].Code)
		if failed[0].Vendor != 0 {
			words += fmt.Sprintf(" of vendor %d", failed[0].Vendor)
		}
	}
	return words
}

func answered(result diameter.Result) string { return "the OCS answered " + resultText(result) }

// spoil keeps the first damage.
func (a *cca) spoil(err error) {
	if a.damage == nil {
		a.damage = err
	}
}

// field reads an AVP that may be absent. One that is malformed spoils the answer.
func field[T any](a *cca, def diameter.Def[T], in diameter.AVPs) (value T, found bool) {
	value, found, err := def.Get(in)
	a.spoil(err)
	return value, found
}

// needed is field for an AVP that its group must have.
func needed[T any](a *cca, def diameter.Def[T], in diameter.AVPs) T {
	value, err := def.Need(in)
	a.spoil(err)
	return value
}

// fields is field for an AVP that may repeat.
func fields[T any](a *cca, def diameter.Def[T], in diameter.AVPs) []T {
	values, err := def.All(in)
	a.spoil(err)
	return values
}
