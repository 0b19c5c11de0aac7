package subscriber

import (
	"fmt"
	"slices"
	"time"

	"tallygate/platform/datapath"
	"tallygate/spool/record"
)

// phase is where a subscriber is in its stay.
type phase uint8

const (
	// starting waits for the first answer.
	starting phase = iota
	online
	// stopping waits for the kernel to stop counting, so that the last reading is final.
	stopping
	// ended keeps the subscriber blocked. Forgetting it would hand its traffic to `unknown: pass`.
	ended
	// gone is a name for the flows that are not exported yet, and a home for unanswered requests.
	gone
)

// account is one subscriber's state machine. It has no clock, goroutine or I/O: see step.
//
// Here and in the types that it holds, small fields are kept together: every subscriber pays for padding.
type account struct {
	subscriber *Subscriber
	scheme     *scheme
	// When the stay has stopped, a leaving subscriber goes, and a successor starts a new one.
	successor *Subscriber
	leaving   bool
	// switched says that the server chose the category map, and shared that one quota covers all buckets.
	switched, shared bool

	phase     phase
	candidacy candidacy
	// admitted is about this stay, and known about any.
	admitted, known bool
	// overdrawn says that a stay ended on the allowance or was refused out of turn, and that no server has answered since.
	overdrawn bool
	cause     Cause
	reason    string
	serial    uint64 // of the stay
	started   instant
	// filing is replaced for each stay, since one step's events can be of two.
	filing *Filing

	filter                 *Restriction
	deadline               time.Duration
	idleTimeout, idleSince time.Duration
	confinement            *confinement

	meters     []meter
	checkpoint instant
	quotas     []quota
	sessions   []*session

	// What follows is not in the stored value.

	handle datapath.Handle
	// unsettled says that something has been closed which the kernel may still be counting.
	unsettled bool
	// stale says that the kernel's signals are about terms that have since been replaced.
	stale bool
	// crowded is Answer.Crowded of the last refusal in this stay.
	crowded                    bool
	failures                   uint8
	usageAt, progressAt, endAt time.Duration
	turn                       *turn
	tracking
}

// step is one transition of an account, at the instant of a reading. What it leaves in effects
// must be committed with the account.
type step struct {
	*account
	now     instant
	reading *datapath.Reading
	*rules
	*effects
}

// rules is what all accounts share.
type rules struct {
	catalog *catalog
	issuer  issuer
	// usageInterval spaces usage records, and packetIdle ends subscribers whom a packet admitted.
	usageInterval, packetIdle time.Duration
	// nameLifetime is how long a subscriber that has gone is remembered.
	nameLifetime time.Duration
	// gateway may be nil.
	gateway func(last Gateway) Gateway
	// lastState is for share.
	lastState []byte
}

// issuer hands out what must be unique, and knows the observers.
type issuer interface {
	serial() uint64
	name(credit string, session *Session) string
	login(credit string, subscriber *Subscriber) Login
	tag(credit string) uint64
	sendsOnce(credit string) bool
	oversee(c *session, newcomer bool) error
	progressInterval(a *account) time.Duration
}

// effects is the output of steps.
type effects struct {
	records  []record.Usage
	events   []Event
	closings []closing
	sends    []*session
	// unconfirmed are logged before the commit, so that a kill cannot hide one.
	unconfirmed []unconfirmed
}

func (a *account) serving() bool { return a.phase == starting || a.phase == online }

func stayID(serial uint64) string { return fmt.Sprintf("%016X", serial) }

// begin starts a stay. The kernel's buckets must be standing still.
func (s *step) begin(subscriber *Subscriber, scheme *scheme) {
	s.subscriber, s.successor, s.leaving = subscriber.withAnchor(s.newAnchor(subscriber)), nil, false
	s.filing, s.turn, s.crowded = new(Filing), nil, false
	s.phase, s.serial, s.started = starting, s.issuer.serial(), s.now
	s.admitted, s.inForce, s.cause, s.reason = false, false, 0, ""
	s.filter, s.deadline, s.idleTimeout, s.idleSince = nil, 0, 0, s.now.boot
	if subscriber.Source == SourcePacket {
		s.idleTimeout = s.packetIdle
	}
	s.usageAt, s.progressAt, s.endAt = 0, 0, 0
	s.switched = false
	s.layOut(scheme, scheme.terms.Scope == SharedQuota)
	switch {
	case len(s.quotas) == 0:
	case scheme.terms.Scope == SessionPerCategory:
		for i := range s.quotas {
			s.open(i + 1)
		}
	default:
		s.open(0)
	}
}

// layOut makes the meters and quotas, with nothing used yet.
func (s *step) layOut(scheme *scheme, shared bool) {
	s.scheme, s.shared, s.stale = scheme, shared, true
	s.meters = make([]meter, len(scheme.categories))
	for i := range s.meters {
		counts := s.reading.Buckets[i].Counts
		s.meters[i] = meter{origin: counts, recorded: counts, seen: counts, recordedAt: s.now}
	}
	s.quotas = make([]quota, s.quotaCount())
	for i := range s.quotas {
		q := &s.quotas[i]
		q.bucket = uint8(i)
		q.origin = s.position(q).usage()
		q.reported = q.origin
	}
}

func (a *account) quotaCount() int {
	switch {
	case a.scheme.credit == NoCredit:
		return 0
	case a.shared:
		return min(len(a.meters), 1)
	}
	return len(a.meters)
}

// stop ends the service. The stay ends in a later step, when the kernel has stopped counting.
func (s *step) stop(cause Cause, reason string) {
	if s.serving() {
		for i := range s.quotas {
			s.stopClock(&s.quotas[i])
		}
		s.phase, s.cause, s.reason, s.unsettled = stopping, cause, reason, true
	}
}

// leave makes the subscriber go.
func (s *step) leave(cause Cause, reason string) {
	s.stop(cause, reason)
	s.leaving, s.successor = true, nil
}

// restart ends the stay, if there is one, and starts another.
func (s *step) restart(subscriber *Subscriber, cause Cause) {
	s.stop(cause, "its session is being replaced")
	s.leaving, s.successor = false, subscriber
}

// advance does all that is due. It follows every other change.
func (s *step) advance() {
	if s.serving() {
		s.checkTimeouts()
	}
	if s.phase == stopping && !s.unsettled {
		s.finish()
	}
	if s.phase == ended {
		s.moveOn()
	}
	if s.serving() {
		s.serveSessions()
	}
	if s.serving() {
		s.goOnline()
		s.recordInterval()
		s.reportProgress()
	}
	s.sendAndRetire()
	if s.phase == gone && s.endAt == 0 {
		s.endAt = s.now.boot + s.nameLifetime
	}
}

func (s *step) checkTimeouts() {
	switch {
	case s.passed(s.deadlineInForce()):
		s.stop(SessionTimeout, "its session timed out")
	case s.passed(s.idleDeadline()):
		s.stop(IdleTimeout, fmt.Sprintf("it was idle for %v", s.idleTimeoutInForce()))
	}
}

func (s *step) idleDeadline() time.Duration {
	timeout := s.idleTimeoutInForce()
	if timeout == 0 {
		return 0
	}
	return max(s.idleSince, lastPacket(s.reading.Buckets[:len(s.meters)])) + timeout
}

func lastPacket(buckets []datapath.Usage) (last time.Duration) {
	for i := range buckets {
		last = max(last, buckets[i].LastPacket)
	}
	return last
}

// hasAnswers reports whether each session has had its first answer, or runs on the allowance.
func (a *account) hasAnswers() bool {
	return !slices.ContainsFunc(a.sessions, func(c *session) bool {
		asking := c.phase == opening || c.phase == sealing && c.reopens
		return asking && (c.outage == "" || !a.mayBorrow())
	})
}

// goOnline lets a starting subscriber in. A candidate must be elected first.
func (s *step) goOnline() {
	if s.phase == starting && s.candidacy == noCandidate && s.hasAnswers() {
		s.phase, s.admitted, s.known, s.failures = online, true, true, 0
		s.announce(Began)
	}
}

// finish takes the last reading of a stay.
func (s *step) finish() {
	// One category can have had service while another still waited for its first answer.
	served := s.admitted || s.total().Octets() > 0
	if served && !s.admitted {
		s.announce(Began)
	}
	s.recordUsage(s.cause.String(), served)
	if served {
		s.announce(Ended)
	}
	for _, c := range s.sessions {
		if c.phase != closed {
			s.close(c)
		}
	}
	if !served {
		s.announce(Abandoned)
	}
	if s.cause == ServerFailure || s.cause == IdleTimeout {
		s.overdrawn = s.overdrawn || slices.ContainsFunc(s.quotas, func(q quota) bool { return q.portions > 0 })
	}
	s.phase, s.filter, s.deadline, s.endAt = ended, nil, 0, 0
	s.confinement = nil
}

// moveOn decides what follows a stay.
func (s *step) moveOn() {
	if s.refusedOutOfTurn() && !s.leaving && s.successor == nil {
		s.begin(s.subscriber, s.catalog.schemeOf(s.subscriber.Policy))
		s.turn = &turn{since: s.now.boot, second: true}
		s.overdrawn = true
		return
	}
	if s.candidacy == requested && s.successor == nil {
		s.leaving = true
	}
	source := s.subscriber.Source
	// A subscriber who was online, and whose next session found the server failing, is tried again too.
	// So is an overdrawn sender of packets, who would otherwise come back as a stranger.
	again := source == SourceStatic || source == SourcePacket && s.overdrawn ||
		source != SourcePacket && s.known && !s.admitted && s.cause == ServerFailure
	automatic := again || source == SourcePacket
	if automatic && s.endAt == 0 {
		s.endAt = s.now.boot + s.pauseAfterEnd()
	}
	if again && s.passed(s.endAt) && !s.leaving && s.successor == nil {
		s.successor = s.subscriber
	}
	switch {
	case s.successor != nil:
		if scheme := s.catalog.schemeOf(s.successor.Policy); scheme != nil {
			s.begin(s.successor, scheme)
		} else {
			s.reason = fmt.Sprintf("its policy %s is no longer configured", s.successor.Policy)
			s.successor, s.cause, s.endAt = nil, Reconfigured, 0
		}
	case s.leaving, s.passed(s.endAt), !s.known && !automatic:
		s.subscriber = withoutPassword(s.subscriber)
		s.phase, s.leaving, s.endAt, s.meters, s.quotas = gone, true, 0, nil, nil
	}
}

// pauseAfterEnd keeps the ledger's own subscribers from asking a server in a loop.
func (s *step) pauseAfterEnd() time.Duration {
	switch s.cause {
	case IdleTimeout, CountsLost:
		return 0
	case ServerFailure:
		return backOff(&s.failures)
	default:
		return s.scheme.policy.Recheck
	}
}

// wakeAt returns when advance next has something to do without news, or 0.
func (s *step) wakeAt() time.Duration {
	var next earliest
	if s.serving() {
		if s.turn != nil {
			next.of(s.turn.until)
		}
		next.of(s.deadlineInForce(), s.idleDeadline(), s.usageAt, s.progressAt)
		for i := range s.quotas {
			s.quotaTimers(&s.quotas[i], &next)
		}
	} else if s.phase == ended || len(s.sessions) == 0 {
		next.of(s.endAt)
	}
	for _, c := range s.sessions {
		next.of(c.wakeAt)
	}
	return time.Duration(next)
}
