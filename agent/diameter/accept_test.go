package diameter

import (
	"bufio"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"tallygate/lab/rig"
)

// FuzzHandshake plays any octets as a connection to a listener. Only the configured peer's CER may open it.
func FuzzHandshake(f *testing.F) {
	cer := func(host string, avps ...AVP) []byte {
		origin := AVPs{OriginHost.New(host), OriginRealm.New("example.com")}
		return (&Message{Flags: FlagRequest, Command: commandCapabilities, AVPs: append(origin, avps...)}).Encode()
	}
	f.Add(slices.Concat(cer("ocs", AuthApplicationID.New(4)), sample().Encode()))
	f.Add(cer("OCS", vendorApplicationID.New(AVPs{acctApplicationID.New(relayApplication)}), inbandSecurityID.New(1)))
	f.Add(cer("stranger", AuthApplicationID.New(4)))
	f.Fuzz(func(t *testing.T, stream []byte) {
		synctest.Test(t, func(t *testing.T) {
			node, err := Open(Options{
				OriginHost: "gw1", OriginRealm: "example.net", HostAddresses: []netip.Addr{netip.IPv6Loopback()},
				Peers: []Peer{{Host: "ocs", Applications: []string{"gy"}}},
			})
			rig.Check(t, err)
			node.Register(Application{Name: "gy", ID: 4})
			node.Start()
			ours, far := net.Pipe()
			node.beginHandshake(netip.Addr{})
			node.workers.Go(func() { node.serve(ours, netip.Addr{}) })
			go func() { _, _ = far.Write(stream) }()    // the node may hang up first
			frame, _ := readFrame(bufio.NewReader(far)) // or say nothing
			rig.Check(t, far.Close())
			rig.Check(t, node.Close())

			cea, _ := Decode(frame)
			accepted := cea != nil && ResultCode.Or(cea.AVPs, 0) == Success
			status := node.Status()
			if accepted != (status.Peers[0].Connections == 1) || accepted == (status.Refused.Count == 1) || len(node.handshakes) > 0 {
				t.Fatalf("after the answer %+v, the status is %+v", cea, status)
			}
			if accepted {
				first, err := Decode(stream[:declaredSize(stream)])
				if err != nil || first.Command != commandCapabilities || !strings.EqualFold(OriginHost.Or(first.AVPs, ""), "ocs") {
					t.Errorf("%+v opens the connection (%v)", first, err)
				}
			}
		})
	})
}
