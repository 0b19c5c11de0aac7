package server

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
)

// manner is how the model treats GET TMPL on one connection.
type manner int

const (
	namesAtOnce manner = iota
	namesLate
	namesRefused
	namesIgnored
)

// modelRecord is what the agent knows of one record.
type modelRecord struct {
	bootTime, dsn uint32
	lines         []string // one for each template set that it was sent under
	configIDs     []uint8
	mayLackNames  bool
	acknowledged  bool
}

// modelAgent is a CRANE client with a standby. It takes every liberty that RFC 3423 allows, and skips DATA besides.
type modelAgent struct {
	random *rand.Rand
	events rig.Events
	fail   func(format string, arguments ...any)

	bootTime, nextDSN uint32
	records           []*modelRecord
	pending, lent     []*modelRecord // in the order of sending; with the standby
	templates         wire.TemplateData
	modelConnection
}

// modelConnection is what the agent forgets when a connection ends.
type modelConnection struct {
	outbox       []wire.Message
	manner       manner
	namesOwed    []uint16
	namesExcused bool // the collector had to answer an offer without waiting for names

	offers []offer // unanswered
	usable []wire.TemplateData

	sent, window int // how many of pending went out in this pass, and in any
	synchronized bool
	expected     uint32 // the DSN that the collector is thought to wait for
}

const userKey = 2

func keyName(id uint32) string {
	if id == userKey {
		return "user"
	}
	return fmt.Sprint("field", id)
}

func newModelAgent(random *rand.Rand, events rig.Events, fail func(string, ...any)) *modelAgent {
	keys := []wire.Key{{ID: 1, Type: wire.Uint32}, {ID: userKey, Type: wire.String}}
	a := &modelAgent{random: random, events: events, fail: fail}
	a.templates = wire.TemplateData{ConfigID: uint8(250 + random.IntN(6)), Templates: []wire.Template{{ID: 300, Description: "calls", Keys: keys}}}
	a.reboot()
	return a
}

// reboot starts a new stream, whose boot time may be earlier, and whose DSNs overlap those of the last and soon wrap.
func (a *modelAgent) reboot() {
	a.bootTime, a.nextDSN = 1664525*a.bootTime+1013904223, math.MaxUint32-a.random.Uint32N(12)
	a.pending, a.lent = nil, nil
}

func (a *modelAgent) produce() {
	r := &modelRecord{bootTime: a.bootTime, dsn: a.nextDSN}
	a.records, a.pending, a.nextDSN = append(a.records, r), append(a.pending, r), a.nextDSN+1
}

// lend gives records to the standby, which leaves a hole in this collector's DSNs.
func (a *modelAgent) lend() {
	if count := a.random.IntN(len(a.pending) + 1); a.window == 0 && count > 0 {
		a.events.Add("failover")
		a.lent, a.pending = append(a.lent, a.pending[:count]...), a.pending[count:]
	}
}

func (a *modelAgent) reclaim() { a.pending, a.lent = append(a.pending, a.lent...), nil }

func (a *modelAgent) send(message wire.Message) { a.outbox = append(a.outbox, message) }

// change makes the next template set, and returns its keys.
func (a *modelAgent) change() *[]wire.Key {
	template := a.templates.Templates[0]
	template.Keys = slices.Clone(template.Keys)
	a.templates = wire.TemplateData{ConfigID: a.templates.ConfigID + 1, BigEndian: a.random.IntN(2) == 0, Templates: []wire.Template{template}}
	return &a.templates.Templates[0].Keys
}

func (a *modelAgent) reconfigure() {
	if len(a.offers)+len(a.usable) == 0 || len(a.offers) > 1 {
		return
	}
	a.events.Add("new templates")
	keys := a.change()
	if which := a.random.IntN(len(*keys) + 1); which < len(*keys) {
		(*keys)[which].Disabled = !(*keys)[which].Disabled
	} else {
		*keys = append(*keys, wire.Key{ID: uint32(which + 1), Type: wire.Uint32})
	}
	a.offer(a.random.IntN(4) == 0)
}

func (a *modelAgent) offer(final bool) {
	a.namesExcused = a.namesExcused || len(a.offers) > 0
	a.offers = append(a.offers, offer{a.templates, final})
	a.usable = slices.DeleteFunc(a.usable, func(old wire.TemplateData) bool { return a.templates.ConfigID-old.ConfigID >= maxHistory })
	if final {
		a.send(wire.FinalTemplateData(a.templates))
	} else {
		a.send(a.templates)
	}
}

func (a *modelAgent) giveNames() {
	for _, requestID := range a.namesOwed {
		template := a.templates.Templates[0]
		template.Keys = slices.Clone(template.Keys)
		for i := range template.Keys {
			template.Keys[i].Name = keyName(template.Keys[i].ID)
		}
		a.send(wire.GetTemplatesResponse{RequestID: requestID, Templates: []wire.Template{template}})
	}
	a.namesOwed = nil
}

func (a *modelAgent) askedForNames(requestID uint16) {
	switch a.manner {
	case namesRefused:
		a.namesExcused = true
		a.send(wire.Error{Description: "no"})
	case namesAtOnce, namesLate:
		if a.namesOwed = append(a.namesOwed, requestID); a.manner == namesAtOnce {
			a.giveNames()
		}
	case namesIgnored:
	}
}

// receive takes a message. The collector is known to wish the user away, or to have no wish.
func (a *modelAgent) receive(message wire.Message, wishes bool) {
	switch m := message.(type) {
	case wire.GetTemplates:
		a.askedForNames(m.RequestID)
	case wire.Start:
		a.send(wire.StartAck{BootTime: a.bootTime})
		a.offer(false)
	case wire.FinalTemplateDataAck:
		if answered, ok := a.takeOffer(m.ConfigID, false, wishes); ok && a.templates.ConfigID-m.ConfigID < maxHistory {
			a.usable = append(a.usable, answered.TemplateData)
		}
	case wire.TemplateDataAck:
		if _, ok := a.takeOffer(m.ConfigID, true, wishes); ok {
			a.settle(m.Changes)
		}
	case wire.DataAck:
		a.checkConfigID(m)
		a.acknowledge(m.DSN)
	}
}

// takeOffer holds an answer against section 2.5: one for each offer, in order, with no change to final templates.
func (a *modelAgent) takeOffer(configID uint8, changes, wishes bool) (offer, bool) {
	if len(a.offers) == 0 || a.offers[0].ConfigID != configID {
		a.fail("an answer to configuration %d, with %+v on offer", configID, a.offers)
		return offer{}, false
	}
	answered := a.offers[0]
	a.offers = a.offers[1:]
	if want := wishes && !answered.final && !answered.Templates[0].Keys[userKey-1].Disabled; changes != want {
		a.fail("changes proposed to %+v: %v", answered, changes)
	}
	return answered, true
}

func (a *modelAgent) settle(changes []wire.TemplateChange) {
	if len(changes) != 1 || !slices.Equal(changes[0].Keys, []wire.Key{{ID: userKey, Type: wire.String, Disabled: true}}) {
		a.fail("the collector proposes %+v", changes)
	}
	a.events.Add("negotiation")
	(*a.change())[userKey-1].Disabled = a.random.IntN(4) > 0
	a.offer(true)
}

func (a *modelAgent) checkConfigID(ack wire.DataAck) {
	if !slices.ContainsFunc(a.records, func(r *modelRecord) bool {
		return r.bootTime == a.bootTime && r.dsn == ack.DSN && slices.Contains(r.configIDs, ack.ConfigID)
	}) {
		a.fail("%+v answers no DATA that was sent", ack)
	}
}

// acknowledge takes every record up to the DSN as delivered. Any other acknowledgement asks for a resend (section 2.7).
func (a *modelAgent) acknowledge(dsn uint32) {
	count := 1 + slices.IndexFunc(a.pending[:a.window], func(r *modelRecord) bool { return r.dsn == dsn })
	for _, r := range a.pending[:count] {
		r.acknowledged = true
	}
	a.pending, a.sent, a.window = a.pending[count:], max(0, a.sent-count), a.window-count
	a.synchronized, a.expected = true, dsn+1
	if count == 0 && a.sent > 0 {
		a.events.Add("resend")
		a.sent = 0
	}
}

// maySend reports whether a pending record can follow those before it. A jump waits until all of them are acknowledged.
func (a *modelAgent) maySend(index int) bool {
	return index < len(a.pending) && (index == 0 || a.pending[index].dsn == a.pending[index-1].dsn+1)
}

// sendData sends the next record under some templates, or skips it and sends the one after.
func (a *modelAgent) sendData(templates wire.TemplateData, skip bool) {
	if !a.maySend(a.sent) {
		return
	}
	synchronize := a.sent == 0 && (!a.synchronized || a.pending[0].dsn != a.expected)
	if skip && !synchronize && a.maySend(a.sent+1) {
		a.events.Add("skipped DATA")
		a.sent++
	}
	r := a.pending[a.sent]
	body, line := r.render(templates)
	a.send(wire.Data{TemplateID: 300, ConfigID: templates.ConfigID, Synchronize: synchronize, Duplicate: r.lines != nil, DSN: r.dsn, Record: body})
	r.lines, r.configIDs = append(r.lines, line), append(r.configIDs, templates.ConfigID)
	r.mayLackNames = r.mayLackNames || a.namesExcused
	a.sent++
	a.window = max(a.window, a.sent)
}

// render lays a record out by hand, and says what its line must be.
func (r *modelRecord) render(templates wire.TemplateData) (body []byte, line string) {
	var order binary.AppendByteOrder = binary.LittleEndian
	if templates.BigEndian {
		order = binary.BigEndian
	}
	line = `{"template":"calls"`
	for _, key := range templates.Templates[0].Keys {
		switch value := r.dsn/2 + r.bootTime*key.ID; {
		case key.Disabled:
		case key.Type == wire.String:
			text := "abcde"[:value%6]
			body = append(order.AppendUint32(body, uint32(len(text))), text...)
			line += fmt.Sprintf(`,%q:%q`, keyName(key.ID), text)
		default:
			body = order.AppendUint32(body, value)
			line += fmt.Sprintf(`,%q:%d`, keyName(key.ID), value)
		}
	}
	return body, line + r.identity()
}

func (r *modelRecord) identity() string {
	return fmt.Sprintf(`,"agent":"gw","session":1,"bootTime":%d,"dsn":%d}`+"\n", r.bootTime, r.dsn)
}
