package client

import (
	"encoding/binary"
	"fmt"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/spool/record"
)

const (
	// unsynchronized is a Seq that no record has.
	unsynchronized = 1<<64 - 1
	// echoTime is how long after a resend a server may still be answering the surplus copies.
	echoTime = time.Second
)

// sending is the stream to the active server.
type sending struct {
	expected uint64 // the Seq that it takes without the S bit
	blocked  bool   // its connection has no room
	barrier  bool   // the next step needs everything before it acknowledged
	skipped  skipped
	// The last resend covered these Seqs, up to but not including resentEnd.
	resentFrom, resentEnd uint64
	resentAt              time.Time
}

// delivery is what one server has been sent and has acknowledged.
type delivery struct {
	sentEnd  uint64 // above the Seq of every record sent to it
	lastAck  uint64 // the Seq in its last ack
	hasAcked bool
	suspect  bool // it timed out, and has acknowledged nothing since
	// falseStarts counts its STARTs with records in flight, since it last acknowledged one.
	falseStarts int
}

// run is the records that the spool gave when asked for the one numbered from.
type run struct {
	from   uint64
	first  uint64 // above from if records are missing
	frames record.Frames
}

func (r *run) startsAt(id uint64) bool { return r.from == id && (len(r.frames) > 0 || r.first > id) }

// wanted reports which record should be read for which connection, if any.
func (m *machine) wanted() (link linkID, from uint64, ok bool) {
	l := &m.ledger
	if m.active == nil || !m.active.ready() || m.active.knows != m.templates || m.paused || m.stopping || !m.settled() {
		return 0, 0, false
	}
	if inFlight := l.inFlight(); inFlight >= uint64(m.Window) || inFlight > 0 && m.barrier {
		return 0, 0, false
	}
	return m.active.link, l.next.ID, l.next.ID < min(m.head, m.durable.Reserved)
}

// fill appends DATA messages for the active server until b reaches a size, and takes them off the
// run. wanted must just have asked for that run.
func (m *machine) fill(now time.Time, b []byte, size int, records *run) ([]byte, error) {
	m.blocked, m.barrier = false, false
	l := &m.ledger
	if records.first > l.next.ID {
		m.crossGap(now, records.first)
		return b, nil
	}
	unnumbered, end := l.epochAt(l.next.ID)
	end = min(end, m.durable.Reserved)
	var err error
	for len(b) < size && l.next.ID < end && l.next.Seq < sequenceSpace && l.inFlight() < uint64(m.Window) {
		r, rest, ok := records.frames.Next(l.next.ID)
		if !ok {
			break
		}
		if m.templates.layout(r.Template) == nil {
			err = fmt.Errorf("record %d has the unknown template %d: a newer version wrote this spool", r.ID, r.Template)
			break
		}
		if !unnumbered.has(r.Template) {
			switch {
			case l.next.Seq < l.Acked:
			case m.templates.disabled.has(r.Template):
				m.skipped.add(l.next.Seq)
			default:
				b = m.appendData(now, b, r)
			}
			l.next.Seq++
		}
		l.next.ID++
		records.frames = rest
	}
	records.from, records.first = l.next.ID, l.next.ID
	exhausted := l.next.Seq >= sequenceSpace && len(records.frames) > 0
	l.walked()
	if m.barrier = exhausted; exhausted && l.inFlight() == 0 {
		m.reboot(now, l.next.ID, "its sequence numbers are used up")
	}
	return b, err
}

func (m *machine) appendData(now time.Time, b []byte, r record.Record) []byte {
	l, start := &m.ledger, len(b)
	header := wire.Data{
		TemplateID: uint16(r.Template), ConfigID: m.templates.configID, DSN: l.dsn(l.next.Seq),
		Synchronize: l.next.Seq != m.expected, Duplicate: r.ID < l.mark,
	}
	b = binary.BigEndian.AppendUint64(m.Dialect.BeginData(b, m.ID, &header), r.ID)
	b = wire.Finish(m.templates.layout(r.Template).append(b, r.Body), start)

	if header.Synchronize {
		m.noteServed(now)
	}
	if header.Duplicate {
		m.counts.Resent++
	}
	if l.inFlight() == 0 {
		l.Acked = l.next.Seq // any DSNs skipped on the way here need no ack
	}
	l.sentEnd = l.next.Seq + 1
	m.expected, m.active.sentEnd = l.sentEnd, max(m.active.sentEnd, l.sentEnd)
	return b
}

func (m *machine) noteServed(now time.Time) {
	if m.activeSince.IsZero() {
		m.activeSince = now
	}
	if m.lastServed.IsValid() && m.lastServed != m.active.identity {
		m.counts.Failovers++
	}
	m.lastServed, m.servedAt = m.active.identity, now
}

// crossGap passes over records that the spool no longer has. It first has all before them
// acknowledged and then saves, so that no later numbering depends on what the gap held.
func (m *machine) crossGap(now time.Time, to uint64) {
	if m.barrier = m.ledger.inFlight() > 0; m.barrier {
		return
	}
	boundary, found := m.boundaries.After(m.ledger.next.ID)
	if found && boundary.To <= to {
		m.ledger.renew(boundary)
		m.passBoundaries()
		m.announceBootTime("the records of before a reboot or a restore are delivered")
		return
	}
	m.log.Warn("records are missing from the spool", "firstRecordId", m.ledger.next.ID, "records", to-m.ledger.next.ID)
	if !m.ledger.canCross(to) {
		m.reboot(now, to, "the sequence numbers after missing records cannot be told")
		return
	}
	m.ledger.cross(to)
	m.revision++
}

func (m *machine) reboot(now time.Time, from uint64, reason string) {
	m.ledger.reboot(uint32(now.Unix()), from)
	m.announceBootTime(reason)
}

// announceBootTime has the servers connect again, which is how they learn a new one.
func (m *machine) announceBootTime(reason string) {
	m.revision++
	m.log.Info("a CRANE session takes a new boot time", "bootTime", m.ledger.BootTime, "reason", reason)
	for _, p := range m.peers {
		m.hangUp(p.link)
	}
	m.peers = nil
	m.activate(nil)
}

// ack handles DATA ACK, from the active server or from one that was. A server can only
// acknowledge what it was sent.
func (m *machine) ack(now time.Time, link linkID, dsn uint32) {
	p, seq := m.peer(link), m.ledger.seq(dsn)
	if p == nil || seq >= p.sentEnd {
		m.counts.StrayAcks++
		return
	}
	repeated, progress := p.hasAcked && seq == p.lastAck, seq >= m.ledger.Acked || seq > p.lastAck
	p.lastAck, p.hasAcked = seq, true
	if seq >= m.ledger.Acked {
		m.counts.Acknowledged += m.skipped.others(m.ledger.Acked, seq+1)
		m.ledger.acknowledge(seq + 1)
		m.skipped.forget(m.ledger.Acked)
		p.falseStarts = 0
	}
	if progress || seq+1 == p.sentEnd {
		p.suspect = false
	}
	switch {
	case p != m.active:
	case repeated:
		m.repeatedAck(now, seq)
	case progress:
		m.waitingFrom = time.Time{}
	}
}

// repeatedAck resends, as section 2.7 asks. A server repeats its ack for every record that it
// discards, so neither the rest of one burst nor the answers to our own copies count.
func (m *machine) repeatedAck(now time.Time, seq uint64) {
	acked := m.ledger.Acked
	resent := !m.resentAt.IsZero()
	if m.ledger.inFlight() == 0 || resent && (acked == m.resentFrom || acked == m.resentEnd && now.Sub(m.resentAt) < echoTime) {
		return
	}
	if m.Dialect == wire.XACCT {
		m.resend(now, unsynchronized)
	} else {
		m.resend(now, seq+1)
	}
}

func (m *machine) resend(now time.Time, expected uint64) {
	m.sending = sending{expected: expected, resentFrom: m.ledger.Acked, resentEnd: m.active.sentEnd, resentAt: now}
	m.ledger.rewind()
}
