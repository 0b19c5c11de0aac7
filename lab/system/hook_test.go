package system_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"tallygate/agent/subscriber"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// hookSite is an agent that drops unknown subscribers on lan0 and ppp*, with the hooks installed in its folder.
type hookSite struct {
	*daemon.Site
	t         *testing.T
	namespace *topology.Namespace
}

func newHookSite(t *testing.T, namespace *topology.Namespace, sections ...string) *hookSite {
	rig.NeedTools(t, "nsenter", "ip")
	s := &hookSite{daemon.NewSite(t, namespace), t, namespace}
	s.Configure(append(sections, s.Datapath(),
		`subscribers: {interfaces: [lan0, "ppp*"], unknown: drop, default_policy: plain}`,
		"policies: {plain: {credit: none}, other: {credit: none}}")...)
	s.install("")
	return s
}

func hookFolder(t *testing.T) string { return filepath.Join(rig.Root(t), "packaging", "hooks") }

// install copies the hooks to a folder of the site, with the settings that lead them to its agent.
func (s *hookSite) install(folder string) {
	rig.Check(s.t, os.CopyFS(s.Path(folder), os.DirFS(hookFolder(s.t))))
	s.Write(filepath.Join(folder, "tallygate-hooks.conf"),
		fmt.Appendf(nil, "TALLYGATE_BINARY=%s\nTALLYGATE_SOCKET=%s\nTALLYGATE_TIMEOUT=1m\n", daemon.Binary(s.t), s.Socket()))
}

// hook runs a script as a server does, with no environment but the one given.
func (s *hookSite) hook(script, args string, env ...string) *daemon.Process {
	cmd := exec.Command(s.Path(script), strings.Fields(args)...)
	cmd.Env = append([]string{}, env...)
	return daemon.Start(s.t, cmd)
}

// online lists the subscribers as "ID POLICY ADDRESS...".
func (s *hookSite) online() []string {
	var lines []string
	for view, err := range s.Client().Subscribers(s.t.Context(), "") {
		rig.Check(s.t, err)
		line := view.ID + " " + view.Policy
		for _, address := range view.Addresses {
			line += " " + subscriber.FormatAddress(address)
		}
		lines = append(lines, line)
	}
	slices.Sort(lines)
	return lines
}

func (s *hookSite) expect(want ...string) {
	s.t.Helper()
	if got := s.online(); !slices.Equal(got, want) {
		s.t.Fatalf("online are %q, want %q", got, want)
	}
}

func (s *hookSite) await(witness *daemon.Process, want ...string) {
	s.t.Helper()
	witness.Until(fmt.Sprintf("exactly %q are online", want), func() bool { return slices.Equal(s.online(), want) })
}

// dial makes a link as pppd would, though of another kind, and runs pppd's hook.
func (s *hookSite) dial(link, address, user string) {
	s.t.Helper()
	s.namespace.Run("ip", "link", "add", link, "type", "veth", "peer", "name", "far-"+link)
	s.namespace.Run("ip", "address", "add", "198.18.9.1", "peer", address, "dev", link)
	s.hook("pppd-up", link+" /dev/pts/1 0 198.18.9.1 "+address, "PEERNAME="+user).Succeed()
}

func TestHooksOfPPPServers(t *testing.T) {
	t.Parallel()
	s := newHookSite(t, topology.NewGateway(t, topology.Options{}).Namespace, "hooks: {accel_ppp: {policy: other}}")
	s.StartAgent()
	const call, name = "ppp0 /dev/pts/1 0 198.18.9.1 198.18.9.2", `--policy=x $(id) "a/b"; *`
	s.dial("ppp0", "198.18.9.2", name)
	s.hook("pppd-up", call+" --help", "PEERNAME="+name).Succeed()
	s.hook("pppd-up", "ppp9 eth1 0 198.18.8.2 198.18.8.1", "TALLYGATE_IGNORE=wan0 ppp[89]").Succeed()
	s.expect("ppp0:" + name + " plain 198.18.9.2")

	s.hook("pppd-up", "ppp0 /dev/pts/1 0 198.18.9.1 198.18.9.3", "PEERNAME=\xff\n", "TALLYGATE_POLICY=other").Succeed()
	s.hook("pppd-down", call, "PEERNAME="+name).Succeed()
	s.expect("ppp0:0xff0a other 198.18.9.3")

	const session = "ppp1 none 0 198.18.9.1 198.18.9.3 02:00:00:00:00:0a"
	if refused := s.hook("accel-ppp-up", session, "PEERNAME=bob"); refused.Wait() != 1 || !strings.Contains(refused.Stderr(), "198.18.9.3") {
		t.Errorf("another server's address was not refused: %s", refused.Stderr())
	}
	s.hook("pppd-down", "ppp0 /dev/pts/1 0 198.18.9.1 198.18.9.3", "PEERNAME=\xff\n").Succeed()
	s.hook("accel-ppp-up", session, "PEERNAME=bob").Succeed()
	s.hook("accel-ppp-up", session, "PEERNAME=bob", "IPV6_PREFIX=2001:db8:9::5/64").Succeed()
	s.expect("ppp1:bob other 198.18.9.3 2001:db8:9::/64")
	for range 2 {
		s.hook("accel-ppp-down", session, "PEERNAME=bob").Succeed()
		s.expect()
	}
}

func TestHookSubscribersEndWithTheirLinks(t *testing.T) {
	t.Parallel()
	s := newHookSite(t, topology.NewGateway(t, topology.Options{}).Namespace)
	agent := s.StartAgent()
	for i, user := range []string{"stays", "gone", "replaced", "redialled", "later"} {
		s.dial(fmt.Sprint("ppp", i), fmt.Sprint("198.18.9.1", i), user)
	}
	agent.Kill()
	for _, change := range []string{
		"link set ppp0 name ppp10", "link del ppp1", "link del ppp2", "link add ppp2 type veth peer name far",
		"address flush dev ppp3", "address add 198.18.9.1 peer 198.18.9.99 dev ppp3",
	} {
		s.namespace.Run("ip", strings.Fields(change)...)
	}
	agent = s.StartAgent()
	s.expect("ppp0:stays plain 198.18.9.10", "ppp4:later plain 198.18.9.14")
	s.dial("ppp5", "198.18.9.15", "new")
	s.namespace.Run("ip", "link", "del", "ppp4")
	s.namespace.Run("ip", "link", "del", "ppp5")
	s.await(agent, "ppp0:stays plain 198.18.9.10")
}

func TestHooksGiveUpOnTheAgent(t *testing.T) {
	t.Parallel()
	site := daemon.NewSite(t, nil)
	silent, err := net.Listen("unix", site.Path("silent.sock"))
	rig.Check(t, err)
	defer silent.Close()
	rig.Check(t, os.Symlink(daemon.Binary(t), site.Path("tallygate")))
	for socket, want := range map[string]string{"silent.sock": "no answer within 1s", "absent.sock": "no agent is answering"} {
		cmd := exec.Command(filepath.Join(hookFolder(t), "accel-ppp-up"), "ppp0", "none", "0", "198.18.9.1", "198.18.9.2")
		cmd.Env = []string{"PATH=" + site.Dir, "TALLYGATE_SOCKET=" + site.Path(socket), "TALLYGATE_TIMEOUT=1s"}
		if hook := daemon.Start(t, cmd); hook.Wait() != 1 || !strings.Contains(hook.Stderr(), want) {
			t.Errorf("with %s it said: %s", socket, hook.Stderr())
		}
	}
}
