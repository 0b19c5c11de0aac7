package diameter

import "time"

// State is how far a peer can be used.
type State string

// The states of a peer. The middle three are RFC 3539's OKAY, SUSPECT and REOPEN.
const (
	StateUnused     State = "unused" // none of its applications is on
	StateDown       State = "down"
	StateConnecting State = "connecting"
	StateOpen       State = "open"
	StateSuspect    State = "suspect"
	StateReopening  State = "reopening"
	StateClosing    State = "closing"
)

const (
	firstPause      = 100 * time.Millisecond
	steadyAfter     = 2 * time.Second // a connection that ends sooner is flapping
	flappingPause   = time.Second     // the longest after such a connection
	promptedPause   = time.Second     // the longest while a request waits
	disconnectWait  = time.Second
	probationRounds = 3
	maxJitter       = 2 * time.Second
)

// action is what the machine wants done with the peer's connection.
type action int

const (
	nothing action = iota
	dial
	sendCER
	sendDWR
	sendDPR
	hangUp
)

// machine is one peer's connection state (RFC 6733, section 5.6) and watchdog (RFC 3539,
// appendix A). It has no socket and no clock: expire must be called at its deadline.
type machine struct {
	watchdog, reconnect, connectTimeout time.Duration
	dials                               bool
	random                              func() float64 // in [0, 1)

	state    State
	deadline time.Time // zero if there is none
	openedAt time.Time
	lostAt   time.Time
	needed   time.Time     // until when a request waits for a connection
	pause    time.Duration // before the last attempt
	failed   bool          // the last open connection ended without a DPR
	unwanted bool          // the peer's DPR asks us to stay away
	stopped  bool
	cerSent  bool
	probing  bool // a DWR is unanswered
	rounds   int  // DWAs while reopening; -1 after a missed one
}

func (m *machine) inService() bool { return m.state == StateOpen || m.state == StateReopening }

func (m *machine) established() bool {
	return m.inService() || m.state == StateSuspect || m.state == StateClosing
}

func (m *machine) start(now time.Time) action {
	m.state = StateDown
	if !m.dials {
		return nothing
	}
	m.state, m.deadline, m.cerSent = StateConnecting, now.Add(m.connectTimeout), false
	return dial
}

func (m *machine) connected() action {
	m.cerSent = true
	return sendCER
}

// called judges a CER on a new connection. On Success, any other connection must be dropped.
// The election is that of section 5.6.4, but the loser refuses at once.
func (m *machine) called(weWin bool) (Result, action) {
	switch {
	case m.stopped || m.state == StateUnused:
		return UnableToComply, nothing
	case m.state == StateConnecting && m.cerSent && !weWin:
		return ElectionLost, nothing
	case !m.inService():
		return Success, nothing
	case m.probing:
		return UnableToComply, nothing
	default: // the peer may have restarted: a probe will then bring a reset
		m.probing = true
		return UnableToComply, sendDWR
	}
}

// opened follows a good capabilities exchange. Probation is skipped unless others can do the work meanwhile.
func (m *machine) opened(now time.Time, spare bool) action {
	m.state, m.openedAt, m.probing, m.rounds = StateOpen, now, false, 0
	m.setWatchdog(now)
	if !m.failed || !spare {
		return nothing
	}
	m.state, m.probing = StateReopening, true
	return sendDWR
}

func (m *machine) setWatchdog(now time.Time) {
	jitter := min(maxJitter, m.watchdog/3)
	m.deadline = now.Add(m.watchdog + time.Duration((2*m.random()-1)*float64(jitter)))
}

func (m *machine) received(now time.Time, isDWA bool) {
	answered := isDWA && m.probing
	m.probing = m.probing && !isDWA
	if m.state == StateSuspect && m.rounds < 0 {
		m.state = StateReopening
	}
	switch {
	case m.state == StateOpen || m.state == StateSuspect:
		m.state = StateOpen
		m.setWatchdog(now)
	case m.state == StateReopening && answered:
		if m.rounds++; m.rounds == probationRounds {
			m.state = StateOpen
		}
	}
}

func (m *machine) expire(now time.Time) action {
	switch {
	case m.deadline.IsZero() || now.Before(m.deadline):
		return nothing
	case m.state == StateDown:
		return m.start(now)
	case !m.inService() || m.probing && m.rounds < 0:
		return hangUp
	}
	m.setWatchdog(now)
	switch {
	case !m.probing:
		m.probing = true
		return sendDWR
	case m.state == StateOpen:
		m.state = StateSuspect
	default: // unlike the RFC's, a reopening peer has requests, which must not wait a third period
		m.state, m.rounds = StateSuspect, -1
	}
	return nothing
}

// dismissed follows the peer's DPR. It is for the peer to close, once it has our DPA.
func (m *machine) dismissed(now time.Time, why cause) {
	m.state, m.deadline, m.unwanted = StateClosing, now.Add(disconnectWait), why != rebooting
}

func (m *machine) stop(now time.Time) action {
	m.stopped = true
	switch {
	case m.inService():
		m.state, m.deadline = StateClosing, now.Add(disconnectWait)
		return sendDPR
	case m.state == StateDown || m.state == StateUnused:
		m.deadline = time.Time{}
		return nothing
	default:
		return hangUp
	}
}

// lost follows the end of the connection or of the attempt, whoever ended it.
func (m *machine) lost(now time.Time) {
	m.pause = min(m.nextPause(now), m.reconnect)
	if m.established() {
		m.failed = m.state != StateClosing
	}
	m.state, m.deadline, m.unwanted = StateDown, time.Time{}, false
	if m.dials && !m.stopped { // the jitter parts two nodes that dial each other
		m.deadline = now.Add(m.pause - time.Duration(m.random()*float64(m.pause)/8))
	}
	m.lostAt = now
	if now.Before(m.needed) {
		m.hurry()
	}
}

// wanted follows a request that found no path, and waits for one until the given time. That is also
// a reason to call a peer whose DPR sent us away (RFC 6733, section 5.4).
func (m *machine) wanted(until time.Time) {
	if until.After(m.needed) {
		m.needed = until
	}
	m.hurry()
}

func (m *machine) hurry() {
	soon := m.lostAt.Add(promptedPause)
	if m.state == StateDown && m.deadline.After(soon) {
		m.deadline = soon
	}
}

// probe asks an open peer for a sign of life, ahead of the watchdog.
func (m *machine) probe(now time.Time) action {
	if m.state != StateOpen || m.probing {
		return nothing
	}
	m.probing = true
	m.setWatchdog(now)
	return sendDWR
}

func (m *machine) nextPause(now time.Time) time.Duration {
	doubled := max(2*m.pause, firstPause)
	switch {
	case m.unwanted:
		return m.reconnect
	case !m.established():
		return doubled
	case now.Sub(m.openedAt) < steadyAfter:
		return min(doubled, flappingPause)
	default:
		return firstPause
	}
}
