package system_test

import (
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/freeradius"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// After an outage both requests can arrive together, and the server's threads take them in any order.
func TestExampleServerOpensNoQuotaAfterItsFinalReport(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	rig.NeedTools(t, freeradius.Tools...)
	const balance = 1000
	host, loopback := topology.NewNamespace(t), netip.MustParseAddr("127.0.0.1")
	server := freeradius.Start(t, host, freeradius.Options{Listen: loopback, Gateway: loopback, SliceOctets: 100})
	server.AddAccount("alice", "wonder", balance)
	secret := daemon.NewSite(t, nil).Write("secret", []byte(freeradius.Secret))
	for _, request := range []string{"Service-Type = Authorize-Only, PPAQ-Update-Reason = 8", "User-Password = wonder"} {
		cmd := host.Command("radclient", "-d", filepath.Join(rig.Root(t), "packaging", "freeradius"), "-S", secret, "127.0.0.1", "auth")
		cmd.Stdin = strings.NewReader("User-Name = alice, Acct-Session-Id = one, Message-Authenticator = 0x00, " + request)
		if output, _ := cmd.CombinedOutput(); !strings.Contains(string(output), "Received Access-") { // a Reject is a failure to radclient
			t.Fatalf("%s: %s", request, output)
		}
	}
	if quotas := server.Quotas("alice"); server.Balance("alice") != balance || len(quotas) != 1 || quotas[0].EndReason != 8 {
		t.Errorf("the balance is %d, and the quotas are %+v", server.Balance("alice"), quotas)
	}
}
