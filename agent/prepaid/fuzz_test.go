package prepaid

import (
	"bytes"
	"context"
	"net/netip"
	"slices"
	"testing"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc3162"
	"layeh.com/radius/rfc3576"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/compact"
	"tallygate/lab/rig"
	"tallygate/platform/filter"
)

// FuzzAttributes holds that whatever a server says can be stored, read back and echoed.
func FuzzAttributes(f *testing.F) {
	f.Add(rig.Hex("1a220000159f5a1c010600000008020600000000030400010406ee6b280005040000 1b0600000005 180301 190302"))
	f.Add(rig.Hex("c80e010600000001 0906c0000201 cb08040600000005 f218 01010100 00000000 c0000200 0018 0601 000003ff 0003"))
	f.Add(append(rig.Hex("5c1e"), "permit in ip from any to any"...))
	f.Fuzz(func(t *testing.T, wire []byte) {
		attributes, err := codec.ParseAttributes(wire)
		if err != nil {
			return
		}
		for _, numbering := range []Numbering{Numbering3GPP2, draftNumbering} {
			options := &Options{Numbering: numbering}
			request := &subscriber.Request{Kind: subscriber.Initial, Session: subscriber.Session{Subscriber: &subscriber.Subscriber{}}}
			answer := options.answer(request, &memory{}, radius.Outcome{Reply: &codec.Packet{Code: codec.CodeAccessAccept, Attributes: attributes}})
			known, err := recall(answer.State(nil))
			rig.Check(t, err)
			var echo codec.Attributes
			largest := known.report(subscriber.Usage{Uplink: 1 << 40})
			largest.reason = quotaReached
			numbering.addReport(&echo, largest)
			_, err = codec.AttributesEncodedLen(echo)
			rig.Check(t, err)
		}
	})
}

// FuzzStored holds that a session's state or an accounting record, if it can be read, is stored again unchanged.
func FuzzStored(f *testing.F) {
	rules, err := filter.Parse([]string{"permit in 6 from any to 192.0.2.0/24 80,443"})
	rig.Check(f, err)
	known := memory{
		server: "udp://a:1812", state: []byte("s"), classes: [][]byte{[]byte("gold")}, interim: time.Minute, prepaid: true, granted: subscriber.TotalOctets,
		volume: 1000, quotaID: rig.Hex("00000007"), prepaidServers: [][]byte{rig.Hex("c0000201")}, standing: subscriber.Restriction{Rules: rules, Names: []string{"acl"}},
	}
	f.Add(compact.Append(nil, known.code))
	f.Add(compact.Append(nil, (&storedRecord{Attributes: codec.Attributes{byName, volume(7, 1000, 0)}}).code))
	f.Fuzz(func(t *testing.T, stored []byte) {
		keep := amend(func(*memory) {})
		kept := keep(stored)
		if _, err := recall(stored); err != nil && !bytes.Equal(kept, stored) {
			t.Errorf("the unreadable state %x was replaced", stored)
		} else if _, again := recall(kept); (again == nil) != (err == nil) || !bytes.Equal(keep(kept), kept) {
			t.Errorf("the state %x does not last: %v", stored, again)
		}
		var record, again storedRecord
		if compact.Read(stored, record.code) == nil {
			rig.Check(t, compact.Read(compact.Append(nil, record.code), again.code))
			if !slices.EqualFunc(record.Attributes, again.Attributes, func(a, b *codec.AVP) bool { return a.Type == b.Type && bytes.Equal(a.Attribute, b.Attribute) }) {
				t.Errorf("the record %x does not last", stored)
			}
		}
	})
}

// oneStay is a ledger that offers its only stay for every search, and keeps the orders.
type oneStay struct {
	subscriber.Stay
	orders []subscriber.Order
}

func (l *oneStay) Find(context.Context, subscriber.Match) ([]subscriber.Stay, error) {
	return []subscriber.Stay{l.Stay}, nil
}

func (l *oneStay) Order(_ context.Context, _ string, order subscriber.Order) (subscriber.Effect, error) {
	if l.orders = append(l.orders, order); order.Reauthorize {
		return subscriber.WillAsk, nil
	}
	return subscriber.NothingToAsk, nil
}

// FuzzCommand holds that a Disconnect or CoA request acts only on whom it names, and that a refused one does nothing.
func FuzzCommand(f *testing.F) {
	for _, attributes := range []codec.Attributes{
		{byName, textAVP(32, "gw1"), textAVP(31, "0200.5e10.0001"), textAVP(8, string(alice.AsSlice()))},
		{ppaq(1, 7), authorizeOnly, textAVP(state, "s")},
		{textAVP(sessionID, "stay"), textAVP(92, "permit in ip from any to any"), textAVP(filterID, "portal"), numberAVP(sessionTimeout, 5)},
		{textAVP(97, "\x00\x20\x20\x01\x0d\xb8"), textAVP(class, "gold")},
	} {
		wire, err := (&codec.Packet{Attributes: attributes}).MarshalBinary()
		rig.Check(f, err)
		f.Add(wire[20:], false)
		f.Add(wire[20:], true)
	}
	options := &Options{
		NAS: NAS{Identifier: "gw1"}, Numbering: Numbering3GPP2, ServiceKey: calledStation, DynamicAuthorization: true,
		Policies: map[string]Policy{"": {Prepaid: true}}, Filters: map[string]*filter.List{"portal": nil},
	}
	who := &subscriber.Subscriber{
		Identity:  subscriber.Identity{User: "alice", MAC: "02:00:5e:10:00:01"},
		Addresses: []netip.Prefix{netip.PrefixFrom(alice, 32), netip.MustParsePrefix("2001:db8::/32")},
	}
	session := subscriber.Session{ID: "stay", State: compact.Append(nil, (&memory{quotaID: rig.Hex("00000007")}).code)}
	f.Fuzz(func(t *testing.T, wire []byte, disconnects bool) {
		attributes, err := codec.ParseAttributes(wire)
		if err != nil {
			return
		}
		request := &codec.Packet{Code: coa, Attributes: attributes}
		if disconnects {
			request.Code = disconnect
		}
		request.Del(rfc2865.NASIPAddress_Type) // these two would be looked for among the host's addresses
		request.Del(rfc3162.NASIPv6Address_Type)
		ledger := &oneStay{Stay: subscriber.Stay{ID: "stay", Subscriber: who, Sessions: []subscriber.Session{session}}}
		refused := NewDynamic(options, ledger, quiet).serve(request)
		if succeeded := refused == nil || refused.cause == rfc3576.ErrorCause_Value_RequestInitiated; succeeded != (len(ledger.orders) > 0) {
			t.Fatalf("%d orders, and the answer %+v", len(ledger.orders), refused)
		}
		for _, order := range ledger.orders {
			if _, err := recall(order.State(session.State)); err != nil || order.Disconnect != disconnects || namesAnother(request) {
				t.Errorf("%x gives the order %+v (%v)", wire, order, err)
			}
		}
	})
}

func namesAnother(request *codec.Packet) bool {
	own := map[codec.Type]string{userNameType: "alice", sessionID: "stay", 8: string(alice.AsSlice()), 32: "gw1"}
	return slices.ContainsFunc(request.Attributes, func(attribute *codec.AVP) bool {
		value, identifies := own[attribute.Type]
		return identifies && value != string(attribute.Attribute)
	})
}
