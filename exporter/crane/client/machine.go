package client

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/spool"
	"tallygate/spool/record"
)

// drainGrace is how long records in flight may take to be acknowledged before a planned change
// goes ahead without them. It covers a server that acknowledges once a second.
const drainGrace = 1200 * time.Millisecond

// linkID names a connection.
type linkID uint64

// origin is who a message came from.
type origin struct {
	link     linkID
	identity netip.AddrPort // the source address, with the port from CONNECT
	server   int            // its entry in Session.Servers
}

// action is a message to send, or with none, a connection to close.
type action struct {
	link    linkID
	message wire.Message
}

// peer is a server's part in a session, over one connection.
type peer struct {
	origin
	started   bool // between START and STOP
	startedAt time.Time
	wish      *wish // nil until it has answered TMPL DATA
	handshake
	delivery
}

func (p *peer) ready() bool { return p.started && p.step == agreed }

// machine is the protocol of one session, with no socket, goroutine or clock. Its driver reports
// events, calls advance, carries out the actions, and then asks what to send and what to save.
type machine struct {
	Session
	log     *slog.Logger
	actions []action
	// wakeAt is when advance must next be called if nothing happens, or zero for never.
	wakeAt time.Time

	ledger ledger
	head   uint64 // the ID after the spool's last record
	// boundaries is where the spool's records take a new identity.
	boundaries spool.Boundaries
	peers      []*peer
	saving
	negotiation
	routing
	sending
	progress progress

	pausedAt time.Time // since when a planned change has waited for acks
	paused   bool
	stopping bool
	stopBy   time.Time
	counts   SessionCounts
}

// newMachine resumes from a saved state, or starts from a new one. Until it has settled, its
// snapshot must be saved before it meets a server.
func newMachine(now time.Time, session Session, saved state, head uint64, boundaries spool.Boundaries, log *slog.Logger) (*machine, error) {
	m := &machine{Session: session.withDefaults(), log: log, head: head, boundaries: boundaries}
	if err := m.check(); err != nil {
		return nil, err
	}
	for _, selector := range session.DisabledKeys {
		keys, err := selectKeys(selector)
		if err != nil {
			return nil, err
		}
		m.barred.add(keys...)
	}
	m.health = make([]health, len(session.Servers))
	m.resume(now, saved)
	return m, nil
}

// resume takes up a saved state, and notes whatever the spool or the configuration has changed since.
func (m *machine) resume(now time.Time, saved state) {
	m.durable = snapshot{state: saved}
	m.ledger = newLedger(saved.numbering, min(saved.Reserved, m.head))
	if saved.Position.ID > m.head { // the spool has lost its end, and will use those IDs again
		m.ledger.mark, m.ledger.Epochs = m.head, nil
		m.ledger.reboot(uint32(now.Unix()), m.head)
		m.revision++
	}
	if saved.Reserved != 0 { // the session has run before
		m.doubtOldRecords()
	}
	if m.passBoundaries() {
		m.revision++
	}
	m.wishes = saved.Wishes.configured(m.Session)
	m.latest = newTemplateSet(m.Dialect, m.barred, m.wishes.declinedByAll(m.Session, saved.Declined))
	m.latest.configID = saved.ConfigID
	if m.latest.fingerprint != saved.Fingerprint {
		m.latest.configID++
		m.revision++
	}
	m.ledger.stopNumbering(m.latest.disabled)
	if m.ledger.mark != saved.Reserved { // nothing may be sent on the strength of the old reservation
		m.revision++
	}
	m.templates = m.latest
}

// receive handles a control message that a server may send within a session.
func (m *machine) receive(now time.Time, from origin, message wire.Message) {
	p := m.peer(from.link)
	switch message := message.(type) {
	case wire.Start:
		m.start(now, m.join(from))
	case wire.Stop:
		if p != nil {
			p.started = false
		}
		m.send(from.link, wire.StopAck{})
	case wire.StartNegotiate:
		m.join(from)
		m.send(from.link, wire.StartNegotiateAck{})
		m.offerDue = true
	case wire.TemplateDataAck:
		m.proposed(now, from.link, message)
	case wire.FinalTemplateDataAck:
		m.accepted(now, from.link, message)
	case wire.GetTemplates:
		m.send(from.link, wire.GetTemplatesResponse{RequestID: message.RequestID, Templates: m.templates.described})
	}
}

// reportStatus answers STATUS REQ.
func (m *machine) reportStatus(now time.Time, link linkID, status record.Status) {
	if m.templates.disabled.has(record.StatusID) {
		m.complain(now, link, "the status template is disabled")
		return
	}
	status.PendingRecords = m.pending()
	m.send(link, wire.StatusResponse{
		TemplateID: uint16(record.StatusID), ConfigID: m.templates.configID,
		Record: m.templates.layout(record.StatusID).append(nil, status.Record().Body),
	})
}

// advance makes every decision that is due.
func (m *machine) advance(now time.Time) {
	m.wakeAt, m.paused = time.Time{}, false
	if !m.stopping {
		m.negotiate(now)
		m.route(now)
		m.reserve()
	}
	if _, _, wanted := m.wanted(); !wanted {
		m.blocked = false
	}
	if !m.paused {
		m.pausedAt = time.Time{}
	}
}

// stop ends sending. It is called after each advance, until it reports that no ack is worth waiting for.
func (m *machine) stop(now time.Time) bool {
	if !m.stopping {
		m.stopping, m.stopBy = true, now.Add(drainGrace)
	}
	return m.ledger.inFlight() == 0 || m.due(now, m.stopBy)
}

// drained reports whether a planned change may go ahead. If not, it pauses sending.
func (m *machine) drained(now time.Time) bool {
	if m.pausedAt.IsZero() {
		m.pausedAt = now
	}
	if m.ledger.inFlight() == 0 || m.due(now, m.pausedAt.Add(drainGrace)) {
		return true
	}
	m.paused = true
	return false
}

// due reports whether a time has come. If not, it asks to be woken then.
func (m *machine) due(now, at time.Time) bool {
	if !now.Before(at) {
		return true
	}
	if m.wakeAt.IsZero() || at.Before(m.wakeAt) {
		m.wakeAt = at
	}
	return false
}

func (m *machine) hasBacklog() bool { return m.ledger.Position.ID < m.head }

func (m *machine) peer(link linkID) *peer {
	for _, p := range m.peers {
		if p.link == link {
			return p
		}
	}
	return nil
}

func (m *machine) join(from origin) *peer {
	p := m.peer(from.link)
	if p == nil {
		p = &peer{origin: from}
		m.peers = append(m.peers, p)
	}
	return p
}

func (m *machine) start(now time.Time, p *peer) {
	p.started, p.startedAt, p.step = true, now, greeting
	m.log.Info("a CRANE server has started", "server", p.identity)
	m.replaceTwin(now, p)
	if p == m.active {
		m.startOver(now)
	}
}

// leave forgets a connection that has closed: condition A of section 2.3.
func (m *machine) leave(now time.Time, link linkID) {
	p := m.peer(link)
	if p == nil {
		return
	}
	m.forget(p)
	if p == m.active {
		m.failOver(now, "its connection has closed")
	}
}

func (m *machine) forget(p *peer) {
	m.peers = slices.DeleteFunc(m.peers, func(other *peer) bool { return other == p })
}

func (m *machine) send(link linkID, message wire.Message) {
	m.actions = append(m.actions, action{link, message})
}

func (m *machine) hangUp(link linkID) { m.send(link, nil) }

func (m *machine) complain(now time.Time, link linkID, format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	m.log.Warn("sent ERROR to a CRANE server", "error", text)
	m.send(link, wire.Error{Time: uint32(now.Unix()), Description: text})
}
