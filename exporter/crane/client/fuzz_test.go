package client

import (
	"bytes"
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
	"tallygate/spool/record"
)

// FuzzServer lets a server say anything. No record that it was not sent may count as delivered,
// and the backup must get the rest.
func FuzzServer(f *testing.F) {
	var opening []byte
	for _, message := range []wire.Message{
		wire.Start{}, proposal(1, "flow4.vlanId"), wire.FinalTemplateDataAck{ConfigID: 2}, wire.DataAck{DSN: 101},
		wire.DataAck{DSN: 101}, wire.GetTemplates{}, wire.StartNegotiate{}, wire.Stop{},
	} {
		opening = wire.RFC.Append(opening, 1, message)
	}
	f.Add(opening)
	f.Fuzz(func(t *testing.T, stream []byte) {
		h := newHarness(t, func(h *harness) { h.session.Window = 3 })
		h.add("44444444")
		talker := h.connect(primary)
		talker.play(stream)
		talker.drop()
		heir := h.ready(backup)
		for range 8 {
			heir.ack(h.ledger.dsn(h.ledger.next.Seq - 1))
		}
		sent, declined := map[uint64]bool{}, false
		for _, message := range append(talker.inbox, heir.inbox...) {
			switch m := message.(type) {
			case wire.Data:
				sent[recordID(m)] = true
			case wire.TemplateData:
				declined = declined || m.Templates[0].Keys[0].Disabled
			case wire.FinalTemplateData:
				declined = declined || m.Templates[0].Keys[0].Disabled
			}
		}
		if h.disk.Position.ID != 8 || len(sent) != 8 && !declined {
			t.Errorf("the cursor is at %d, and these were sent: %v", h.disk.Position.ID, sent)
		}
	})
}

// play gives the machine a stream's messages, up to the first that is malformed.
func (e *endpoint) play(stream []byte) {
	for reader := wire.NewReader(bytes.NewReader(stream), maxMessage); !e.closed; e.h.pass(100 * time.Millisecond) {
		frame, err := reader.Next()
		if err != nil {
			return
		}
		switch message, _ := frame.Decode(wire.RFC); message := message.(type) {
		case nil:
			return
		case wire.DataAck:
			e.ack(message.DSN)
		default:
			e.say(message)
		}
	}
}

// FuzzStored reads its input as a session's state, as a record's body and as a key selector.
func FuzzStored(f *testing.F) {
	f.Add([]byte(`{"version":1,"bootTime":5,"position":{"id":9,"seq":2},"epochs":[{"from":3,"unnumbered":2}],"declined":[{"template":256,"key":58}]}`), uint8(0))
	f.Add([]byte(frame6[4:]), uint8(3))
	f.Add([]byte("flow4.vlanId"), uint8(0))
	f.Fuzz(func(t *testing.T, stored []byte, choice uint8) {
		if first, err := decodeState(stored); err == nil {
			encoded, err := json.Marshal(first)
			rig.Check(t, err)
			if second, err := decodeState(encoded); err != nil || !reflect.DeepEqual(first, second) {
				t.Errorf("%+v came back as %+v: %v", first, second, err)
			}
		}
		barred, _ := selectKeys(string(stored))
		dialect, template := wire.Dialect(choice%2), int(choice/2)%int(record.StatusID-record.Flow4ID)
		set := newTemplateSet(dialect, barred, nil)
		sent := set.layouts[template].append(make([]byte, 8), stored)
		for _, key := range set.announced[template].Keys {
			if !key.Disabled {
				var err error
				_, sent, err = wire.Encoding{Dialect: dialect, BigEndian: true}.Cut(key.Type, sent)
				rig.Check(t, err)
			}
		}
		if len(sent) > 0 && set.disabled == 0 {
			t.Errorf("%d bytes follow the template's keys", len(sent))
		}
	})
}
