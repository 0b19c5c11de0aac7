package client

import (
	"slices"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/spool/record"
)

const (
	// roundPatience is how long one server's proposal waits for the answers of the others.
	roundPatience = 2 * time.Second
	// templateTimeout is how long a server may leave templates unanswered and stay connected.
	templateTimeout = 10 * time.Second
)

// step is how far a server has come in template negotiation (section 2.5).
type step uint8

const (
	uninformed step = iota // it has neither started nor been sent templates
	greeting               // it is owed START ACK and TMPL DATA
	offered                // it owes an answer to TMPL DATA
	proposing              // it has asked for changes, and is owed FINAL TMPL DATA
	finalizing             // it owes an answer to FINAL TMPL DATA
	agreed
)

// handshake is one server's side of negotiation.
type handshake struct {
	step       step
	knows      *templateSet // the last that it was sent
	answerBy   time.Time
	mayPropose bool // each TMPL DATA gives it a single chance
}

func (h *handshake) owesAnswer() bool { return h.step == offered || h.step == finalizing }

// negotiation is the session's side.
type negotiation struct {
	barred keySet
	wishes wishes
	// templates is on disk and may go on the wire. latest takes its place once saved.
	templates, latest *templateSet
	round             *round
	offerDue          bool // START NEGOTIATE has asked for TMPL DATA to all servers
}

// round gathers the servers' answers.
type round struct {
	closesAt time.Time
}

func (m *machine) proposed(now time.Time, link linkID, answer wire.TemplateDataAck) {
	p := m.peer(link)
	if p == nil || !p.mayPropose || answer.ConfigID != p.knows.configID {
		m.complain(now, link, "TMPL DATA ACK with config ID %d answers no TMPL DATA", answer.ConfigID)
		return
	}
	p.step, p.mayPropose = proposing, false
	m.openRound(now)
	declined := slices.Clone(p.knows.declined)
	var enabled keySet
	for _, change := range answer.Changes {
		for _, key := range change.Keys {
			ref := keyRef{record.TemplateID(change.ID), key.ID}
			switch {
			case !ref.optional():
			case key.Disabled:
				declined.add(ref)
			default:
				enabled.add(ref)
			}
		}
	}
	m.noteWish(now, p, slices.DeleteFunc(declined, enabled.has))
}

func (m *machine) openRound(now time.Time) {
	if m.round == nil {
		m.round = &round{closesAt: now.Add(roundPatience)}
	}
}

// noteWish takes the keys that a server's answer to TMPL DATA leaves disabled.
func (m *machine) noteWish(now time.Time, p *peer, declined keySet) {
	p.wish = &wish{p.identity, declined}
	for _, twin := range m.peers {
		if twin.identity == p.identity && twin.wish != nil {
			declined = declined.sharedWith(twin.wish.Declined)
		}
	}
	wishes, news := m.wishes.with(m.Session, wish{p.identity, declined})
	if !news {
		return
	}
	m.wishes = wishes
	m.revision++
	if !slices.Equal(wishes.declinedByAll(m.Session, m.latest.declined), m.latest.declined) {
		m.openRound(now)
	}
}

func (m *machine) accepted(now time.Time, link linkID, answer wire.FinalTemplateDataAck) {
	switch p := m.peer(link); {
	case p == nil || !p.owesAnswer():
	case answer.ConfigID != p.knows.configID:
		m.complain(now, link, "FINAL TMPL DATA ACK has config ID %d, not %d", answer.ConfigID, p.knows.configID)
	default:
		if p.step == offered {
			m.noteWish(now, p, p.knows.declined)
		}
		p.step = agreed
	}
}

func (m *machine) negotiate(now time.Time) {
	if m.round != nil && m.settled() {
		m.closeRound(now)
	}
	if m.settled() {
		for _, p := range m.peers {
			m.inform(now, p)
		}
	}
	// Section 2.5 would have all DATA acknowledged before TMPL DATA.
	if m.offerDue && m.round == nil && m.settled() && m.drained(now) {
		m.offerDue = false
		for _, p := range m.peers {
			m.offer(now, p)
		}
	}
	for _, p := range slices.Backward(m.peers) {
		if p.owesAnswer() && m.due(now, p.answerBy) {
			m.complain(now, p.link, "%v has not answered the templates in %v", p.identity, templateTimeout)
			m.hangUp(p.link)
			m.leave(now, p.link)
		}
	}
}

// closeRound settles the keys, once every connected server has had its say.
func (m *machine) closeRound(now time.Time) {
	undecided := slices.ContainsFunc(m.peers, func(p *peer) bool { return p.step == greeting || p.step == offered })
	if undecided && !m.due(now, m.round.closesAt) {
		return
	}
	declined := m.wishes.declinedByAll(m.Session, m.latest.declined)
	set := newTemplateSet(m.Dialect, m.barred, declined)
	if set.fingerprint != m.latest.fingerprint {
		if !m.drained(now) {
			return
		}
		set.configID = m.latest.configID + 1
		m.latest = set
		m.ledger.stopNumbering(set.disabled)
		m.revision++
		m.log.Info("CRANE servers have changed the templates", "configId", set.configID, "disabledKeys", len(declined))
	}
	m.round = nil
	for _, p := range m.peers {
		if p.step == proposing && len(p.wish.Declined) > len(declined) {
			m.log.Warn("a CRANE server still gets keys that it has declined, since another server of the session has not",
				"server", p.identity, "keys", len(p.wish.Declined)-len(declined))
		}
	}
}

// inform sends a server what it is owed.
func (m *machine) inform(now time.Time, p *peer) {
	switch {
	case p.step == greeting:
		m.send(p.link, wire.StartAck{BootTime: m.ledger.BootTime})
		m.offer(now, p)
	case p.step == proposing && m.round == nil, p.step == agreed && p.knows != m.templates:
		p.handshake = handshake{step: finalizing, knows: m.templates, answerBy: now.Add(templateTimeout)}
		m.send(p.link, wire.FinalTemplateData(m.templates.data()))
	}
}

func (m *machine) offer(now time.Time, p *peer) {
	p.handshake = handshake{step: offered, knows: m.templates, answerBy: now.Add(templateTimeout), mayPropose: true}
	m.send(p.link, m.templates.data())
}
