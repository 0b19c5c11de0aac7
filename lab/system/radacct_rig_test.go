package system

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"tallygate/lab/daemon"
	"tallygate/lab/freeradius"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

const clientMAC = "02:00:5e:10:00:01"

// stockSite is the real agent, and FreeRADIUS as Debian configures it. It knows alice and the client's MAC address.
type stockSite struct {
	*prepaidSite
	stock *freeradius.Stock
}

func newStockSite(t *testing.T, family topology.Family, options freeradius.StockOptions) *stockSite {
	s := &stockSite{prepaidSite: newPrepaidSite(t, family)}
	s.stock = s.StartStock(options)
	s.stock.Check(freeradius.User, "Cleartext-Password", freeradius.Password)
	s.stock.Check(clientMAC, "Cleartext-Password", clientMAC)
	return s
}

// configure takes the keys of the policy hotspot, and those of the radius section beside its server.
func (s *stockSite) configure(policy, radius string, sections ...string) {
	s.Charge(append(sections, "policies: {hotspot: {"+policy+"}}",
		fmt.Sprintf(`radius: {servers: [%s], coa: {listen: "udp://[::]:3799"}, %s}`, s.ServerEntry(), radius))...)
}

func (s *stockSite) start(policy, radius string, sections ...string) {
	s.configure(policy, radius, sections...)
	s.agent = s.StartAgent()
}

func (s *stockSite) reload(policy, radius string) {
	s.configure(policy, radius)
	s.Ask("reload").Succeed()
}

// reboot loses the kernel's counts, but none of the traffic so far.
func (s *prepaidSite) reboot(meanwhile func()) {
	s.agent.Stop()
	s.Launch("detach", "-c", s.Config()).Succeed()
	s.Reboot()
	meanwhile()
	s.agent = s.StartAgent()
}

func (s *prepaidSite) sendOctets(octets int) {
	s.t.Helper()
	s.Gateway.Up(topology.IPv4).UDP(octets/prepaidPacket, prepaidPacket-28)
}

func (s *prepaidSite) clientAddress() string { return s.Gateway.Client.Address(topology.IPv4).String() }

// login adds the client under an ID as alice, as a portal does.
func (s *prepaidSite) login(id, password string) *daemon.Process {
	cmd := s.Command("subscriber", "add", id, "--address", s.clientAddress(), "--user", freeradius.User, "--password-stdin", "--socket", s.Socket())
	cmd.Stdin = strings.NewReader(password + "\n")
	return daemon.Start(s.t, cmd)
}

func (s *prepaidSite) runKea(variables ...string) {
	s.t.Helper()
	cmd := exec.Command(filepath.Join(rig.Root(s.t), "packaging", "hooks", "kea"), variables[0])
	cmd.Env = slices.Concat(variables[1:], []string{"TALLYGATE_BINARY=" + daemon.Binary(s.t), "TALLYGATE_SOCKET=" + s.Socket(), "TALLYGATE_TIMEOUT=1m"})
	daemon.Start(s.t, cmd).Succeed()
}

// moveWAN gives the gateway the address with this last octet on its link to the server.
func (s *prepaidSite) moveWAN(family topology.Family, host byte) {
	s.t.Helper()
	old := s.NAS.Address(family)
	moved, bits := fmt.Sprintf("198.18.3.%d", host), "/24"
	if family == topology.IPv6 {
		moved, bits = fmt.Sprintf("2001:db8:3::%d", host), "/64"
	}
	s.AAA.Namespace.Run("ip", "neigh", "replace", moved, "lladdr", s.NAS.MAC.String(), "dev", s.AAA.Name)
	s.Gateway.Run("ip", "addr", "del", old.String()+bits, "dev", s.NAS.Name)
	s.Gateway.Run("ip", "addr", "add", moved+bits, "dev", s.NAS.Name, "nodad")
}

// loseFirstPacket drops the next packet that comes to a port of the server.
func (s *prepaidSite) loseFirstPacket(port int) {
	s.AAA.Namespace.Run("nft", fmt.Sprintf("add table inet lossy; add chain inet lossy in { type filter hook input priority 0; }; "+
		"add rule inet lossy in udp dport %d numgen inc mod 1000000 == 0 drop", port))
}

func (s *prepaidSite) untilOnline(id string) {
	s.t.Helper()
	s.agent.Until(id+" is online", func() bool {
		view, err := s.Client().Subscriber(s.t.Context(), id)
		return err == nil && view.State == "online"
	})
}

// wantRows waits until the server has every record, and requires each row of radacct as "USER OCTETS CAUSE".
func (s *stockSite) wantRows(want ...string) []freeradius.Row {
	s.t.Helper()
	s.agent.Until("the records are through", func() bool { return s.Status().RADIUS.Accounting.Waiting == 0 })
	rows := s.stock.Rows()
	var got []string
	for _, row := range rows {
		got = append(got, strings.TrimSpace(fmt.Sprint(row.User, " ", row.Octets, " ", row.Cause)))
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("radacct has %q, want %q\n%+v\n%s", got, want, rows, s.agent.Stderr())
	}
	return rows
}
