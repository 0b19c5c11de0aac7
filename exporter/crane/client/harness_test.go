package client

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
	"tallygate/spool"
	"tallygate/spool/record"
)

var (
	flow4 = record.Flow{Octets: 1500, Packets: 3, Source: netip.MustParseAddr("192.0.2.1"), Destination: netip.MustParseAddr("192.0.2.2"), UserName: "ann"}
	flow6 = record.Flow{Octets: 900, Packets: 2, Source: netip.MustParseAddr("2001:db8::1"), Destination: netip.MustParseAddr("2001:db8::2")}

	frame4, frame6 = frameOf(flow4), frameOf(flow6)
)

func frameOf(flow record.Flow) record.Frames {
	var batch record.Batch
	batch.AddFlow(&flow)
	return batch.Frames()
}

// The servers of a harness's session, by their entries.
const (
	primary = iota
	backup
	third
)

// harness drives a machine as the driver does, with a clock, a spool and a disk of its own.
type harness struct {
	*machine
	t       testing.TB
	now     time.Time
	session Session

	stored    []record.Frames // by record ID; nil if lost
	jumps     spool.Boundaries
	disk      state
	diskStuck bool
	unsaved   *snapshot // handed to the disk, and not yet on it
	servers   []*endpoint
}

// endpoint is a server's end of a connection.
type endpoint struct {
	origin
	h      *harness
	inbox  []wire.Message
	closed bool // by the machine
	full   bool // its socket takes nothing more
}

func newHarness(t testing.TB, change ...func(*harness)) *harness {
	h := &harness{t: t, now: time.Unix(1_800_000_000, 0), session: Session{ID: 1}}
	for i, priority := range []int{30, 20, 10} {
		h.session.Servers = append(h.session.Servers, Server{Address: netip.AddrFrom4([4]byte{192, 0, 2, byte(i)}), Priority: priority})
	}
	h.disk = newState(h.now, 100, 0)
	for _, apply := range change {
		apply(h)
	}
	h.restart()
	return h
}

// restart kills the process, and starts another from what is on the disk.
func (h *harness) restart() {
	var err error
	h.machine, err = newMachine(h.now, h.session, h.disk, uint64(len(h.stored)), h.jumps, slog.New(slog.DiscardHandler))
	rig.Check(h.t, err)
	for _, e := range h.servers {
		e.closed = true
	}
	h.unsaved = nil
	if !h.settled() {
		h.write(h.snapshot())
	}
}

func (h *harness) write(s snapshot) {
	encoded, err := json.Marshal(s.state)
	rig.Check(h.t, err)
	h.disk, err = decodeState(encoded)
	rig.Check(h.t, err)
	h.unsaved = nil
	h.saved(s)
}

// stopCleanly ends the process as a signal does, but for the wait.
func (h *harness) stopCleanly() {
	h.stop(h.now)
	if h.unsaved != nil {
		h.write(*h.unsaved)
	}
	if last, needed := h.lastSave(); needed {
		h.write(last)
	}
}

// add stores a record for each character: 4 for flow4, and 6 for flow6.
func (h *harness) add(kinds string) {
	for _, kind := range kinds {
		h.stored = append(h.stored, map[rune]record.Frames{'4': frame4, '6': frame6}[kind])
	}
	h.head = uint64(len(h.stored))
	h.settle()
}

// settle turns until the machine has nothing more to do at this time.
func (h *harness) settle() {
	for busy := true; busy; {
		h.advance(h.now)
		h.deliver()
		busy = h.transmit()
		if s, due := h.nextSave(h.now); due {
			h.unsaved = &s
		}
		if h.unsaved != nil && !h.diskStuck {
			h.write(*h.unsaved)
			busy = true
		}
		h.starved(h.now)
	}
}

func (h *harness) deliver() {
	for _, a := range h.actions {
		if e := h.servers[a.link]; a.message == nil {
			e.closed = true
		} else {
			e.inbox = append(e.inbox, a.message)
		}
	}
	h.actions = nil
}

func (h *harness) transmit() bool {
	link, from, wanted := h.wanted()
	if !wanted {
		return false
	}
	e := h.servers[link]
	if e.full {
		news := !h.blocked
		h.blocked = true
		return news
	}
	records := run{from: from, first: from}
	for records.first < h.head && h.stored[records.first] == nil {
		records.first++
	}
	for id := records.first; id < min(h.head, records.first+500) && h.stored[id] != nil; id++ {
		records.frames = append(records.frames, h.stored[id]...)
	}
	sent, err := h.fill(h.now, nil, 32<<10, &records)
	rig.Check(h.t, err)
	for frame := range wire.Frames(sent) {
		e.inbox = append(e.inbox, frame.Data())
	}
	return true
}

// pass lets time go by. The machine runs only when it has asked to be woken.
func (h *harness) pass(d time.Duration) {
	end := h.now.Add(d)
	for !h.wakeAt.IsZero() && !h.wakeAt.After(end) {
		h.now = h.wakeAt
		h.settle()
	}
	h.now = end
}

func (h *harness) connect(server int) *endpoint {
	e := &endpoint{h: h, origin: origin{linkID(len(h.servers)), netip.AddrPortFrom(h.session.Servers[server].Address, 1), server}}
	h.servers = append(h.servers, e)
	return e
}

// started returns a server that has been offered the templates.
func (h *harness) started(server int) *endpoint {
	e := h.connect(server)
	e.say(wire.Start{})
	e.inbox = nil
	return e
}

// ready returns a server that has accepted the templates.
func (h *harness) ready(server int) *endpoint {
	e := h.started(server)
	e.accept()
	return e
}

func (e *endpoint) say(message wire.Message) {
	e.h.receive(e.h.now, e.origin, message)
	e.h.settle()
}

func (e *endpoint) accept() { e.say(wire.FinalTemplateDataAck{ConfigID: e.h.templates.configID}) }

// propose asks for the keys that each selector names to be disabled, or with a plus sign, enabled.
func (e *endpoint) propose(selectors ...string) {
	e.say(proposal(e.h.templates.configID, selectors...))
}

func proposal(configID uint8, selectors ...string) wire.TemplateDataAck {
	answer := wire.TemplateDataAck{ConfigID: configID}
	for _, selector := range selectors {
		name, enable := strings.CutPrefix(selector, "+")
		keys, _ := selectKeys(name)
		for _, key := range keys {
			answer.Changes = append(answer.Changes, wire.TemplateChange{ID: uint16(key.Template), Keys: []wire.Key{{ID: key.Key, Disabled: !enable}}})
		}
	}
	return answer
}

func (e *endpoint) ack(dsn uint32) {
	e.h.ack(e.h.now, e.link, dsn)
	e.h.settle()
}

func (e *endpoint) drop() {
	e.closed = true
	e.h.leave(e.h.now, e.link)
	e.h.settle()
}

// expect checks all that has arrived since the last call. DATA reads as recordId=DSN and its
// flags; templates are followed by their config ID.
func (e *endpoint) expect(want string) {
	e.h.t.Helper()
	var got []string
	for _, message := range e.inbox {
		text := message.ID().String()
		switch m := message.(type) {
		case wire.Data:
			text = fmt.Sprintf("%d=%d%s%s", recordID(m), m.DSN, map[bool]string{true: "S"}[m.Synchronize], map[bool]string{true: "D"}[m.Duplicate])
		case wire.TemplateData:
			text += fmt.Sprint(" ", m.ConfigID)
		case wire.FinalTemplateData:
			text += fmt.Sprint(" ", m.ConfigID)
		}
		got = append(got, text)
	}
	if e.inbox = nil; strings.Join(got, ", ") != want {
		e.h.t.Fatalf("server %d got %q, want %q", e.server, strings.Join(got, ", "), want)
	}
}

func recordID(data wire.Data) uint64 { return binary.BigEndian.Uint64(data.Record) }

// expectDisabled checks the keys of flow4 that are announced as disabled.
func (h *harness) expectDisabled(want ...string) {
	h.t.Helper()
	var got []string
	for _, key := range h.templates.announced[0].Keys {
		if key.Disabled {
			got = append(got, key.Name)
		}
	}
	if !slices.Equal(got, want) {
		h.t.Fatalf("disabled: %v, want %v", got, want)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

func equalBytes(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("%s is\n%x, want\n%x", what, got, want)
	}
}
