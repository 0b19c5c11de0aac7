// Package freeradius runs the real FreeRADIUS on the example files in packaging/freeradius.
package freeradius

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/transport"
)

// Secret is shared with the gateway.
const Secret = "a secret for the lab"

// Tools are the programs that this package runs.
var Tools = []string{"freeradius", "radclient", "sqlite3"}

// Options is what the lab puts in settings.conf.
type Options struct {
	Listen, Gateway netip.Addr
	// SliceOctets is the most that a session holds unused.
	SliceOctets uint64
	// SliceSeconds is the same for time, unless it is 0.
	SliceSeconds uint64
	// TLS, if set, is the server's own files, and opens port 2083.
	TLS *transport.TLSFiles
}

// Server is a copy of the example, with its database.
type Server struct {
	t         topology.T
	namespace *topology.Namespace
	gateway   netip.Addr
	dir       string
	database  string
	process   *daemon.Process
}

// Start runs a server with no accounts, and waits until it is ready.
func Start(t topology.T, namespace *topology.Namespace, options Options) *Server {
	t.Helper()
	s := &Server{t: t, namespace: namespace, gateway: options.Gateway, database: "prepaid.db"}
	var err error
	s.dir, err = os.MkdirTemp("", "freeradius-")
	rig.Check(s.t, err)
	t.Cleanup(func() { _ = os.RemoveAll(s.dir) })
	rig.Check(s.t, os.CopyFS(s.dir, os.DirFS(filepath.Join(rig.Root(t), "packaging", "freeradius"))))
	settings := strings.NewReplacer(
		"listen_address = 127.0.0.1", "listen_address = "+options.Listen.String(),
		"gateway_address = 127.0.0.1", "gateway_address = "+options.Gateway.String(),
		"slice_octets = 10000000", fmt.Sprint("slice_octets = ", options.SliceOctets),
		"slice_seconds = 600", fmt.Sprint("slice_seconds = ", cmp.Or(options.SliceSeconds, 600)),
	).Replace(s.read(filepath.Join(s.dir, "settings.conf")))
	if tls := options.TLS; tls != nil {
		settings = strings.Replace(settings, "# $INCLUDE tls.conf", "$INCLUDE tls.conf", 1)
		s.write("server.pem", s.read(tls.Certificate))
		s.write("server.key", s.read(tls.Key))
		s.write("ca.pem", s.read(tls.CA))
	}
	s.write("settings.conf", settings)
	s.sql(".read schema.sql")
	s.Restart()
	return s
}

// Restart runs the server again after Kill.
func (s *Server) Restart() {
	s.t.Helper()
	cmd := s.namespace.Command("freeradius", "-f", "-l", "stdout", "-d", s.dir)
	cmd.Env = append(os.Environ(), "RADIUS_SECRET="+Secret)
	s.process = daemon.Start(s.t, cmd)
	s.process.Until("FreeRADIUS is ready", func() bool {
		if s.process.Exited() {
			s.t.Fatalf("FreeRADIUS ended:\n%s", s.Log())
		}
		return strings.Contains(s.Log(), "Ready to process requests")
	})
}

// Kill ends the server abruptly.
func (s *Server) Kill() { s.process.Kill() }

// Log is what the running server has printed.
func (s *Server) Log() string { return s.process.Stdout() }

// AddAccount opens an account with a balance of octets.
func (s *Server) AddAccount(user, password string, octets uint64) {
	s.t.Helper()
	s.sql(fmt.Sprintf("INSERT INTO accounts (user, password, octets) VALUES ('%s', '%s', %d)", user, password, octets))
}

// SetPassword changes an account's password.
func (s *Server) SetPassword(user, password string) {
	s.t.Helper()
	s.sql(fmt.Sprintf("UPDATE accounts SET password = '%s' WHERE user = '%s'", password, user))
}

// TopUp adds to a balance of octets.
func (s *Server) TopUp(user string, octets uint64) {
	s.t.Helper()
	s.sql(fmt.Sprintf("UPDATE accounts SET octets = octets + %d WHERE user = '%s'", octets, user))
}

// LimitTime gives an account a balance of seconds too.
func (s *Server) LimitTime(user string, seconds uint64) {
	s.t.Helper()
	s.sql(fmt.Sprintf("UPDATE accounts SET seconds = %d WHERE user = '%s'", seconds, user))
}

// Balance is the octets that a user has left and no session holds.
func (s *Server) Balance(user string) int64 {
	s.t.Helper()
	return query[struct{ Octets int64 }](s, "SELECT octets FROM accounts WHERE user = '"+user+"'")[0].Octets
}

// Quota is one session, as the server knows it. EndReason is 0 until the final report.
type Quota struct {
	Session, Service string
	Granted          uint64 `json:"granted_octets"`
	Used             uint64 `json:"used_octets"`
	Seconds          uint64 `json:"used_seconds"`
	EndReason        int    `json:"end_reason"`
}

// Quotas returns a user's sessions, oldest first.
func (s *Server) Quotas(user string) []Quota {
	s.t.Helper()
	return query[Quota](s, "SELECT * FROM quotas WHERE user = '"+user+"' ORDER BY id")
}

// Record is an Accounting-Request.
type Record struct {
	Session, Cause string
	Input          uint64 `json:"input_octets"`
	Output         uint64 `json:"output_octets"`
}

// Records returns, for each of a user's sessions, the last record with a status such as Stop.
func (s *Server) Records(user, status string) []Record {
	s.t.Helper()
	return query[Record](s, "SELECT * FROM accounting WHERE user = '"+user+"' AND status = '"+status+"' ORDER BY session")
}

// Radclient sends a "disconnect" or "coa" request from the server to the gateway, and returns the
// reply as radclient prints it, which is nothing if there was none.
func (s *Server) Radclient(kind, attributes string) string {
	s.t.Helper()
	s.write("secret", Secret)
	cmd := s.namespace.Command("radclient", "-x", "-d", s.dir, "-S", filepath.Join(s.dir, "secret"), netip.AddrPortFrom(s.gateway, 3799).String(), kind)
	cmd.Stdin = strings.NewReader(attributes)
	output, _ := cmd.Output() // a NAK is a failure to radclient
	_, reply, _ := strings.Cut(string(output), "Received ")
	return reply
}

func query[Row any](s *Server, statement string) (rows []Row) {
	s.t.Helper()
	if output := s.sql(statement); len(output) > 0 {
		rig.Check(s.t, json.Unmarshal(output, &rows))
	}
	return rows
}

func (s *Server) sql(statement string) []byte {
	s.t.Helper()
	cmd := exec.Command("sqlite3", "-json", "-cmd", ".timeout 30000", s.database, statement)
	cmd.Dir = s.dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		s.t.Fatalf("%s: %v: %s", statement, err, output)
	}
	return output
}

func (s *Server) read(path string) string {
	content, err := os.ReadFile(path)
	rig.Check(s.t, err)
	return string(content)
}

func (s *Server) write(name, content string) {
	rig.Check(s.t, os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600))
}
