package system_test

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"

	"tallygate/lab/daemon"
	"tallygate/lab/decision"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/lab/tshark"
)

func pcnDictionary(t *testing.T) tshark.Options {
	return tshark.Options{Protocol: "diameter", DiameterDictionary: filepath.Join(rig.Root(t), "packaging", "wireshark", "tallygate-pcn.xml")}
}

func TestPCNReportsChangesAndNumbersFlows(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	const early, late = "198.51.100.9", "198.51.100.1"
	host := topology.NewNamespace(t)
	recorder := tshark.Record(t, host, "lo")
	host.Do(func() { decision.Start(t, pcnListener(t, "127.0.0.1:3868")) })
	site := daemon.NewSite(t, host)
	site.Write("incident.pcap", pcnCapture(t,
		pcnBurst{10, early, decision.Unmarked, 3}, pcnBurst{20, early, decision.ExcessMarked, 1},
		pcnBurst{210, early, decision.Unmarked, 6}, pcnBurst{220, early, decision.ExcessMarked, 1}, pcnBurst{230, late, decision.ExcessMarked, 1},
		pcnBurst{410, early, decision.Unmarked, 1},
	))
	site.Configure(pcnDiameter("127.0.0.1:3868"), "collectors: {capture: {files: [incident.pcap]}}",
		"pcn: {egress: {smoothing: 1, cle_change: 0.2, flow_list: 2, flow_numbers: true, answer_timeout: 60s, aggregates: [{id: a-b, source: [198.51.100.0/24]}]}}")
	site.Launch("run", "--once", "-c", site.Config()).Succeed()

	var got []string
	for _, m := range recorder.Capture().Decode(t, pcnDictionary(t)) {
		if m.Get("diameter.I-E-Aggregate-Id") != "" {
			got = append(got, fmt.Sprint(m["diameter.CLE-Value"], m["diameter.CLE-Report-Reason"], m["diameter.Flow-Number"], m["diameter.Flow-Description"]))
		}
	}
	flow := func(source string) string { return "permit in 17 from " + source + " 5004 to 192.0.2.7 5006" }
	want := []string{"[0.25] [1] [1] [" + flow(early) + "]", "[] [] [2 1] [" + flow(late) + " " + flow(early) + "]", "[0] [1] [] []"}
	diff := cmp.Diff(want, got)
	if diff != "" {
		t.Errorf("the reports differ (-want +tshark):\n%s", diff)
	}
}
