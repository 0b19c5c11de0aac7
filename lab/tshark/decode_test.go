package tshark_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"tallygate/lab/rig"
	"tallygate/lab/tshark"
)

func TestWhatIsUnknownOrMalformedIsReported(t *testing.T) {
	file := func(content string) string {
		path := filepath.Join(t.TempDir(), "dictionary")
		rig.Check(t, os.WriteFile(path, []byte(content), 0o600))
		return path
	}
	const (
		watchdog      = "0100002c 80000118 00000000 00000001 00000002 00000108 4000000b 67773100"
		accessRequest = "0101001a 00000000000000000000000000000000"
	)
	for _, test := range []struct {
		options      tshark.Options
		capture      tshark.Capture
		field, value string
		faulty       []string
	}{{
		tshark.Options{Protocol: "diameter", Ports: []uint16{4000}, DiameterDictionary: file(
			`<application id="4000000" name="Trial"><avp name="Trial-Rate" code="64001"><type type-name="Unsigned32"/></avp></application>`)},
		tshark.Stream(t, 4000, rig.Hex(watchdog+"0000fa01 4000000c 00000007"), rig.Hex(watchdog+"0000fa02 4000000c 00000007"), rig.Hex(watchdog+"00000116 4000000a 00070000")),
		"diameter.Trial-Rate", "7", []string{"packet 2", "packet 3"},
	}, {
		tshark.Options{Protocol: "radius", Ports: []uint16{4000}, RADIUSDictionary: file("ATTRIBUTE Trial-Rate 21 integer\n")},
		tshark.Datagrams(t, 4000, rig.Hex(accessRequest+"1506 00000007"), rig.Hex(accessRequest+"1106 00000007"), rig.Hex(accessRequest+"0509 00000007")),
		"radius.Trial_Rate", "7", []string{"packet 2", "packet 3"},
	}, {
		tshark.Options{Protocol: "cflow", Ports: []uint16{4000}},
		tshark.Datagrams(t, 4000,
			rig.Hex("000a0024 00000000 00000000 00000001 0002000c 01000001 00010004 01000008 00000007"),
			rig.Hex("000a0024 00000000 00000001 00000001 0002000c 01010001 70000004 01010008 00000007")),
		"cflow.octets", "7", []string{"packet 2"},
	}} {
		t.Run(test.options.Protocol, func(t *testing.T) {
			t.Parallel()
			messages, complaints := test.capture.Inspect(t, test.options)
			if len(messages) == 0 || messages[0].Get(test.field) != test.value {
				t.Errorf("no %s of %s in %v", test.field, test.value, messages)
			}
			all := strings.Join(complaints, "\n")
			for _, packet := range test.faulty {
				if !strings.Contains(all, packet) || strings.Contains(all, "packet 1") {
					t.Errorf("want a complaint of %s and none of packet 1, got:\n%s", packet, all)
				}
			}
		})
	}
}
