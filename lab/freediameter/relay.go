// Package freediameter runs a real freeDiameter as a relay of every application. It needs root,
// and the Debian packages freediameterd and freediameter-extensions.
package freediameter

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"tallygate/lab/certs"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/transport"
)

// The relay's identity.
const (
	Host  = "relay.example.org"
	Realm = "example.org"
)

const (
	plainPort, tlsPort = 3868, 5868
	extensions         = "/usr/lib/freeDiameter/"
)

// Options places a relay. It routes by Destination-Host, and else by Destination-Realm.
type Options struct {
	Namespace *topology.Namespace
	// Address is the relay's own, and cannot be 127.0.0.1. By default 198.18.255.1 is put on the
	// namespace's loopback, for peers in the same namespace.
	Address netip.Addr
	// Clients are the identities that may dial the relay, over TCP or TLS.
	Clients []string
	// Servers are dialled by the relay, and so should be listening already.
	Servers []Server
	// Authority signs the certificates of the relay and of its TLS peers. By default it is a new one.
	Authority *certs.Authority
}

// Server is a peer that the relay dials.
type Server struct {
	Host    string
	Address transport.Endpoint // tcp or tls, at an IP address other than 127.0.0.1
}

// Relay is a running freeDiameter. Its watchdog interval is the shortest allowed, 6 s.
type Relay struct {
	TCP, TLS  transport.Endpoint
	Authority *certs.Authority

	t       testing.TB
	logFile string
	process *exec.Cmd
	exited  chan struct{}
}

// Start returns once the relay listens and its servers are open. A failed test shows its log.
func Start(t testing.TB, options Options) *Relay {
	t.Helper()
	rig.NeedTools(t, "freeDiameterd", "nsenter")
	if _, err := os.Stat(extensions + "acl_wl.fdx"); err != nil {
		rig.Missing(t, "the package freediameter-extensions")
	}
	if !options.Address.IsValid() {
		options.Address = netip.MustParseAddr("198.18.255.1")
		options.Namespace.Run("ip", "address", "replace", options.Address.String(), "dev", "lo")
	}
	if options.Authority == nil {
		options.Authority = certs.New(t)
	}
	r := &Relay{
		TCP:       transport.Endpoint{Scheme: transport.TCP, Host: options.Address.String(), Port: plainPort},
		TLS:       transport.Endpoint{Scheme: transport.TLS, Host: options.Address.String(), Port: tlsPort},
		Authority: options.Authority, t: t, logFile: filepath.Join(t.TempDir(), "log"), exited: make(chan struct{}),
	}
	r.run(options.Namespace.Command("stdbuf", "-oL", "freeDiameterd", "-c", configure(t, &options)))
	r.waitFor("freeDiameter to listen", func() bool {
		return strings.Count(options.Namespace.Run("ss", "-Hltn", "src", "["+r.TCP.Host+"]", fmt.Sprintf("( sport = %d or sport = %d )", plainPort, tlsPort)), "\n") == 2
	})
	for _, server := range options.Servers {
		r.WaitOpen(server.Host)
	}
	return r
}

func configure(t testing.TB, options *Options) (path string) {
	t.Helper()
	dir := t.TempDir()
	var allowed, text strings.Builder
	for _, client := range options.Clients {
		fmt.Fprintf(&allowed, "ALLOW_IPSEC %s\n", client) // its name for "without TLS too"
	}
	rig.Check(t, os.WriteFile(filepath.Join(dir, "clients"), []byte(allowed.String()), 0o600))

	files := options.Authority.Issue(t, Host, options.Address.String())
	fmt.Fprintf(&text, "Identity = %q; Realm = %q; ListenOn = %q; Port = %d; SecPort = %d;\n", Host, Realm, options.Address, plainPort, tlsPort)
	fmt.Fprintf(&text, "No_SCTP; TcTimer = 5; TwTimer = 6; TLS_DH_Bits = 1024;\nTLS_Cred = %q, %q; TLS_CA = %q;\n", files.Certificate, files.Key, files.CA)
	for _, dictionary := range []string{"nasreq", "dcca", "dcca_3gpp"} {
		fmt.Fprintf(&text, "LoadExtension = %q;\n", extensions+"dict_"+dictionary+".fdx")
	}
	fmt.Fprintf(&text, "LoadExtension = %q : %q;\n", extensions+"acl_wl.fdx", filepath.Join(dir, "clients"))
	for _, server := range options.Servers {
		security := "No_TLS;"
		if server.Address.Scheme == transport.TLS {
			security = ""
		}
		fmt.Fprintf(&text, "ConnectPeer = %q { ConnectTo = %q; Port = %d; %s };\n", server.Host, server.Address.Host, server.Address.Port, security)
	}
	path = filepath.Join(dir, "freeDiameter.conf")
	rig.Check(t, os.WriteFile(path, []byte(text.String()), 0o600))
	return path
}

func (r *Relay) run(process *exec.Cmd) {
	r.t.Helper()
	log, err := os.Create(r.logFile)
	rig.Check(r.t, err)
	defer log.Close()
	r.process, process.Stdout, process.Stderr = process, log, log
	rig.Check(r.t, process.Start())
	go func() {
		defer close(r.exited)
		_ = process.Wait() // it ends by a signal
	}()
	r.t.Cleanup(func() {
		r.Kill()
		if r.t.Failed() {
			r.t.Logf("freeDiameter's log:\n%s", r.Log())
		}
	})
}

func (r *Relay) waitFor(what string, condition func() bool) {
	r.t.Helper()
	rig.Eventually(r.t, what, func() bool {
		select {
		case <-r.exited:
			r.t.Fatalf("freeDiameter ended while we waited for %s", what)
		default:
		}
		return condition()
	})
}

// Log returns what the relay has printed.
func (r *Relay) Log() string {
	r.t.Helper()
	log, err := os.ReadFile(r.logFile)
	rig.Check(r.t, err)
	return string(log)
}

// WaitOpen waits until the relay has opened a peer, and so will route to it.
func (r *Relay) WaitOpen(host string) {
	r.t.Helper()
	opened := regexp.MustCompile(`-> 'STATE_OPEN'\s+'` + regexp.QuoteMeta(host) + `'`)
	r.waitFor("freeDiameter to open "+host, func() bool { return opened.MatchString(r.Log()) })
}

// Stop ends the relay in order, with a DPR to each peer. It does not wait.
func (r *Relay) Stop() { rig.Check(r.t, r.process.Process.Signal(syscall.SIGTERM)) }

// Kill ends the relay without a word to its peers.
func (r *Relay) Kill() {
	_ = r.process.Process.Kill() // it may have ended already
	<-r.exited
}

// DialFrom returns a transport.Dial that connects from inside a namespace, to an IP address.
func DialFrom(namespace *topology.Namespace) func(context.Context, transport.Endpoint, transport.DialOptions) (net.Conn, error) {
	return func(ctx context.Context, endpoint transport.Endpoint, options transport.DialOptions) (conn net.Conn, err error) {
		namespace.Do(func() { conn, err = transport.Dial(ctx, endpoint, options) })
		return conn, err
	}
}
