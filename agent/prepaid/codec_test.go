package prepaid

import (
	"reflect"
	"strings"
	"testing"

	codec "layeh.com/radius"

	"tallygate/lab/rig"
)

var draftNumbering = Numbering{PPAC: 201, PPAQ: 200, TerminationCapability: 202, TariffSwitch: 203, Literal: true}

func fromWire(t testing.TB, text string) codec.Attributes {
	t.Helper()
	attributes, err := codec.ParseAttributes(rig.Hex(text))
	rig.Check(t, err)
	return attributes
}

func wantWire(t *testing.T, attributes codec.Attributes, want string) {
	t.Helper()
	wire, err := (&codec.Packet{Attributes: attributes}).MarshalBinary()
	if rig.Check(t, err); !reflect.DeepEqual(wire[20:], rig.Hex(want)) {
		t.Errorf("got  %x\nwant %x", wire[20:], rig.Hex(want))
	}
}

func TestCapabilitiesInBothNumberings(t *testing.T) {
	var vendor, literal codec.Attributes
	Numbering3GPP2.addCapabilities(&vendor, true)
	wantWire(t, vendor, "1a0e0000159f5b08010600000003 1a0c0000159f580600000001")
	draftNumbering.addCapabilities(&literal, false)
	wantWire(t, literal, "c908010600000011 ca0600000000")
}

func TestReportsInBothNumberings(t *testing.T) {
	var vendor, literal codec.Attributes
	Numbering3GPP2.addReport(&vendor, report{id: rig.Hex("00000007"), volume: amount{900000, true}, reason: thresholdReached})
	wantWire(t, vendor, "1a180000159f5a120106000000070206000dbba008040003")
	draftNumbering.addReport(&literal, report{
		id: rig.Hex("00000007"), volume: amount{5<<32 + 1, true}, duration: amount{60, true}, reason: tariffSwitchUpdate,
		servers: [][]byte{rig.Hex("c0000202"), rig.Hex("c0000201")}, afterSwitch: amount{1 << 32, true},
	})
	wantWire(t, literal, `c828 010600000007 020600000001 03040005 06060000003c 08040009 0906c0000202 0906c0000201
		cb12 010600000007 020600000000 03040001`)
}

func TestQuotas(t *testing.T) {
	want := &quota{id: rig.Hex("00000008"), volume: amount{1 << 32, true}, volumeThreshold: amount{4000000000, true}}
	for name, wire := range map[string]string{
		"the known answer":     "1a220000159f5a1c 010600000008 020600000000 03040001 0406ee6b2800 05040000",
		"a wide overflow":      "1a200000159f5a1a 010600000008 020600000000 030600000001 0406ee6b2800",
		"over two attributes":  "1a140000159f5a0e 020600000000 0406ee6b2800 1a120000159f5a0c 010600000008 03040001",
		"beside other vendors": "1a0700000009ff 1a240000159f 580600000001 5a18 010600000008 020600000000 03040001 0406ee6b2800",
		"an unknown sub-type":  "1a210000159f5a1b 010600000008 020600000000 03040001 0406ee6b2800 6303ff",
	} {
		if got, err := Numbering3GPP2.readQuota(fromWire(t, wire)); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
	for wire, problem := range map[string]string{
		"c807 0206000000":                           "do not add up",
		"c804 0200":                                 "do not add up",
		"c806 02040001":                             "sub-type 2 has 2 octets",
		"c807 0905010203":                           "is no address",
		"c808 010600000001 cb08 010600000002":       "another quota",
		"c8e0" + strings.Repeat("0906c0000201", 37): "more PrePaidServer",
	} {
		if _, err := draftNumbering.readQuota(fromWire(t, wire)); err == nil || !strings.Contains(err.Error(), problem) {
			t.Errorf("%s: got %v", wire, err)
		}
	}
}

func TestSelectionTakesBothSpellings(t *testing.T) {
	for value, want := range map[string]metering{
		"00": {}, "01": {volume: true}, "02": {duration: true}, "10": {duration: true}, "03": {true, true}, "11": {true, true}, "04": {},
	} {
		if got, given, err := draftNumbering.readMetering(fromWire(t, "c908 0206000000"+value)); got != want || !given || err != nil {
			t.Errorf("%s: got %+v, %v", value, got, err)
		}
	}
}

func TestFilterRules(t *testing.T) {
	split := codec.Attributes{{Type: 92, Attribute: []byte("permit in ip from any to 192.0.2.80\x00permit out ip fr")}, {Type: 92, Attribute: []byte("om any to any\x00")}}
	if rules, err := Numbering3GPP2.readRules(split); err != nil || len(rules.Rules()) != 2 || !rules.Rules()[1].Out {
		t.Errorf("got %v, %v", rules, err)
	}
	// As radclient encodes "ip in forward dstip 192.0.2.0/24 tcp dstport > 1023 est", and a bare "ip out drop udp srcport != 53".
	ascend := fromWire(t, `1a2800000211f222 01010100 00000000 c0000200 0018 0601 000003ff 0003 00000000000000000000
		f222 01000000 00000000 00000000 0000 1100 00350000 0400 00000000000000000000
		f232 03010100 00000000000000000000000000000000 20010db8000000000000000000000001 0020 0000 00000000 0000 0000`)
	want := `permit in 6 from 0.0.0.0/0 to 192.0.2.0/24 1024-65535 established
deny out 17 from 0.0.0.0/0 0-52,54-65535 to 0.0.0.0/0
permit in ip from ::/0 to 2001:db8::/32
deny in ip from any to any
deny out ip from any to any`
	if rules, err := Numbering3GPP2.readRules(ascend); err != nil || strings.Join(rules.Lines(), "\n") != want {
		t.Errorf("got %v, %v", rules, err)
	}
	for _, bad := range []string{"5c0661626364", "f20a 01010100 00000000", "f20a 00010100 00000004", "f218 01010100 00000000 00000000 2100 0000 00000000 0000"} {
		if rules, err := Numbering3GPP2.readRules(fromWire(t, bad)); err == nil {
			t.Errorf("%s gives %v", bad, rules)
		}
	}
}
