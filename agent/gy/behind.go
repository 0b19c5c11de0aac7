package gy

import (
	"tallygate/agent/diameter"
	"tallygate/agent/subscriber"
)

// leavesOpen reports whether the OCS did not take a CCR-T that follows a reboot for the session's
// end. State that was put back meanwhile uses a CC-Request-Number which the OCS has had. That one
// then rejects the request, or answers as it did to the update of that number.
func (a *cca) leavesOpen() bool {
	r, avps := a.request, a.outcome.Answer.AVPs
	if !r.MayBeBehind() || diameter.SessionID.Or(avps, r.ID) != r.ID {
		return false
	}
	result, err := a.outcome.Answer.Result()
	switch {
	case err != nil, result.IsProtocolError(), result == diameter.UnknownSessionID:
		return false
	case !result.IsSuccess(), requestType.Or(avps, uint32(r.Kind)) != uint32(r.Kind):
		return true
	}
	for _, credit := range fields(a, creditControl, a.ownAVPs()) {
		_, granted := field(a, grantedUnits, credit)
		if granted {
			return true
		}
	}
	return false
}

func (a *cca) stillOpen() conclusion {
	result, _ := a.outcome.Answer.Result() // leavesOpen has read it
	return conclusion{answer: subscriber.Answer{StillOpen: true}, result: result}
}
