package prepaid

import (
	"bytes"
	"slices"
	"sync"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"

	"tallygate/agent/radius"
)

// siblingMemory is how long the requests of one stay may be apart.
const siblingMemory = 30 * time.Second

// siblings relates the first requests of a stay's categories. With sql_session_start, FreeRADIUS
// counts the one that it accepts first as a login, and may refuse the others under Simultaneous-Use.
// It does so only to a request that has passed every other check. So if the accepted one is
// postpaid, which is all that such a server grants, its answer holds for them too.
type siblings struct {
	mu    sync.Mutex
	stays map[string]*family
}

// family is the first requests of one stay.
type family struct {
	out      int
	postpaid *radius.Outcome
	// crowded are refusals that wait for the requests which are out.
	crowded []conclusion
}

// conclusion is an outcome, with where it goes.
type conclusion struct {
	outcome  radius.Outcome
	conclude func(radius.Outcome)
}

// join counts a request as out, and returns what must be told its outcome in the place of conclude.
func (s *siblings) join(stay string, isPostpaid func(radius.Outcome) bool, conclude func(radius.Outcome)) func(radius.Outcome) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.stays[stay]
	if f == nil {
		f = new(family)
		s.stays[stay] = f
	}
	f.out++
	return func(outcome radius.Outcome) {
		for _, ready := range s.settle(stay, f, conclusion{outcome, conclude}, isPostpaid(outcome)) {
			ready.conclude(ready.outcome)
		}
	}
}

// settle takes one outcome, and returns all that need wait no longer.
func (s *siblings) settle(stay string, f *family, latest conclusion, postpaid bool) (ready []conclusion) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f.out--
	if postpaid {
		f.postpaid = &latest.outcome
	}
	if alreadyLoggedIn(latest.outcome) {
		f.crowded = append(f.crowded, latest)
	} else {
		ready = append(ready, latest)
	}
	if f.out == 0 {
		time.AfterFunc(siblingMemory, func() { s.forget(stay) })
	}
	if f.postpaid == nil && f.out > 0 {
		return ready
	}
	for _, refusal := range f.crowded {
		if f.postpaid != nil {
			refusal.outcome = *f.postpaid
		}
		ready = append(ready, refusal)
	}
	f.crowded = nil
	return ready
}

func (s *siblings) forget(stay string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.stays[stay]
	if f != nil && f.out == 0 {
		delete(s.stays, stay)
	}
}

// alreadyLoggedIn knows FreeRADIUS's refusal by its words, since RADIUS has no code for it.
func alreadyLoggedIn(outcome radius.Outcome) bool { return rejectsWith(outcome, "already logged in") }

func rejectsWith(outcome radius.Outcome, words string) bool {
	if outcome.Err != nil || outcome.Reply.Code != codec.CodeAccessReject {
		return false
	}
	return slices.ContainsFunc(standard(outcome.Reply.Attributes, rfc2865.ReplyMessage_Type), func(message []byte) bool {
		return bytes.Contains(message, []byte(words))
	})
}
