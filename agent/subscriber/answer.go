package subscriber

import "time"

// maxState bounds a session's protocol state. A longer one is not stored.
const maxState = 32 << 10

// Answer is what a server said. For a Final request only its arrival matters, and StillOpen.
type Answer struct {
	Verdict Verdict
	// Reason is the server's word for an operator, such as "the OCS answered 5030 (user unknown)".
	Reason string
	// State, if set, turns the session's state into a new one, whatever the verdict. It must not change the old.
	State func(old []byte) []byte
	// CategoryMap switches to another map before the grants apply, in the answer to an Initial
	// request, unless interim credit has been used. An unknown name ends the session with BadAnswer.
	CategoryMap string
	// Grants for rating groups that the session lacks are ignored. A report that gets none is taken to get Later.
	Grants []Grant
	Controls
	// DefaultIdleTimeout, in the answer to an Initial request, applies unless a server gives its own.
	DefaultIdleTimeout time.Duration
	// Crowded, with Refused, says that the password is right, and that another session of the user may be in the way.
	Crowded bool
	// StillOpen, in the answer to a request that MayBeBehind, asks for another under a later number, without usage.
	StillOpen bool
}

// voids reports whether this answer to a request leaves the server with no session to close.
func (a *Answer) voids(request Kind) bool {
	return a.Verdict == Postpaid || a.Verdict == Refused && request == Initial
}

// Verdict is the fate of the whole session.
type Verdict uint8

// The verdicts.
const (
	// Accepted admits the subscriber, even with no credit.
	Accepted Verdict = iota
	// Refused ends the service. The reported usage was taken.
	Refused
	// Postpaid serves without limit, and the session sends nothing more. Controls apply.
	Postpaid
	// Vetoed is the agent's own refusal of a session that the server accepted. No grant takes
	// effect, and a Final request with the cause Declined returns the credit.
	Vetoed
	// Faulty is a failure inside an answer that took the usage and keeps the session. It is handled as Reopen.
	Faulty
	// MaybeOpen is an error for a repeated Initial request, which may only mean that the first copy opened
	// the session. A Final request closes it, and a new session asks again.
	MaybeOpen
)

// Controls apply to all of a subscriber's traffic. A nil field changes nothing, and a zero value lifts.
type Controls struct {
	// Filter drops what it does not permit, or redirects it if it has a URL. The rest is charged as usual.
	Filter *Restriction
	// SessionTimeout counts from now. IdleTimeout counts from the last charged packet.
	SessionTimeout, IdleTimeout *time.Duration
	// Portal says that Filter is for a subscriber with no balance. It and the timeouts then last until
	// a top-up, as do the timeouts of any later answer that brings no credit.
	Portal bool
}

// Grant is the answer for one quota.
type Grant struct {
	RatingGroup uint32
	// All is for each quota of the session that has no grant of its own in the answer, and is the way
	// to address a session that has one. Credit for All is never multiplied: in the first answer it makes
	// the quota Shared if it is the only grant, and otherwise it goes to the first quota that asked.
	All    bool
	Status Status
	// Reason says why there is no credit, for an operator.
	Reason string
	// Temporary, with Barred, is a fault of the server and no denial. Traffic asks again after the policy's Recheck.
	Temporary bool

	Amount Amount
	// LowOctets and LowSeconds are thresholds, as what is left. 0 is none. They are ignored on a last
	// grant, and when counting FromReport if they are not below the grant.
	LowOctets, LowSeconds uint64
	// Validity, with any status, is when to ask again, from now. 0 is never.
	Validity time.Duration
	// Holding is how long the quota may be idle. nil keeps the last value, and 0 is for ever.
	Holding *time.Duration
	// Consumption, unless it is 0, overrides the policy's IdleGap.
	Consumption time.Duration

	// TariffChange splits the next report. AfterChange, if set, replaces Amount from then on.
	TariffChange time.Time
	AfterChange  *Amount
	// ReportAt asks for a report with the reason TariffUpdate.
	ReportAt time.Time

	Pool *Pool
	// Final makes this the last grant, and says what follows. With no credit it applies at once.
	Final *Ending
}

// Status says whether a quota gets credit.
type Status uint8

// The statuses. Any of them can be changed by a later answer, which Order.Reauthorize brings about.
const (
	// Granted gives Amount. An Amount with no units is Later. One that allows nothing is OutOfCredit,
	// unless its pool has credit or none was wanted.
	Granted Status = iota
	// Later gives nothing new. A category that is out of credit stays so; one that wanted credit is
	// blocked (when counting FromReport) and asks again after Validity, or sooner when it has traffic and that is long.
	Later
	// OutOfCredit applies Final, or else the configured ending, at once. The session stays open.
	OutOfCredit
	// NoMore makes what is left the last grant. Final follows it, or else the configured ending,
	// with Terminate in place of Block.
	NoMore
	// Barred blocks the category. It does not keep a session open whose other categories are terminated.
	Barred
	// Free serves the category without limit, and stops reporting it. It keeps the session open, and no grant for All changes it.
	Free
)

// Amount is credit. Only the fields in Units count, and the first to run out ends it.
type Amount struct {
	Units                            Units
	Total, Uplink, Downlink, Seconds uint64
}

// Pool puts a grant into a credit pool (RFC 8506 section 5.1.2). The fields are multipliers, and a
// unit with none keeps its own limit. So does wall time, and so do the pools beyond a subscriber's fourth.
type Pool struct {
	ID                               uint32
	Total, Uplink, Downlink, Seconds float64
}

// Failure is an exchange that brought no usable answer.
//
// No usage is reported twice by it. If the session ends, an Update that a server may have acted on
// is repeated ahead of the Final request, and an alarm says if it is never confirmed; otherwise the
// Final request takes over its usage. A Final request is tried until its lifetime ends.
type Failure struct {
	Delivery Delivery
	Handling Handling
	// State is as in Answer. It reaches the next try too, so it must not change what that says.
	State func(old []byte) []byte
	// Reason is for an operator.
	Reason string
}

// Delivery is how far a request got.
type Delivery uint8

// The deliveries.
const (
	// Unanswered may have been acted on.
	Unanswered Delivery = iota
	// Undelivered reached no server: there was no path, or a relay said so.
	Undelivered
	// Rejected got an error from the server. That opens no session, but a failed Update is
	// debited too (RFC 8506, section 7), so its usage is logged and not reported again.
	Rejected
)

// Handling is what a failure does to the session. While it is failing, service is bounded by what
// is left of its grants and the policy's Allowance. If an Initial request fails and there is no
// allowance, the subscriber is refused whatever the handling.
type Handling uint8

// The handlings.
const (
	// EndSession ends the service, with the cause ServerFailure.
	EndSession Handling = iota
	// Retry keeps the session and its grants, and sends the request again with back-off.
	Retry
	// Reopen closes the session, gives up its grants and retries a new one, which reports the interim usage.
	Reopen
)

// Answer concludes the exchange. It does not block. Only the first Answer or Fail counts.
func (r *Request) Answer(answer Answer) { r.flight.conclude(outcome{answer: &answer}) }

// Fail concludes the exchange, as Answer does.
func (r *Request) Fail(failure Failure) { r.flight.conclude(outcome{failure: failure}) }

// Lacks reports whether a rating group is not in a category map, under the subscriber's policy. It is
// false if that is no longer known.
func (r *Request) Lacks(categoryMap string, group uint32) bool {
	if r.flight == nil {
		return false
	}
	scheme := r.flight.line.catalog.schemes[schemeKey{r.Subscriber.Policy, categoryMap}]
	return scheme != nil && !scheme.hasGroup(group)
}

// Overdue starts the allowance while the exchange goes on.
func (r *Request) Overdue(reason string) { r.flight.overdue(Failure{Reason: reason}, false) }

// Expire applies a failure's handling while the exchange goes on, since the answer can still come.
// The session sends nothing more until the exchange is concluded.
func (r *Request) Expire(failure Failure) { r.flight.overdue(failure, true) }
