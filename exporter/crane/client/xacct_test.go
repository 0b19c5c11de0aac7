package client

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

// collector behaves as the XACCT collector does in session 1, and fails the test where that would hang up.
type collector struct {
	*script
	templates map[uint16][]scriptKey
	expected  uint32 // the DSN that it expects
	begun     bool
}

func startXACCT(t *testing.T) *agent {
	session := billing(1)
	session.Dialect, session.DisabledKeys = wire.XACCT, []string{"packetDeltaCount"}
	session.Servers = []Server{{Address: netip.MustParseAddr("127.0.0.1")}}
	return startAgent(t, Options{Sessions: []Session{session}})
}

func dialCollector(a *agent) *collector {
	c := &collector{script: a.dial(15001)}
	c.write("01010001 00000008")
	c.next("01020001 0000000c")
	c.templates = parseTemplates(a.t, c.next("01100001"), false, false)
	c.write("01130001 0000000c 01000000 013000ff 00000008")
	return c
}

// record decodes the next message, which must be DATA. It pays no heed to the K bit.
func (c *collector) record() map[uint32][]byte {
	message := c.next("01200001")
	dsn := be.Uint32(message[12:])
	if message[11]&flagS == 0 && (!c.begun || dsn != c.expected) {
		c.t.Fatalf("DSN %d is out of sequence, and has no S bit", dsn)
	}
	c.begun, c.expected = true, dsn+1
	fields, rest := map[uint32][]byte{}, message[16:]
	for _, key := range c.templates[be.Uint16(message[8:])] {
		width := map[uint16]uint32{0x02: 1, 0x04: 2, 0x06: 4, 0x08: 8, 0x10: 4, 0x13: 8}[key.typeID]
		if key.typeID == 0x400c {
			width, rest = be.Uint32(rest), rest[4:]
		}
		fields[key.id], rest = slices.Clone(rest[:width]), rest[width:]
	}
	equal(c.t, "the words left over", len(rest)/4, 0)
	return fields
}

func TestXACCTCollectorTakesTheRecords(t *testing.T) {
	a := startXACCT(t)
	c := dialCollector(a)
	for id, keys := range c.templates {
		for _, key := range keys {
			if key.disabled || slices.Contains([]uint16{0x11, 0x15, 0x16, 0x400e, 0x400f, 0x4015, 0x4017}, key.typeID) {
				t.Errorf("the collector cannot read %+v of template %d", key, id)
			}
		}
	}
	a.store(1, flow4, flow6)
	equal(t, "the user", string(c.record()[371]), "ann")
	equal(t, "the source", string(c.record()[27]), "2001:db8::1")
	c.write("01210001 00000010 %08x 01000000 01300001 00000008", c.expected-2)
	c.write("01210001 00000010 %08x 01000000", c.expected-2)
	equalBytes(t, "the resent octets", c.record()[1], unhex("0000000000000384"))
	c.write("01210001 00000010 %08x 01000000", c.expected-1)
	a.drain()
}

func TestXACCTCollectorReadsRecordsAfterAnotherServerDeclinedKeys(t *testing.T) {
	a := startXACCT(t)
	other := a.dial(1)
	other.write("01010001 00000008")
	other.next("0102")
	other.next("0110")
	other.write("01110001 0000001c 01000001 01000001 00000008 00100000 00000001") // sourceIPv4Address
	other.next("01120001")
	rig.Check(t, other.socket.Close())

	c := &collector{script: a.dial(15001)}
	c.write("01010001 00000008")
	c.next("0102")
	c.templates = parseTemplates(t, c.next("01100001"), false, false)
	c.write("01130001 0000000c 02000000")
	a.store(1, flow4)
	fields := c.record()
	equalBytes(t, "the source", fields[8], nil)
	equalBytes(t, "the destination", fields[12], unhex("c0000202"))
	equal(t, "the user", string(fields[371]), "ann")
	rig.Check(t, c.socket.Close())
}

func TestXACCTSetUpConnectionLeavesTheSessionAlone(t *testing.T) {
	a := startXACCT(t)
	c := dialCollector(a)
	setUp := a.dial(15001)
	setUp.write("01140000 0000000c 15b50000")
	setUp.next("01150000 00000020 15b50001")
	setUp.write("01160001 0000000c 15b60000")
	keys := parseTemplates(t, setUp.next("01170001"), true, false)[257]
	equal(t, "a key", keys[4], scriptKey{id: 27, typeID: 0x400c, name: "sourceIPv6Address"})
	rig.Check(t, setUp.socket.Close())
	a.store(1, flow4)
	c.record()
	rig.Check(t, c.socket.Close())
}

func TestXACCTIsToldOfOneLowTCPPort(t *testing.T) {
	a := startXACCT(t)
	at := func(scheme transport.Scheme, port uint16) *listener {
		return &listener{endpoint: transport.Endpoint{Scheme: scheme, Port: port}}
	}
	ask := func(listeners ...*listener) (wire.VersionResponse, error) {
		c := &Client{drivers: a.drivers, listeners: listeners}
		return c.versionResponse(listeners[0], netip.MustParseAddr("127.0.0.1"), unhex("7f000001 6b272127 4352414e"))
	}
	response, err := ask(at(transport.SCTP, 17000), at(transport.TCP, 17000))
	rig.Check(t, err)
	equalBytes(t, "the reply", response.Append(nil), unhex("00000001 00000001 42680000 00000000"))
	if _, err := ask(at(transport.TCP, 40000)); err == nil {
		t.Error("it was told of a port that it takes for negative")
	}
}

func TestWrongDialectIsNamedInTheLog(t *testing.T) {
	a := startBilling(t)
	s := a.dial(1)
	s.write("01010001 00000008")
	s.expectError("swapped")
	equal(t, "the advice is logged", strings.Contains(a.logged.String(), "set 'dialect: xacct' for session 1"), true)

	a = startAgent(t, Options{Sessions: []Session{billing(0)}})
	s = a.dial(1)
	s.write("013000ff 00000008")
	s.next("01310000")
	equal(t, "the advice is logged", strings.Contains(a.logged.String(), "set 'dialect: xacct' for session 0"), true)

	a = startAgent(t, Options{Sessions: []Session{billing(0), billing(7)}})
	s = a.dial(1)
	s.write("01010007 00000008")
	s.next("01020000")
	equal(t, "the advice is logged", strings.Contains(a.logged.String(), "set 'dialect: xacct' for session 7"), true)

	a = startXACCT(t)
	s = a.dial(1)
	s.write("01010100 00000008")
	s.expectError("set 'dialect: rfc' for session 1")
}
