package daemon

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"tallygate/agent/api"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// Site is one installation: a folder with a configuration, a state folder and a control socket.
type Site struct {
	Dir string
	// CRANE is the loopback address, with port, that Billing has the agent listen on.
	CRANE string

	t         topology.T
	namespace *topology.Namespace
	pinDir    string
}

// NewSite makes a site whose processes run in a namespace, or on the host's loopback if that is nil.
func NewSite(t topology.T, namespace *topology.Namespace) *Site {
	t.Helper()
	dir, err := os.MkdirTemp("", "tallygate-") // short, for the socket's sake
	rig.Check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	site := &Site{Dir: dir, CRANE: "127.0.0.1:17000", t: t, namespace: namespace}
	if namespace == nil {
		site.CRANE = FreeAddress(t)
	}
	return site
}

// FreeAddress returns a loopback address and port that stay free across restarts: the address is
// random, and the port is below those that the kernel hands out.
func FreeAddress(t topology.T) string {
	t.Helper()
	for range 100 {
		address := fmt.Sprintf("127.%d.%d.%d:%d", 1+rand.IntN(250), rand.IntN(256), 1+rand.IntN(250), 20000+rand.IntN(10000))
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
	t.Fatalf("no free port on loopback")
	return ""
}

// Path names a file in the site's folder.
func (s *Site) Path(name string) string { return filepath.Join(s.Dir, name) }

// Config is the path of the configuration file.
func (s *Site) Config() string { return s.Path("tallygate.yaml") }

// Socket is the path of the control socket.
func (s *Site) Socket() string { return s.Path("control.sock") }

// Write puts a file in the site's folder and returns its path.
func (s *Site) Write(name string, content []byte) string {
	s.t.Helper()
	rig.Check(s.t, os.WriteFile(s.Path(name), content, 0o600))
	return s.Path(name)
}

// Configure writes the configuration: the site's own state_dir and control, then the given sections.
func (s *Site) Configure(sections ...string) {
	s.t.Helper()
	s.Write("tallygate.yaml", []byte("state_dir: state\ncontrol: {socket: control.sock}\n"+strings.Join(sections, "\n")+"\n"))
}

// Billing is a crane section with session 1, whose one server is what Collect starts.
func (s *Site) Billing() string {
	return fmt.Sprintf(`crane: {listen: ["tcp://%s"], sessions: [{id: 1, name: billing, servers: [{address: 127.0.0.1}]}]}`, s.CRANE)
}

// Datapath is a datapath section, whose pin folder is the site's own.
func (s *Site) Datapath() string {
	s.t.Helper()
	if s.pinDir == "" {
		s.pinDir = filepath.Join(topology.BPFFS(s.t), "tallygate")
	}
	return "datapath: {pin_dir: " + s.pinDir + "}"
}

// Command prepares tallygate with these arguments.
func (s *Site) Command(args ...string) *exec.Cmd {
	s.t.Helper()
	if s.namespace != nil {
		return s.namespace.Command(Binary(s.t), args...)
	}
	return exec.Command(Binary(s.t), args...)
}

// Launch starts tallygate with these arguments.
func (s *Site) Launch(args ...string) *Process {
	s.t.Helper()
	return Start(s.t, s.Command(args...))
}

// StartAgent starts the daemon, and waits until its socket answers.
func (s *Site) StartAgent(flags ...string) *Process {
	s.t.Helper()
	agent := s.Launch(append([]string{"run", "-c", s.Config()}, flags...)...)
	agent.Until("the agent answers", func() bool {
		_, err := s.Client().Status(context.Background())
		return err == nil
	})
	return agent
}

// Ask starts a command that talks to the running agent.
func (s *Site) Ask(args ...string) *Process {
	s.t.Helper()
	return s.Launch(append(args, "--socket", s.Socket())...)
}

// Transport carries HTTP to the control socket, on a new connection for each request.
func (s *Site) Transport() *http.Transport {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", s.Socket())
	}
	return &http.Transport{DialContext: dial, DisableKeepAlives: true}
}

// Client talks to the running agent.
func (s *Site) Client() *api.Client { return api.NewClient(s.Socket()) }

// Status asks the running agent for its state.
func (s *Site) Status() api.Status {
	s.t.Helper()
	status, err := s.Client().Status(context.Background())
	rig.Check(s.t, err)
	return status
}

// Collect starts a CRANE server for a session, which appends to a file in the site's folder.
func (s *Site) Collect(session int, out string, flags ...string) *Process {
	s.t.Helper()
	args := []string{"collect", "--agent", s.CRANE, "--session", strconv.Itoa(session), "--out", s.Path(out), "--bind", "127.0.0.1"}
	return s.Launch(append(args, flags...)...)
}
