package freeradius

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"tallygate/lab/rig"
)

// stockFolder is where Debian installs its configuration.
const stockFolder = "/etc/freeradius/3.0"

// StockOptions is what an operator may turn on in Debian's site.
type StockOptions struct {
	// SessionStart has each Access-Accept open a row, and Simultaneous-Use count the open ones, as daloRADIUS does.
	SessionStart bool
}

// Stock is Debian's own configuration, with its SQL module on SQLite.
type Stock struct{ server *Server }

// StartStock runs the server for this gateway, with no users, and waits until it is ready.
func (s *Site) StartStock(options StockOptions) *Stock {
	s.t.Helper()
	dir, err := os.MkdirTemp("", "freeradius-")
	rig.Check(s.t, err)
	s.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	rig.Check(s.t, exec.Command("cp", "-a", stockFolder+"/.", dir).Run())
	rig.Check(s.t, os.Symlink("../mods-available/sql", filepath.Join(dir, "mods-enabled", "sql")))
	server := &Server{t: s.t, namespace: s.AAA.Namespace, gateway: s.NAS.Address(s.family), dir: dir, database: "radius.db"}
	stock := &Stock{server}

	stock.edit("radiusd.conf", "raddbdir = "+stockFolder, "raddbdir = "+dir)
	stock.edit("radiusd.conf", "logdir = /var/log/freeradius", "logdir = "+dir)
	stock.edit("radiusd.conf", "run_dir = ${localstatedir}/run/${name}", "run_dir = "+dir)
	stock.edit("radiusd.conf", "\tuser = freerad\n\tgroup = freerad\n", "")
	stock.edit("mods-available/sql", `driver = "rlm_sql_null"`, `driver = "rlm_sql_sqlite"`)
	stock.edit("mods-available/sql", "/tmp/freeradius.db", filepath.Join(dir, server.database))
	stock.edit("mods-available/sql", "busy_timeout = 200", "busy_timeout = 5000")
	const sign = "update reply {\n&Message-Authenticator := 0x00\n}\n"
	for _, place := range []string{"\npost-auth {\n", "\tPost-Auth-Type REJECT {\n"} {
		stock.edit("sites-available/default", place, place+sign)
	}
	if options.SessionStart {
		stock.edit("sites-available/default", "#\tsql_session_start\n", "\tsql_session_start\n")
		stock.edit("sites-available/default", "\nsession {\n", "\nsession {\nsql\n")
		// The queries for SQLite look for the sessions of a group, where those for MySQL have the user.
		stock.edit("mods-config/sql/main/sqlite/queries.conf", "username = '%{${group_attribute}}'", "username = '%{SQL-User-Name}'")
	}
	const client = "client %s {\nipaddr = %s\nsecret = \"%s\"\nnas_type = other\n}\n"
	server.write("clients.conf", fmt.Sprintf(client, "four", "198.18.0.0/15", Secret)+
		fmt.Sprintf(client, "six", "2001:db8::/32", Secret))
	server.sql("PRAGMA journal_mode = WAL")
	server.sql(".read mods-config/sql/main/sqlite/schema.sql")
	server.Restart()
	return stock
}

func (s *Stock) edit(name, old, replacement string) {
	s.server.t.Helper()
	content := s.server.read(filepath.Join(s.server.dir, name))
	if !strings.Contains(content, old) {
		s.server.t.Fatalf("Debian's %s has no %q", name, old)
	}
	s.server.write(name, strings.Replace(content, old, replacement, 1))
}

// Check sets one of a user's check items, such as Cleartext-Password or Simultaneous-Use.
func (s *Stock) Check(user, attribute, value string) { s.set("radcheck", user, attribute, value) }

// Reply sets an attribute of a user's Access-Accept.
func (s *Stock) Reply(user, attribute, value string) { s.set("radreply", user, attribute, value) }

func (s *Stock) set(table, user, attribute, value string) {
	s.server.t.Helper()
	s.server.sql(fmt.Sprintf("DELETE FROM %s WHERE username = '%s' AND attribute = '%s'; "+
		"INSERT INTO %[1]s (username, attribute, op, value) VALUES ('%[2]s', '%[3]s', ':=', '%[4]s')", table, user, attribute, value))
}

// Row is a session in radacct. Cause is empty until it is closed.
type Row struct {
	User, Cause                 string
	Octets                      uint64
	Session, NAS, Port          string
	Address, Prefix, Delegation string
}

// Rows returns radacct, oldest first.
func (s *Stock) Rows() []Row {
	s.server.t.Helper()
	return query[Row](s.server, `SELECT username AS user, iif(acctstoptime IS NULL, '', acctterminatecause) AS cause,
		acctinputoctets + acctoutputoctets AS octets, acctsessionid AS session, nasipaddress AS nas, nasportid AS port,
		framedipaddress AS address, framedipv6prefix AS prefix, delegatedipv6prefix AS delegation FROM radacct ORDER BY radacctid`)
}

// Rejects counts the Access-Rejects in radpostauth.
func (s *Stock) Rejects() int {
	s.server.t.Helper()
	return query[struct{ Rejects int }](s.server, "SELECT count(*) AS rejects FROM radpostauth WHERE reply = 'Access-Reject'")[0].Rejects
}

// Radclient is that of Server.
func (s *Stock) Radclient(kind, attributes string) string {
	s.server.t.Helper()
	return s.server.Radclient(kind, attributes)
}
