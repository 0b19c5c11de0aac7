package subscriber

import "time"

// Protocol is the client of one kind of credit server. The ledger calls it from its own
// goroutines, so no method may block, or call a method of the Ledger.
type Protocol interface {
	// Terms says how the protocol charges under a policy. It is asked once.
	Terms(policy string) Terms
	// Name returns the ID by which the server will know a new session, and Ledger.Order finds it.
	Name(session *Session) string
	// Login returns whom the server takes a subscriber for.
	Login(subscriber *Subscriber) Login
	// Tag returns a number to store with a new request, such as Diameter's End-to-End identifier.
	Tag() uint64
	// Send starts an exchange. The request is already on disk, and must not be changed. Its Answer
	// or Fail must be called in the end, from any goroutine, and if need be from Send itself.
	// A session has one request out at a time, and a protocol at most Window, and as many final ones.
	Send(request *Request)
}

// Login is what a server admits a subscriber by. A session keeps its names, and a change of any part must be accepted anew.
type Login struct {
	// Account names the balance, and Aliases is all else that the server may know the payer by.
	Account, Aliases string
	Password         Password
}

func (l Login) namesSame(other Login) bool {
	return l.Account == other.Account && l.Aliases == other.Aliases
}

// Window bounds the requests that wait for one protocol's answers. Others queue.
const Window = 2048

// Terms is how a protocol charges.
type Terms struct {
	Scope    Scope
	Counting Counting
}

// Scope is how categories map to sessions and quotas.
type Scope uint8

// The scopes.
const (
	// QuotaPerCategory is one session, with a quota and a report for each category.
	QuotaPerCategory Scope = iota
	// SharedQuota is one session with one quota, which all charged categories draw on.
	SharedQuota
	// SessionPerCategory gives each category an independent session. A refusal or a failure ends only
	// that one, and the subscriber is admitted if any is accepted.
	SessionPerCategory
)

// Counting says from where a grant counts.
type Counting uint8

// The ways to count.
const (
	// FromReport counts from the last report, which gives up the rest of the old grant. Until the
	// answer the old grant serves, and that traffic is charged to the new one.
	FromReport Counting = iota
	// Cumulative grants are positions on Report.Total. A refill that raises no limit is taken as NoMore.
	Cumulative
	// Incremental grants add to the last limit. A refill that adds nothing is taken as NoMore.
	Incremental
)

// Session is one conversation with a credit server.
type Session struct {
	// ID is what Protocol.Name returned.
	ID string
	// Serial is never used twice. Its high half is a Unix time, and its low half counts from 1.
	Serial uint64
	// Stay is the ID of the Stay that the session belongs to.
	Stay        string
	Subscriber  *Subscriber
	Started     time.Time
	CategoryMap string
	// Category is set under SessionPerCategory.
	Category Category
	// State is the protocol's own, stored in the same commits as the session.
	State []byte
	// Total is set in an Event: the session's octets so far, and the longest time that any of its quotas has counted.
	Total Usage
}

// Kind is a request's place in its session.
type Kind uint8

// The kinds. Every session that a server may know of ends with a Final request, unless the server
// refused its Initial one or made it postpaid. If the subscriber leaves while a request is out,
// the Final one waits for the outcome, and has the State from that answer.
const (
	Initial Kind = iota + 1
	Update
	Final
)

// Request is all that is due in a session.
//
// Requests that report no usage are spaced out, up to 30 s apart, unless the server asked for them.
type Request struct {
	Session
	Kind Kind
	// Number is 0 for the Initial request, and grows by one.
	Number uint32
	Tag    uint64
	Time   time.Time
	// Resent says that a server may have had this very request: before a restart, or without answering.
	Resent bool
	// Once says that no server may get the request twice: see Depart.
	Once bool
	// unsent says that it has certainly not left.
	unsent bool
	// PrecedesFinal marks a request of an ended session that must get through before the Final one.
	PrecedesFinal bool
	// Reopens marks the Initial request of a session that follows one which failed with Reopen.
	Reopens bool
	// Reports has every category in the Initial request, those that are due in an Update, and in
	// the Final one those that hold a grant, have asked for one or have usage (always all, unless counting FromReport).
	Reports []Report
	// Cause is for Final.
	Cause Cause

	flight *flight
}

// Report is one quota's part of a request.
type Report struct {
	// Category is the zero value if the quota is Shared.
	Category
	Shared bool
	// Wants asks for credit. It is false when the reason is Holding or LastUnits, and in a Final request.
	Wants  bool
	Reason Reason
	// Trigger is the unit that reached its threshold or ran out, and Granted those of the last grant.
	Trigger, Granted Units
	// HasUsage says that there is a grant to account for, or that something was used.
	HasUsage bool
	// Used is since the previous report, and Total since the session began.
	Used, Total Usage
	// Split says that the tariff changed since the previous report. AfterChange is then part of Used.
	Split       bool
	AfterChange Usage
}

// Usage is what a subscriber has used.
type Usage struct {
	Uplink   uint64 `json:"uplinkOctets"`
	Downlink uint64 `json:"downlinkOctets"`
	Seconds  uint64 `json:"seconds"`
}

// Octets is the sum of both directions.
func (u Usage) Octets() uint64 { return u.Uplink + u.Downlink }

// Plus adds.
func (u Usage) Plus(v Usage) Usage {
	return Usage{u.Uplink + v.Uplink, u.Downlink + v.Downlink, u.Seconds + v.Seconds}
}

// Minus subtracts, down to 0.
func (u Usage) Minus(v Usage) Usage {
	return Usage{left(u.Uplink, v.Uplink), left(u.Downlink, v.Downlink), left(u.Seconds, v.Seconds)}
}

func left(limit, used uint64) uint64 { return limit - min(limit, used) }

// Units is a set of the things that a grant can limit.
type Units uint8

// The units.
const (
	TotalOctets Units = 1 << iota
	UplinkOctets
	DownlinkOctets
	Seconds

	Volume = TotalOctets | UplinkOctets | DownlinkOctets
)

// Reason says why a quota is in a request.
type Reason uint8

// The reasons.
const (
	// Needed means that the quota has no credit: it is new, or traffic or time has made it ask again.
	Needed Reason = iota + 1
	Threshold
	// Exhausted asks for more. A grant that was the last gives LastUnits instead.
	Exhausted
	// PoolExhausted is for the members of a pool that ran out. Members are always reported together.
	PoolExhausted
	Validity
	// Holding hands back an idle quota. The next packet asks anew.
	Holding
	Forced
	// TariffUpdate is Grant.ReportAt.
	TariffUpdate
	// LastUnits is in an Update when the last grant is used up, and the session stays open for a top-up.
	LastUnits
	// Closing is the reason of every report in a Final request.
	Closing
)

// Cause says why a session or a stay ended.
type Cause uint8

// The causes.
const (
	Logout Cause = iota + 1
	// NotEstablished means that the subscriber left, or the server failed, before the first answer.
	NotEstablished
	CreditUsed
	Denied
	Disconnected
	SessionTimeout
	IdleTimeout
	ServerFailure
	// BadAnswer is a category map that is not configured.
	BadAnswer
	Declined
	Reconfigured
	// CountsLost is a reboot or a detach. The report is of the last checkpoint.
	CountsLost
)

var causeNames = [...]string{
	"", "logout", "not_established", "credit_used", "denied", "disconnected", "session_timeout",
	"idle_timeout", "server_failure", "bad_answer", "declined", "reconfigured", "counts_lost",
}

func (c Cause) known() bool { return int(c) < len(causeNames) }

func (c Cause) String() string { return causeNames[c] }
