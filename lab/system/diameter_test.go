package system_test

import (
	"strings"
	"testing"

	"tallygate/agent/diameter"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/platform/transport"
)

func TestDiameterListenerRefusesAStrangerAndStatusSaysSo(t *testing.T) {
	site := daemon.NewSite(t, nil)
	site.Configure(`diameter:
  origin_host: gw1.example.net
  origin_realm: example.net
  listen: ["tcp://127.0.0.1:0"]
  peers: [{host: pdp.example.net, applications: [pcn]}]`)
	agent := site.StartAgent()
	address, err := transport.ParseEndpoint(site.Status().Diameter.Listeners[0], transport.TCP, 0)
	rig.Check(t, err)

	stranger, err := diameter.Open(diameter.Options{
		OriginHost: "stranger.example.net", OriginRealm: "example.net", Peers: []diameter.Peer{{Address: address, Applications: []string{"gy"}}},
	})
	rig.Check(t, err)
	defer stranger.Close()
	stranger.Register(diameter.Application{Name: "gy", ID: 4})
	stranger.Start()
	agent.Until("the refusal", func() bool {
		return stranger.Status().Peers[0].CEAResult == diameter.UnknownPeer && site.Status().Diameter.Refused.Count > 0
	})

	shown := site.Ask("status").Succeed()
	for _, want := range []string{"Diameter as gw1.example.net on " + address.String(), "pdp.example.net", `"stranger.example.net" is not a configured peer`} {
		if !strings.Contains(shown, want) {
			t.Errorf("no %q in\n%s", want, shown)
		}
	}
	agent.Stop()
}
