package client

import (
	"fmt"
	"time"
)

// batchPatience is how long a server may sit on fewer records than Session.UnackedThreshold without an alarm.
const batchPatience = time.Minute

// progress watches for records that wait in vain. It goes by the ledger alone, since a server can
// connect, start, take records and negotiate for ever without acknowledging one.
type progress struct {
	position place
	acked    uint64
	since    time.Time // when records began to wait at that point; zero while none does
	stalled  bool
}

// starved reports whether records have waited too long. Only progress ends that.
func (m *machine) starved(now time.Time) bool {
	if !m.hasBacklog() {
		m.progress = progress{}
		return false
	}
	p := &m.progress
	if p.since.IsZero() || p.position != m.ledger.Position || p.acked != m.ledger.Acked {
		*p = progress{position: m.ledger.Position, acked: m.ledger.Acked, since: now}
	}
	if !p.stalled {
		p.stalled = m.due(now, p.since.Add(m.patience()))
	}
	return p.stalled
}

func (m *machine) patience() time.Duration {
	inFlight := m.ledger.inFlight()
	switch {
	case m.active == nil:
		return m.AckTimeout
	case inFlight > 0 && inFlight < uint64(m.UnackedThreshold):
		return max(batchPatience, 2*m.AckTimeout)
	default:
		return 2 * m.AckTimeout // a failover takes one, and is no reason for an alarm
	}
}

// starvation says why records wait, and what to do about it.
func (m *machine) starvation() string {
	if m.ledger.inFlight() == 0 && m.servedAt.Before(m.progress.since) {
		return fmt.Sprintf("records wait in the spool because no server of CRANE session %q takes them; "+
			"check that one is running and dials this agent", m.Name)
	}
	return fmt.Sprintf("records wait in the spool because no server of CRANE session %q acknowledges them; "+
		"they last went to %v, so check that server's log and disk", m.Name, m.lastServed.Addr())
}
